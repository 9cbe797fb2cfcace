"""A fit against controls: the subtype search, then effects, means and covariance on all rows."""

from dataclasses import replace

import torch
from torch import Tensor

from .._data.covariates import Regression
from .._data.sampling import draw_sample
from .._data.source import Scaling, Source
from .._kronecker import outer
from .._records import Rule
from .._steps.sums import Posterior, entry_variances
from .driver import Outcome
from .em.low_rank import plain_m_step
from .evidence import ROWS, luck
from .finish.axes import score_axes
from .gap import subtypes
from .gap.rows import Rows, drawn_rows
from .gap.search import Views
from .labels import indicators, labels_by
from .method import Fit, row
from .prepare.covariates import whitener
from .prepare.scaling import find_scaling, to_data_units
from .settings import Settings

FEWEST_CONTROLS, FEWEST_A_SUBTYPE = 10, 5
_AUTOMATIC = range(1, 7)
_NUMBERS = 2**24  # in the search's copy of its rows


def fit_against_controls(source: Source, settings: Settings) -> Outcome:
    """Fit the uncentred `source`, whose `per_row.reference` marks the controls."""
    sample, scaling = prepared(source, settings)
    views, controls = views_of(sample, settings.generator)
    counts = _counts(controls, settings)
    spectra, found = subtypes.directions(views, controls), {}
    for k in counts:
        guesses = subtypes.first_guesses(spectra, controls, k, settings.generator)
        if (given := sample.per_row.start) is not None:
            guesses = given[None, views.rows.places].masked_fill(controls, -1)
        found[k] = subtypes.best_rays(views.predict, guesses, k)
        settings.tick()
    borders = {k: float(subtypes.weakest_border(found[k])) if k > 1 else 0.0 for k in counts}
    # The controls leave a search far less room for luck than it has without them.
    distinct = [k for k in counts if borders[k] > luck(2) / 4]
    k = max(distinct, default=counts[0])
    coef = subtypes.ray_coefficients(views, found[k]) * (entry_variances(sample) > 0)
    rows = replace(source, fill=sample.fill, regression=sample.regression).scaled(scaling).settled()
    if rows.regression is not None:
        rows = rows.regressed(_effects(sample, views, found[k])).settled()

    shrinkage = settings.dense_shrinkage
    healthy = only(rows, controls=True)
    origin = healthy.sum(lambda chunk: [chunk.add_rows(chunk.x)])[0] / healthy.total
    rule, patients = Rule(coef[None], -(coef @ origin)[None]), only(rows, controls=False)
    labels = labels_by(rule, patients)
    mixture = plain_m_step(patients, shrinkage).start(Posterior.from_labels(labels, k))[1]
    tried = [
        row(each, "controls", 0.0, shrinkage, "gap", borders[each], each == k) for each in counts
    ]
    fit = Fit(mixture, rule, 0.0, shrinkage, 1, True, tried, "found against the controls")
    fit = replace(fit, evident=k == 1 or borders[k] > -luck(2) / 4, fixed=True)
    model = to_data_units(mixture, rule, scaling)
    origin = scaling.center + (origin / outer(scaling.units) if scaling.units else origin)
    axes = score_axes(patients, rule)
    return Outcome(model, rows.regression, axes, fit, sample.n, 0, [], origin)


def prepared(source: Source, settings: Settings) -> tuple[Source, Scaling]:
    """A sample of as many rows as the search can use, filled in and scaled."""
    sample = draw_sample(source, 1, settings.generator, least=ROWS).source
    if sample.has_missing:
        sums, counts = sample.sum(
            lambda c: [c.add_rows(v) for v in (c.x.nan_to_num(0), (~c.x.isnan()).to(c.x.dtype))]
        )
        means = (sums / counts).nan_to_num(0)
        sample = replace(sample, fill=lambda x: torch.where(x.isnan(), means, x))
    scaling, sample = find_scaling(sample, replace(settings, clusters=(1,)), robust=True)
    return sample, scaling


def views_of(sample: Source, generator: torch.Generator) -> tuple[Views, Tensor]:
    """Of the search's rows, and which of them are controls. The smaller group gets its share."""
    reference = sample.per_row.reference
    assert reference is not None
    order = drawn_rows(sample, sample.n, generator)
    is_control = reference[order]
    turns = torch.where(is_control, is_control.cumsum(0) * 1.5, (~is_control).cumsum(0))
    places = order[turns.argsort(stable=True)[:ROWS].sort().values]
    return Views.of(Rows.of(sample, places, _NUMBERS)), reference[places]


def _counts(controls: Tensor, settings: Settings) -> list[int]:
    healthy, ill = int(controls.sum()), int((~controls).sum())
    if healthy < FEWEST_CONTROLS:
        raise ValueError(
            f"reference marks {healthy} distinct controls that have a say, and at least "
            f"{FEWEST_CONTROLS} are needed to tell ordinary variation. Add controls, or leave "
            "reference out."
        )
    asked = _AUTOMATIC if settings.automatic else sorted(settings.clusters)
    if not (counts := [k for k in asked if k * FEWEST_A_SUBTYPE <= ill]):
        raise ValueError(
            f"reference leaves {ill} distinct patients, too few for {asked[0]} subtypes of at "
            f"least {FEWEST_A_SUBTYPE}. Ask for fewer, and check that it is true for controls only."
        )
    return counts


def only(rows: Source, controls: bool) -> Source:
    """`rows` with no weight on the other group."""
    reference, given = rows.per_row.reference, rows.per_row.weight
    assert reference is not None
    weight = (reference == controls).to(rows.dtype) * (1 if given is None else given)
    per_row = replace(rows.per_row, weight=weight)
    return replace(rows, per_row=per_row, total=float(weight.sum())).settled()


def _effects(sample: Source, views: Views, rays: subtypes.Rays) -> Regression:
    """Least squares on the covariates and the severities together, on the search's rows.

    So a disease that goes with age keeps its part, and age keeps the effect that it has anyway.
    """
    old, z, places = sample.regression, sample.per_row.covariates, views.rows.places
    assert old is not None and z is not None and sample.scaling is not None
    white, members = (
        whitener(old.covariance),
        indicators(rays.labels[0], rays.scores.shape[1], z.dtype),
    )
    design = torch.cat([z[places] @ white, members.T, rays.loadings[0].T], 1)
    design = (design - design.mean(0)).cpu().double()
    solver = torch.linalg.pinv(design, rtol=1e-4)[: len(white)].to(z.dtype).to(z.device)
    step = sample.combine(z.new_zeros(len(white), sample.n).index_copy_(1, places, solver))
    if sample.scaling.units is not None:
        step = step / outer(sample.scaling.units)
    return replace(old, effects=old.effects + white @ step)
