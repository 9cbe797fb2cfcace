"""A whole fit: draw the sample, place it, search on it, and refine on all of the data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.sampling import draw_sample
from .._data.source import Scaling, Source
from .._records import Mixture, Model, Rule, map_tensors
from .._steps.density import Density, decider
from .._steps.impute import Imputer
from .axes import score_axes
from .labels import labels_by, matching
from .likelihood import Standard
from .method import Fit, Method
from .scaling import find_scaling, to_data_units, to_scaled_units
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model
    axes: Tensor | None  # (K - 1, K): the rule's scores to canonical coordinates
    fit: Fit  # for its choices; the parameters are in `model`
    distinct: int  # distinct rows in the sample
    outliers: int  # rows of the sample that were set aside


@dataclass(frozen=True, eq=False)
class _Searched:
    scaling: Scaling
    fit: Fit
    outliers: int
    filler: Model | None = None  # the model that imputes missing entries


def fit(method: Method, source: Source, settings: Settings) -> Outcome:
    """Fit the uncentred `source`. Every rank gets the same outcome."""
    ranks, drawn = source.ranks, draw_sample(source, max(settings.clusters), settings.generator)
    sample, kept = drawn.source, []

    def search() -> _Searched:
        filler = _filler(method, sample, settings) if source.has_missing else None
        filled = replace(sample, fill=Imputer(filler) if filler else None)
        found, scaled = _search(method, filled, settings if drawn.complete else _free(settings))
        kept.append(scaled)
        return replace(found, filler=filler)

    found = ranks.lead(search, source.device)
    fitted = found.fit
    if not drawn.complete:
        whole = replace(source, fill=Imputer(found.filler) if found.filler else None)
        whole = whole.scaled(found.scaling).settled()
        fitted = method.refine(fitted, whole, _seen_from(settings, found.scaling))

    def conclude() -> Outcome:
        result = _renumbered(fitted, kept[0], settings)
        axes = None if result.rule is None else score_axes(kept[0], result.rule)
        model = to_data_units(result.mixture, result.rule, found.scaling)
        return Outcome(model, axes, replace(result, plan=None), sample.n, found.outliers)

    return ranks.lead(conclude, source.device)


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
    if (
        rule and fit.rule and not fit.rule.coef[:, 0].any()
    ):  # The first cluster stays the reference.
        rule = Rule(rule.coef - rule.coef[:, :1], rule.intercept)
    return replace(fit, mixture=Mixture(weights, means, factors), rule=rule)


def _search(method: Method, sample: Source, settings: Settings) -> tuple[_Searched, Source]:
    scaling, scaled = find_scaling(sample, settings, method.robust)
    weight = scaled.per_row.weight
    outliers = 0 if weight is None else int((weight == 0).sum())
    found = method.search(scaled, _seen_from(settings, scaling))
    return _Searched(scaling, found, outliers), scaled


def _free(settings: Settings) -> Settings:
    """Without the user's limits, which are for the last passes over all of the data."""
    return replace(settings, max_iter=None, tol=None)


def _seen_from(settings: Settings, scaling: Scaling) -> Settings:
    if settings.previous is None:
        return settings
    return replace(settings, previous=to_scaled_units(settings.previous, scaling))


def _filler(method: Method, sample: Source, settings: Settings) -> Model:
    """A model to impute with: entry means, then one tensor normal twice, then the method's own."""
    sums, counts = sample.sum(
        lambda c: [c.add_rows(v) for v in (c.x.nan_to_num(0), (~c.x.isnan()).to(c.x.dtype))]
    )
    means = (sums / counts).nan_to_num(0)
    filled = replace(sample, fill=lambda x: torch.where(x.isnan(), means, x))
    bare = replace(sample.per_row, known=None, start=None)
    single = Settings((1,), settings.generator, max_iter=1, shrinkage=_steadying(sample))
    for step in range(4):
        if step < 2:
            found = _search(Standard(shared=True), replace(filled, per_row=bare), single)[0]
        else:
            found = _search(method, filled, _free(settings))[0]
        model = to_data_units(found.fit.mixture, found.fit.rule, found.scaling)
        filled = replace(sample, fill=Imputer(model))
    return model


def _steadying(sample: Source) -> float:
    """Shrinkage for a mode with so few fibres that its covariance would fit the filled values."""
    load = max(sample.dims) ** 2 / (sample.n * sample.p)
    return min(0.5, load) if load > 0.05 else 0.0
