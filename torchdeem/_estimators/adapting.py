"""`adapted`: a fitted model learns the effects of new levels of its covariates, such as a site.

This is the regression of a fit with everything else held fixed. Controls are expected at the
controls' mean. Other rows are expected at their cluster's mean, so EM alternates between their
responsibilities and the effects, and a site may have its own shares of the clusters.
"""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._algebra.density import Density
from .._data.coding import Coding, coded_names, encode, with_new_levels
from .._data.covariates import Regression
from .._data.inputs import open_reader
from .._data.per_row import check_order, read_reference
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.source import Chunk, PerRow, Source
from .._search.em import online
from .._search.em.passes import Posterior
from . import arguments, fitting, state
from .estimator import Estimator
from .module import fitted_buffers, install
from .prediction import check_dims
from .state import Fitted

Self = TypeVar("Self", bound=Estimator)

_ROUNDS = 30
_SETTLED = 0.01  # the move of the effects, in their standard errors, that ends the rounds


def adapted(estimator: Self, X: Any, covariates: Any, reference: Any) -> Self:
    """Return a copy of the fitted `estimator` that also knows the new levels in `covariates`."""
    fitted, old = estimator._fitted(), estimator._covariate_coding or []
    controls = read_reference(by_row_id(reference, X, "reference"))
    if controls is not None and estimator.reference_mean_ is None:
        raise ValueError(
            "The model was fitted without controls, so it does not know where they lie. Leave out "
            "reference=, or fit with one."
        )
    covariates = by_row_id(covariates, X, "covariates")
    coding = with_new_levels(covariates, old)
    z, twin = encode(covariates, coding), copy.deepcopy(estimator)
    if z is None or fitted.regression is None or coding == old:
        return twin

    new = _new_columns(old, coding)
    levels = z[:, new]
    _require_controls(levels, controls, [coded_names(coding)[column] for column in new])
    regression = _widened(fitted.regression, new, levels)
    fitted = replace(fitted, regression=regression)

    dims = estimator._sample_shape
    reader = open_reader(X, arguments.batch_key(estimator.batch_key), names=estimator._names)
    check_dims(reader.dims or dims, dims, type(estimator).__name__)
    weight = None if controls is None else controls.double()
    per_row = PerRow(weight, covariates=z)
    data = fitting.Data(reader, per_row, estimator.mask_, coding, estimator.features_)
    source = fitting.source_of(estimator, data, Ranks(), fitted)
    with fitting.computing(source.device):
        regression = _estimated(source, fitted, new, _expected(estimator, controls is not None))
    check_order(source.reader)

    buffers = fitted_buffers(twin) | state.input_buffers(replace(fitted, regression=regression))
    kept = {name: vars(twin)[name] for name in ("labels_", "alternatives_") if name in vars(twin)}
    buffers = {name: state.ordinary(buffer) for name, buffer in buffers.items()}
    install(twin, buffers, kept | {"_covariate_coding": coding})
    return twin


def _new_columns(old: Coding, coding: Coding) -> list[int]:
    """Return the places of the new levels among the coded columns. They follow their term's own."""
    places, end = list[int](), 0
    for before, after in zip(old, coding, strict=True):
        first, end = end + len(coded_names([before])), end + len(coded_names([after]))
        places += range(first, end)
    return places


def _require_controls(levels: Tensor, controls: Tensor | None, names: list[str]) -> None:
    if controls is None:
        return
    seen = levels[controls].any(0).tolist()
    if lacking := [name for name, has in zip(names, seen, strict=True) if not has]:
        raise ValueError(
            f"reference marks no controls with {lacking}, so that effect cannot be told from the "
            "disease. Add controls there, or leave those samples out."
        )


def _widened(old: Regression, new: list[int], levels: Tensor) -> Regression:
    """Insert columns without an effect at the places `new`. The fit's own rows are 0 in them."""

    def wide(values: Tensor) -> Tensor:
        size = len(values) + len(new)
        kept = [column for column in range(size) if column not in new]
        result = values.new_zeros(size, *values.shape[1:])
        result[kept] = values
        return result

    covariance = wide(wide(old.covariance).T)
    covariance[new, new] = levels.mean(0).to(covariance.dtype).to(covariance.device)
    curves = old.curves and replace(
        old.curves, origin=wide(old.curves.origin), loadings=wide(old.curves.loadings.T).T
    )
    return Regression(wide(old.center), covariance, wide(old.effects), curves)


def _expected(estimator: Estimator, controlled: bool) -> Tensor | None:
    """Return the (p,) centred mean that the rows should have, or None if it is their cluster's.

    A model of subtypes has no cluster for controls, so a cohort in which they are not marked is
    taken to be like the fit's as a whole.
    """
    if (healthy := estimator.reference_mean_) is None:
        return None
    offset = estimator._fitted().grid.padded((healthy - estimator.center_).flatten())
    return offset if controlled else torch.zeros_like(offset)


def _estimated(
    source: Source, fitted: Fitted, new: list[int], expected: Tensor | None
) -> Regression:
    """Estimate the effects of the columns `new`, on the rows of `source` that have a weight."""
    model, regression = fitted.model, source.regression
    assert regression is not None
    means, posterior = model.mixture.means[0], Posterior.by(model.rule or Density(model.mixture))
    noise = model.mixture.covariance.variances().sum()
    target = model.mixture.weights[0] @ means if expected is None else expected

    def sums(chunk: Chunk) -> tuple[Tensor, Tensor]:
        assert chunk.per_row.covariates is not None
        levels = chunk.per_row.covariates[:, new]
        by_cluster = expected is None and turn > 0  # Before that, the rule sees the site.
        centres = posterior.of(chunk)[0].T @ means if by_cluster else target
        weighted = chunk.weigh(levels.T)
        return weighted @ levels, weighted @ (chunk.x - centres)

    for turn in range(_ROUNDS):
        rows = online.about_centre(model, source.regressed(regression))
        gram, cross = online.without_outliers(model, rows).sum(sums, posterior.width)
        inverse = torch.linalg.pinv(gram.cpu().double(), rtol=1e-6, hermitian=True)
        step = inverse.to(gram.dtype).to(gram.device) @ cross
        effects = regression.effects.clone()
        effects[new] += step
        regression = replace(regression, effects=effects)
        if turn > 0 and (step * cross).sum() < _SETTLED**2 * noise:
            break
    return regression
