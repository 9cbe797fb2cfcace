"""A whole fit: draw the sample, place it, search on it, and refine on all of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._data.covariates import Regression
from .._data.sampling import Sample, draw_sample, sample_size
from .._data.source import Scaling, Source
from .._records import Mixture, Model, Rule, map_tensors
from .._steps.density import Density, decider
from .._steps.impute import Imputer
from .count import FEW, Count, worth_trying
from .em.low_rank import wants_low_rank
from .far_apart import mending
from .finish.axes import score_axes
from .finish.small import dissolved, fewer_clusters, with_room
from .labels import labels_by, matching
from .likelihood import Standard
from .method import Alternative, Fit, Method
from .prepare.covariates import joint_regression
from .prepare.prepared import Prepared
from .prepare.scaling import find_scaling, to_data_units, to_scaled_units
from .settings import Settings

_SEARCHES, _ROUNDS = 3, 10  # the most searches, and new effects of covariates after each
_SETTLED = 0.01  # the move of those effects, over the spread of the clusters, that ends the rounds


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model
    regression: Regression | None
    axes: Tensor | None  # (K - 1, K): the rule's scores to canonical coordinates
    fit: Fit  # for its choices; the parameters are in `model`
    distinct: int  # distinct rows in the sample
    outliers: int  # rows of the sample that were set aside
    alternatives: list[tuple[Tensor, str]]  # labels of all rows, and how they were found
    reference_mean: Tensor | None = None  # (p,), of the controls


@dataclass(frozen=True, eq=False)
class _Searched:
    scaling: Scaling
    fit: Fit
    regression: Regression | None
    outliers: int
    filler: Model | None = None  # the model that imputes missing entries


def fit(method: Method, source: Source, settings: Settings) -> tuple[Outcome, Source]:
    """Fit the uncentred `source`. Every rank gets the same outcome, and the uncentred sample."""
    if settings.automatic:
        settings, drawn = _counted(method, source, settings)
    else:
        settings = with_room(settings, source)
        drawn = draw_sample(source, max(settings.clusters), settings.generator)
    ranks = source.ranks
    kept: list[Source] = []
    others: list[Alternative] = []

    def search() -> _Searched:
        sample = _regressed_out(method, drawn.source, settings)
        filler = _filler(method, sample, settings) if source.has_missing else None
        filled = replace(sample, fill=Imputer(filler) if filler else None)
        found, scaled = _search_jointly(
            method, filled, settings if drawn.complete else _free(settings)
        )
        kept.append(scaled)
        others.extend(found.fit.alternatives if drawn.complete else [])
        return replace(found, fit=replace(found.fit, alternatives=[]), filler=filler)

    found = ranks.lead(search, source.device)
    found, whole = _on_all_rows(method, found, source, drawn, lambda: kept[0], settings)
    if settings.min_size:
        if (large := dissolved(found.fit, whole, source, settings)) is None:
            return fit(method, source, fewer_clusters(settings, found.fit.mixture.weights.shape[1]))
        found = replace(found, fit=large)

    def conclude() -> Outcome:
        result = _renumbered(found.fit, kept[0], settings)
        axes = None if result.rule is None else score_axes(kept[0], result.rule)
        model = to_data_units(result.mixture, result.rule, found.scaling)
        rows = replace(source, fill=kept[0].fill, regression=kept[0].regression)
        rows = rows.scaled(replace(found.scaling, radius=None))
        alternatives = [(_of_all_rows(each, rows), each.reason) for each in others]
        counts = drawn.source.n, found.outliers
        return Outcome(
            model, found.regression, axes, replace(result, plan=None), *counts, alternatives
        )

    outcome = ranks.lead(conclude, source.device)
    k = outcome.model.mixture.weights.shape[1]
    if drawn.source.n > 2 * sample_size(source.p, k):  # It was drawn larger, to count them.
        drawn = draw_sample(drawn.source, k, settings.generator)
    return outcome, drawn.source


def _of_all_rows(alternative: Alternative, rows: Source) -> Tensor:
    """Its rule labels the rows that the search did not see, or saw as one."""
    seen = alternative.labels
    if len(seen) == rows.n and bool((seen >= 0).all()):
        return seen
    labels = labels_by(alternative.rule(), rows)[0]
    return seen.where(seen >= 0, labels) if len(seen) == rows.n else labels


def _on_all_rows(
    method: Method,
    found: _Searched,
    source: Source,
    drawn: Sample,
    sample: Callable[[], Source],
    settings: Settings,
) -> tuple[_Searched, Source]:
    """Mend and refine what the search `found`. Only the first rank has its scaled `sample`."""
    ranks, fit, scaling, regrouped = source.ranks, found.fit, found.scaling, None
    fill = Imputer(found.filler) if found.filler else None
    whole = sample() if drawn.complete else replace(source, fill=fill, regression=found.regression)
    mendable = method.robust and not settings.penalised
    if mendable and mending.may_regroup(fit, whole, settings):
        seen = ranks.lead(lambda: mending.sampled(fit, sample(), drawn.exhaustive), source.device)
        regrouped = mending.regrouped(fit, whole, seen, scaling)
        fit, scaling = regrouped or (fit, scaling)
    if not drawn.complete:
        whole = whole.scaled(scaling).settled()
        # The sample's lone rows may have found their cluster.
        found = replace(found, outliers=0) if regrouped else found
    if not drawn.complete or regrouped:
        fit = method.refine(fit, whole, _seen_from(settings, scaling))
        fit, whole, _ = _alternated(method, fit, whole, settings)
    if mendable and ranks.lead(lambda: mending.has_empty(fit, sample()), source.device):
        fit = mending.filled(fit, whole)
    return replace(found, fit=fit, regression=whole.regression), whole


def _counted(method: Method, source: Source, settings: Settings) -> tuple[Settings, Sample]:
    """The numbers of clusters to try, and a sample that is drawn larger if it shows very many."""
    components = None

    def counted(drawn: Sample, room: int) -> Count:
        nonlocal components
        sample = drawn.source
        own = replace(settings, clusters=(min(max(FEW), sample.n),))
        sample = _regressed_out(method, sample, own)
        sample = _filled_with_means(sample, method, own) if sample.has_missing else sample
        prepared = Prepared(find_scaling(sample, own, method.robust)[1], own)
        found = worth_trying(prepared, room, drawn.exhaustive)
        components = prepared.made_components()
        return found

    found = Count(())
    while not found.clusters:
        room = found.room
        drawn = draw_sample(source, room, settings.generator, roughly=True)
        found = source.ranks.lead(partial(counted, drawn, room), source.device)
    settings = replace(
        settings, clusters=found.clusters, overlapping=found.overlapping, components=components
    )
    settings = with_room(settings, source)
    needed = max(found.room, *settings.clusters)
    if sample_size(source.p, needed) != sample_size(source.p, room):
        drawn = draw_sample(source, needed, settings.generator, roughly=True)
    return settings, drawn


def _regressed_out(method: Method, sample: Source, settings: Settings) -> Source:
    """The residuals of a regression on the covariates alone, from which the search starts."""
    if sample.regression is None:
        return sample
    # Outliers show only among residuals, and filled entries hold an estimate back.
    for _ in range(_ROUNDS if sample.has_missing else 2):
        filled = _filled_with_means(sample, method, settings) if sample.has_missing else sample
        scaled = find_scaling(filled, settings, method.robust)[1]
        sample = sample.regressed(joint_regression(scaled, None)[0])
    return sample


def _search_jointly(method: Method, sample: Source, settings: Settings) -> tuple[_Searched, Source]:
    """Search anew while the clusters found change the effects of the covariates by much."""
    for _ in range(_SEARCHES):
        found, scaled = _search(method, sample, settings)
        fitted, scaled, moved = _alternated(method, found.fit, scaled, settings)
        sample = replace(sample, regression=scaled.regression)
        if moved < 10 * _SETTLED:
            break
    return replace(found, fit=fitted, regression=scaled.regression), scaled


def _alternated(
    method: Method, fit: Fit, source: Source, settings: Settings
) -> tuple[Fit, Source, float]:
    """Alternate the effects of the covariates and EM, and say how far the effects moved."""
    distance = 0.0
    if source.regression is None:
        return fit, source, distance
    assert source.scaling is not None
    settings = _seen_from(settings, source.scaling)
    for _ in range(_ROUNDS):
        regression, moved = joint_regression(source, fit)
        source = source.regressed(regression).settled()
        fit = method.refine(fit, source, settings)
        distance += float(moved)
        if source.ranks.agree(moved < _SETTLED):
            break
    return fit, source, distance


def _renumbered(fit: Fit, sample: Source, settings: Settings) -> Fit:
    """Give the clusters the numbers that they had in an earlier model, whichever start won."""
    earlier, k = settings.numbering, fit.mixture.weights.shape[1]
    if earlier is None or earlier.mixture.weights.shape[1] != k or sample.per_row.known is not None:
        return fit
    assert sample.scaling is not None
    before = labels_by(decider(to_scaled_units(earlier, sample.scaling)), sample)[0]
    order = matching(labels_by(fit.rule or Density.of(fit.mixture), sample), before, k)[0]
    old = fit.mixture
    weights, means, rule = map_tensors(lambda t: t[:, order], (old.weights, old.means, fit.rule))
    factors = old.factors if old.shared else tuple(factor[:, order] for factor in old.factors)
    if rule and fit.rule and not fit.rule.coef[:, 0].any():
        # The first cluster stays the reference.
        rule = Rule(rule.coef - rule.coef[:, :1], rule.intercept)
    return replace(fit, mixture=Mixture(weights, means, factors), rule=rule)


def _search(method: Method, sample: Source, settings: Settings) -> tuple[_Searched, Source]:
    scaling, scaled = find_scaling(sample, settings, method.robust)
    weight = scaled.per_row.weight
    outliers = 0 if weight is None else int((weight == 0).sum())
    found = method.search(scaled, _seen_from(settings, scaling))
    return _Searched(scaling, found, sample.regression, outliers), scaled


def _free(settings: Settings) -> Settings:
    """Without the user's limits, which are for the last passes over all of the data."""
    return replace(settings, max_iter=None, tol=None)


def _seen_from(settings: Settings, scaling: Scaling) -> Settings:
    if settings.previous is None:
        return settings
    return replace(settings, previous=to_scaled_units(settings.previous, scaling))


def _filler(method: Method, sample: Source, settings: Settings) -> Model:
    """A model to impute with: entry means, then one tensor normal twice, then the method's own."""
    filled = _filled_with_means(sample, method, settings)
    bare = replace(filled.per_row, known=None, start=None)
    single = Settings((1,), settings.generator, max_iter=1, shrinkage=_steadying(sample))
    thin = method.low_rank and wants_low_rank(sample)  # Then one tensor normal is too large.
    for own in (True, True) if thin else (False, False, True, True):
        if not own:
            found = _search(Standard(shared=True), replace(filled, per_row=bare), single)[0]
        else:
            found = _search(method, filled, _free(settings))[0]
        model = to_data_units(found.fit.mixture, found.fit.rule, found.scaling)
        filled = replace(filled, fill=Imputer(model))
    return model


def _filled_with_means(sample: Source, method: Method, settings: Settings) -> Source:
    """Each gap takes its entry's mean. Outliers, which show once gaps are filled, get no weight."""

    def filled(rows: Source) -> Source:
        sums, counts = rows.sum(
            lambda c: [c.add_rows(v) for v in (c.x.nan_to_num(0), (~c.x.isnan()).to(c.x.dtype))]
        )
        means = (sums / counts).nan_to_num(0)
        return replace(rows, fill=lambda x: torch.where(x.isnan(), means, x))

    if method.robust:
        kept = find_scaling(filled(sample), settings, robust=True)[1]
        sample = replace(sample, per_row=kept.per_row, total=kept.total)
    return filled(sample)


def _steadying(sample: Source) -> float:
    """Shrinkage for a mode with so few fibres that its covariance would fit the filled values."""
    load = max(sample.dims) ** 2 / (sample.n * sample.p)
    return min(0.5, load) if load > 0.05 else 0.0
