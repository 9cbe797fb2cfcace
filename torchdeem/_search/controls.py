"""A fit against controls: the search for subtypes, then the model on all rows."""

from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.modes import outer
from .._algebra.records import Rule
from .._data.covariates import Regression
from .._data.sampling import draw_sample
from .._data.source import Source
from .em.passes import Posterior, labels_by, mixture_of
from .finish.axes import score_axes
from .fit import Outcome
from .gap import subtypes
from .prepare.covariates import whitener, with_further_effects
from .prepare.rows import Rows
from .prepare.sample import prepare
from .prepare.scaling import to_data_units
from .separation import GAP_ROWS
from .settings import Settings


def fit_against_controls(source: Source, settings: Settings) -> tuple[Outcome, Source]:
    """Fit the uncentred `source`, whose `per_row.reference` marks the controls.

    Also returns the uncentred patients.
    """
    settings.progress.enter("preparing")
    drawn = draw_sample(source, 1, settings.generator, least=GAP_ROWS)
    sample = prepare(drawn.source, replace(settings, clusters=(1,)))

    settings.progress.enter("gap")
    found, searched, disease = subtypes.search(Rows.of(sample), settings)

    settings.progress.enter("all rows")
    scaling = sample.sure_scaling
    regression = sample.regression and _effects_beside(disease, searched)
    rows = replace(source, fill=sample.fill, regression=regression).scaled(scaling).settled()
    healthy, patients = _group(rows, controls=True), _group(rows, controls=False)
    origin = healthy.sum(lambda chunk: [chunk.add_rows(chunk.x)])[0] / healthy.total
    rule = Rule(found.sure_rule.coef, -(found.sure_rule.coef @ origin))
    posterior = Posterior.of_labels(labels_by(rule, patients), found.k)
    model = to_data_units(mixture_of(patients, posterior, found.shrinkage), rule, scaling)
    origin = scaling.center + (origin / outer(scaling.units) if scaling.units else origin)
    axes = score_axes(patients, rule)
    outcome = Outcome(model, regression, axes, found, found.tried, sample.n, 0, drawn.exhaustive)
    return replace(outcome, reference_mean=origin), _group(source, controls=False)


def _group(rows: Source, controls: bool) -> Source:
    """Give the other group no weight."""
    assert rows.per_row.reference is not None
    return rows.only(rows.per_row.reference == controls).settled()


def _effects_beside(disease: Tensor, rows: Rows) -> Regression:
    """Regress on the covariates and the (d, n) columns of the `disease` together.

    So a disease that goes with age keeps its part, and age keeps the effect that it has anyway.
    """
    sample, z = rows.sample, rows.per_row.covariates
    assert sample.regression is not None and z is not None
    white = whitener(sample.regression.covariance)
    design = torch.cat([z @ white, disease.T], 1)
    design = (design - design.mean(0)).cpu().double()
    solver = torch.linalg.pinv(design, rtol=1e-4)[: len(white)].to(z.dtype).to(z.device)
    step = sample.combine(z.new_zeros(len(white), sample.n).index_copy_(1, rows.places, solver))
    return with_further_effects(sample, white @ step)
