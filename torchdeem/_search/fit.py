"""A whole fit, from top to bottom: prepare a sample, search it, choose, and finish on all rows."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._algebra.density import Density
from .._algebra.records import Model
from .._data.covariates import Regression
from .._data.sampling import draw_sample, thinned
from .._data.source import Source
from . import pieces, sparse, strays
from .choose import Choice, choose
from .em import likelihood
from .em.passes import Posterior, labels_by
from .finish import sizes
from .finish.axes import model_axes, score_axes
from .finish.numbering import numbered_like
from .finish.rule import rule_for
from .grouping import Candidate, Grouping
from .prepare.covariates import joint_regression
from .prepare.rows import Rows
from .prepare.sample import prepare
from .prepare.scaling import to_data_units
from .settings import Settings

_AUTOMATIC_ROOM = 300  # clusters, for which the sample is drawn where their number is open
_ITERATIONS = 1  # of EM on all rows, for pieces
_ROUNDS = 10  # the most alternations between the effects of covariates and EM
_SETTLED = 0.01  # the move of those effects, over the spread of the clusters, that ends them


@dataclass(frozen=True, eq=False)
class Outcome:
    """A model in the units of the data, and how it came about."""

    model: Model
    regression: Regression | None
    axes: Tensor | None  # (K - 1, K): from the rule's scores to canonical coordinates
    grouping: Grouping  # for its choices; the parameters are in `model`
    candidates: list[Candidate]
    distinct: int  # rows in the sample
    outliers: int  # those of them that were set aside
    exhaustive: bool = True  # whether the sample stood for every row
    alternatives: tuple[tuple[Tensor, str], ...] = ()  # labels of all rows, and their method
    reference_mean: Tensor | None = None  # (p,), of the controls


def fit(source: Source, settings: Settings) -> tuple[Outcome, Source]:
    """Fit the uncentred `source`. Every rank gets the same outcome, and the uncentred sample."""
    ranks, device = source.ranks, source.device

    settings.progress.enter("preparing")
    settings = sizes.with_room(settings, source)
    room = _AUTOMATIC_ROOM if settings.automatic else max(settings.clusters)
    drawn = draw_sample(source, room, settings.generator, roughly=settings.automatic)
    if settings.automatic:
        most = max(1, drawn.source.n // 4)
        settings = replace(settings, clusters=tuple(k for k in settings.clusters if k <= most))
    sample = ranks.each(lambda: prepare(drawn.source, settings))

    # The user's limits are for the last EM, which is the search's own if that sees every row.
    searching = settings if drawn.complete else replace(settings, max_iter=None, tol=None)
    choice = ranks.lead(lambda: _searched(sample, searching), device)

    settings.progress.enter("all rows")
    presented = ranks.lead(lambda: (sample.scaling, sample.regression), device)
    everything = replace(source, fill=sample.fill, scaling=presented[0], regression=presented[1])
    found = choice.best
    if settings.searches and not drawn.exhaustive:
        found, scaling = strays.adopted(found, everything, sample, settings)
        everything = everything.scaled(scaling)
    rows = sample if drawn.complete else everything.settled()
    if not drawn.complete or sample.per_row.weight is not None or _asks_for_em(found, settings):
        found = _on_all_rows(found, rows, settings)
    if rows.regression is not None:
        found, rows = _with_joint_effects(found, rows, settings)
    found = _with_sizes_mended(found, rows, sample, source, settings)
    mixture = found.mixture or sparse.mixture_for(found, rows, settings)

    model = Model(rows.sure_scaling.center, mixture, found.rule)
    model = ranks.lead(lambda: numbered_like(model, settings.numbering, sample), device)
    axes = ranks.lead(lambda: _axes(model, found, sample), device)
    others = choice.alternatives if drawn.complete else ()
    weight = sample.per_row.weight
    outcome = Outcome(
        to_data_units(model.mixture, model.rule, rows.sure_scaling),
        rows.regression,
        axes,
        found,
        choice.candidates,
        sample.n,
        0 if weight is None or found.adopted else int((weight == 0).sum()),
        drawn.exhaustive,
        tuple((_of_every_row(each, everything), each.method) for each in others),
    )
    return outcome, thinned(drawn.source, found.k, settings.generator)


def _axes(model: Model, found: Grouping, sample: Source) -> Tensor | None:
    """The mixture of pieces describes their scores, and is far cheaper to ask where K is large."""
    if model.rule is None or pieces.has_own_rule(found):
        return model_axes(model)
    return score_axes(sample, model.rule)


def _searched(sample: Source, settings: Settings) -> Choice:
    """Search the prepared sample, and give what was found its rule and its labels of the sample."""
    rows = Rows.of(sample)
    choice = choose(rows, settings)

    def concluded(found: Grouping, needs_rule: bool) -> Grouping:
        if pieces.has_own_rule(found):
            labels = rows.in_sample_order(found.labels, -1)[None]
            start, once = Posterior.of_labels(labels, found.k), replace(settings, max_iter=None)
            found = pieces.by_em(found, start, sample, once, 0)
        elif needs_rule and found.mixture is None:
            found = replace(found, rule=rule_for(found, rows))
        return replace(found, labels=rows.in_sample_order(found.labels, -1), views=(), tried=[])

    seen_all = sample.per_row.weight is None
    others = (concluded(e, not seen_all or len(e.labels) < sample.n) for e in choice.alternatives)
    return Choice(concluded(choice.best, True), tuple(others), choice.candidates)


def _on_all_rows(found: Grouping, rows: Source, settings: Settings) -> Grouping:
    """Run the last EM. A rule that was fitted to labels stays, as an E-step would undo it."""
    if not settings.robust:
        return likelihood.on_all_rows(found, rows, settings)
    if pieces.has_own_rule(found) or _asks_for_em(found, settings):
        return pieces.by_em(found, Posterior.by(found.sure_rule), rows, settings, _ITERATIONS)
    return sparse.on_all_rows(found, rows, settings)


def _asks_for_em(found: Grouping, settings: Settings) -> bool:
    """Tell whether the user's `max_iter` is to go on from clusters that no EM has found."""
    can_go_on = found.plan is None and not found.fixed and found.k > 1
    return settings.searches and settings.max_iter is not None and can_go_on


def _with_joint_effects(
    found: Grouping, rows: Source, settings: Settings
) -> tuple[Grouping, Source]:
    """Alternate between the effects of the covariates and EM, until the effects settle."""
    for _ in range(_ROUNDS):
        decider = found.rule or (None if found.mixture is None else Density(found.mixture))
        regression, moved = joint_regression(rows, decider if found.k > 1 else None)
        rows = rows.regressed(regression).settled()
        found = _on_all_rows(found, rows, settings)
        if rows.ranks.agree(moved < _SETTLED):
            break
    return found, rows


def _with_sizes_mended(
    found: Grouping, rows: Source, sample: Source, source: Source, settings: Settings
) -> Grouping:
    """Fill the default's empty clusters, and dissolve those under `min_cluster_size`."""
    if settings.searches and rows.ranks.lead(
        lambda: 0 in sizes.row_counts(found.sure_rule, sample), rows.device
    ):
        found = sizes.without_empty_clusters(found, rows)
    if settings.min_size is None:
        return found
    # Sizes are those that `labels_` will have, in which outliers and repeats count.
    scaling = replace(rows.sure_scaling, radius=None)
    counted = replace(source, fill=rows.fill, regression=rows.regression).scaled(scaling)
    return sizes.without_small_clusters(found, counted, settings)


def _of_every_row(found: Grouping, rows: Source) -> Tensor:
    """Label by the rule those rows that the search did not see, or saw as one."""
    if found.rule is None:
        return found.labels
    labels = labels_by(found.rule, rows.scaled(replace(rows.sure_scaling, radius=None)))[0]
    return found.labels.where(found.labels >= 0, labels) if len(found.labels) == rows.n else labels
