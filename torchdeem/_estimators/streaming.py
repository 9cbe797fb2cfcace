"""`partial_fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._data.inputs import ArrayReader, open_reader
from .._data.ranks import Ranks
from .._data.source import PerRow, Source
from .._search.axes import model_axes
from .._search.em.online import online_step, warm_up_rows
from .._search.method import Method
from .._search.settings import Settings
from . import arguments, fitting, reporting, state
from .module import install
from .prediction import check_dims

if TYPE_CHECKING:
    from .base import MixtureEstimator


def partial_fit(estimator: MixtureEstimator, X: Any) -> None:
    method, settings = estimator._method(), estimator._settings()
    reader = open_reader(X, arguments.batch_key(estimator.batch_key))
    if not estimator.__sklearn_is_fitted__():
        batch = fitting.source_of(estimator, reader, fitting.per_row(estimator, settings), Ranks())
        keep = batch.n < warm_up_rows(batch.p, max(settings.clusters))
        _refit(estimator, method, settings, batch, batch, _rows(batch) if keep else None)
        return
    center = estimator.center_
    check_dims(reader.dims, tuple(center.shape), type(estimator).__name__)
    if next(reader.batches(1, reader.dtype), None) is None:
        return
    batch = fitting.source_of(estimator, reader, PerRow(), Ranks(), like=center)
    before: Tensor | None = vars(estimator).get("_early_rows")
    if before is None:
        _step(estimator, method, batch, None)
        return
    early = torch.cat([before, _rows(batch)])
    full = len(early) >= warm_up_rows(batch.p, max(settings.clusters))
    if full or len(early).bit_length() > len(before).bit_length():
        rows = ArrayReader(early, batch.dims, batch.dtype)
        source = fitting.source_of(estimator, rows, PerRow(), Ranks(), like=center)
        settings = replace(settings, numbering=estimator._model())
        _refit(estimator, method, settings, source, batch, None if full else early)
    else:
        _step(estimator, method, batch, early)


def _refit(
    estimator: MixtureEstimator,
    method: Method,
    settings: Settings,
    rows: Source,
    batch: Source,
    early: Tensor | None,
) -> None:
    """Fit all `rows` so far. Nothing warns: a stream's start may well miss some clusters."""
    outcome = fitting.run_fit(method, rows, settings, estimator.verbose)
    values = {"labels_": fitting.final_labels(outcome.model, batch), "_early_rows": early}
    values |= fitting.details(outcome, rows.total)
    if not estimator.__sklearn_is_fitted__():
        values |= fitting.description()
    install(estimator, state.to_buffers(outcome.model, outcome.axes), values)


def _step(estimator: MixtureEstimator, method: Method, batch: Source, early: Tensor | None) -> None:
    seen, choices = estimator.n_samples_seen_, (estimator.penalty_, estimator.shrinkage_)
    with fitting.computing(batch.device):
        model = online_step(method, estimator._model(), batch, seen, *choices)
        reporting.require_representable(model)
        axes = model_axes(model)
    values = {"labels_": fitting.final_labels(model, batch), "_early_rows": early}
    counts = {"n_samples_seen_": seen + batch.total, "n_iter_": estimator.n_iter_ + 1}
    install(estimator, state.to_buffers(model, axes), {**values, **counts})


def _rows(batch: Source) -> Tensor:
    """A host copy of the batch's rows."""
    return torch.cat([x.cpu() for x in batch.reader.batches(batch.n, batch.dtype)])
