"""`partial_fit`."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._data.inputs import ArrayReader, open_reader
from .._data.ranks import Ranks
from .._data.source import PerRow, Source
from .._search.axes import model_axes
from .._search.online import online_step, warm_up_rows
from .._search.settings import Method, Settings
from . import reporting, running, state
from .base import MixtureEstimator
from .prediction import check_dims

Self = TypeVar("Self", bound="StreamingEstimator")


class StreamingEstimator(MixtureEstimator):
    def partial_fit(self: Self, X: Any, y: Any = None) -> Self:
        """Take one step of online EM on a batch. `labels_` then describes that batch.

        A stream's first rows are kept and fitted afresh each time their number doubles, so that a
        small or lopsided first batch does no lasting harm.
        """
        method, settings, reader = self._method(), self._settings(), open_reader(X)
        if not self.__sklearn_is_fitted__():
            batch = self._open(reader, self._per_row(settings), Ranks())
            keep = batch.n < warm_up_rows(batch.p, max(settings.clusters))
            self._refit(method, settings, batch, batch, _rows(batch) if keep else None)
            return self
        check_dims(reader.dims, tuple(self.center_.shape), type(self).__name__)
        if next(reader.batches(1, reader.dtype), None) is None:
            return self
        batch = self._open(reader, PerRow(), Ranks(), like=self.center_)
        before: Tensor | None = self.__dict__.get("_early_rows")
        if before is None:
            self._step(method, batch, None)
            return self
        early = torch.cat([before, _rows(batch)])
        full = len(early) >= warm_up_rows(batch.p, max(settings.clusters))
        if full or len(early).bit_length() > len(before).bit_length():
            rows = ArrayReader(early, batch.dims, batch.dtype)
            source = self._open(rows, PerRow(), Ranks(), like=self.center_)
            settings = replace(settings, numbering=self._model())
            self._refit(method, settings, source, batch, None if full else early)
        else:
            self._step(method, batch, early)
        return self

    def _refit(
        self, method: Method, settings: Settings, rows: Source, batch: Source, early: Tensor | None
    ) -> None:
        """Fit all `rows` so far. Nothing warns: a stream's start may well miss some clusters."""
        outcome = running.run_fit(method, rows, settings, self.verbose)
        values = {"labels_": running.final_labels(outcome.model, batch), "_early_rows": early}
        values |= running.details(outcome, rows.total)
        self._install(state.to_buffers(outcome.model, outcome.axes), values)

    def _step(self, method: Method, batch: Source, early: Tensor | None) -> None:
        seen = self.n_samples_seen_
        with running.computing(batch.device):
            model = online_step(method, self._model(), batch, seen, self.penalty_, self.shrinkage_)
            reporting.require_representable(model)
            axes = model_axes(model)
        values = {"labels_": running.final_labels(model, batch), "_early_rows": early}
        counts = {"n_samples_seen_": seen + batch.total, "n_iter_": self.n_iter_ + 1}
        self._install(state.to_buffers(model, axes), {**values, **counts})


def _rows(batch: Source) -> Tensor:
    """A host copy of the batch's rows."""
    return torch.cat([x.cpu() for x in batch.reader.batches(batch.n, batch.dtype)])
