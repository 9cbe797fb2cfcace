"""Fitting, as `DEEM` and `TensorGMM` share it. They differ in their arguments and their method."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._data.arrays import check_limits
from .._data.notes import read_notes
from .._data.readers import ArrayReader, Reader, open_reader
from .._data.source import Notes, Source
from .._data.survey import open_source
from .._data.team import Team
from .._fitting import driver
from .._fitting.online import online_step, warm_up_rows
from .._fitting.settings import Method, Settings
from .._random import make_generator
from .._records import Model, map_tensors
from .._steps.impute import Imputer
from . import arguments, outputs, reporting, state
from .prediction import check_dims, run_model
from .predictor import Predictor
from .protocol import ScikitProtocol
from .saving import save

Self = TypeVar("Self", bound="MixtureEstimator")


class MixtureEstimator(Predictor, ScikitProtocol):
    n_clusters: Any
    shrinkage: Any
    init: Any
    n_init: Any
    max_iter: int | None
    tol: float | None
    warm_start: bool
    random_state: int | None
    device: Any
    dtype: torch.dtype | None
    verbose: bool | str

    def fit(
        self: Self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        known_labels: Any = None,
        group: Any = None,
    ) -> Self:
        """Fit to `X` of shape (n, p1, ..., pM): a tensor, array, `Dataset` or `DataLoader`.

        `y` is ignored. `sample_weight` (n,) counts as repeats of each sample. `known_labels` (n,)
        fixes the clusters of some samples, with -1 for the rest. With a `torch.distributed`
        process `group`, `X` is this rank's shard. If the fit fails, the model stays as it was.
        """
        self._fit(X, sample_weight, known_labels, Team(group))
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> Any:
        """Fit, and give `labels_` in the kind of array that `X` is."""
        labels = self.fit(X, y, **fit_arguments).labels_
        return labels.numpy() if self._gave_numpy else labels

    @property
    def fit_transform(self) -> Any:
        """`fit_transform(X)`: fit, then `transform`."""
        transform = self.transform
        return lambda X, y=None, **options: (self.fit(X, y, **options), transform(X))[1]

    def partial_fit(self: Self, X: Any, y: Any = None) -> Self:
        """Take one step of online EM on a batch. `labels_` then describes that batch.

        A stream's first rows are kept and fitted afresh each time their number doubles, so that a
        small or lopsided first batch does no lasting harm.
        """
        method, settings, reader = self._method(), self._settings(), open_reader(X)
        if self.__sklearn_is_fitted__():
            check_dims(reader.dims, tuple(self.center_.shape), type(self).__name__)
            self._step(method, settings, reader)
        else:
            rows = _early_rows(None, reader, settings)
            self._fit(X, None, None, Team(), {"_early_rows": rows})
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its plain arguments to a file for `torchdeem.load`, atomically."""
        self._require_fit()
        save(path, type(self), self.get_params(), self.state_dict())

    def extra_repr(self) -> str:
        fitted = f"; {self.summary()}" if self.__sklearn_is_fitted__() else ""
        return self._changed_params() + fitted

    def _method(self) -> Method:
        raise NotImplementedError

    def _settings(self) -> Settings:
        """The checked arguments."""
        arguments.choice("missing", self.missing, ("error", "impute"))
        arguments.choice("warm_start", self.warm_start, (False, True))
        arguments.choice(
            "verbose",
            bool(self.verbose) if type(self.verbose) is int else self.verbose,
            ("auto", False, True),
        )
        if isinstance(self.init, str) or self.init is None:
            arguments.choice("init", self.init, ("auto", "kmeans"))
        settings = Settings(
            clusters=arguments.several(arguments.whole, "n_clusters", self.n_clusters),
            generator=make_generator(self.random_state),
            shrinkage=arguments.optional(arguments.number, "shrinkage", self.shrinkage, 1),
            only_kmeans=isinstance(self.init, str) and self.init == "kmeans",
            n_init=arguments.optional(arguments.whole, "n_init", self.n_init),
            max_iter=arguments.optional(arguments.whole, "max_iter", self.max_iter),
            tol=arguments.optional(arguments.number, "tol", self.tol),
        )
        if settings.clusters[1:] and not isinstance(self.init, str):
            raise ValueError("Starting labels as init need a single n_clusters, not a range.")
        return settings

    def _open(self, reader: Reader, notes: Notes, team: Team) -> tuple[Source, bool]:
        def options() -> dict[str, Any]:
            if reader.dims:
                check_limits(reader.dims)
            return {
                "device": arguments.compute_device(self.device) or reader.device,
                "dtype": arguments.compute_dtype(self.dtype),
                "batch_size": arguments.optional(arguments.whole, "batch_size", self.batch_size),
            }

        return open_source(
            reader, notes, team, allow_nan=self.missing == "impute", **team.each(options)
        )

    def _fit(
        self, X: Any, weight: Any, known: Any, team: Team, extra: dict[str, Any] | None = None
    ) -> None:
        def prepare() -> tuple[Method, Settings, Reader, Notes]:
            method, settings, reader = self._method(), self._settings(), open_reader(X)
            warm = self.warm_start and self.__sklearn_is_fitted__()
            if warm:
                settings = self._warm(settings, reader)
            init = None if warm or isinstance(self.init, str) else self.init
            notes = read_notes(weight, known, init, min(settings.clusters))
            return method, settings, reader, notes

        method, settings, reader, notes = team.each(prepare)
        team.require_same(self._shared_arguments(settings))
        source, has_missing = self._open(reader, notes, team)
        outcome = self._run(method, source, settings, has_missing)
        labels = team.each(lambda: self._labels(outcome.model, source))
        sizes = labels.new_zeros(outcome.model.mixture.weights.shape[1], device="cpu")
        sizes += labels.cpu().bincount(minlength=len(sizes))
        sizes = torch.tensor(team.gather(sizes.tolist()), device="cpu").sum(0)
        if extra is None:  # A stream's first batch may well miss some clusters.
            reporting.warn_about(outcome, sizes, settings.tol)
        values = {"labels_": labels, "_gave_numpy": reader.gives_numpy, **(extra or {})}
        self._adopt(outcome, source.total, values)

    def _shared_arguments(self, settings: Settings) -> dict[str, Any]:
        """What all ranks must agree on, or they would wait for each other in vain."""
        names = ("clusters", "penalties", "shrinkage", "max_iter", "tol")
        shared = {name: getattr(settings, name) for name in names}
        warm = settings.previous is not None
        kind = getattr(self, "method", None) or getattr(self, "covariance", None)
        return shared | {"method": kind, "dtype": str(self.dtype), "warm_start": warm}

    def _warm(self, settings: Settings, reader: Reader) -> Settings:
        previous = self._model()
        problem = None
        if reader.dims and reader.dims != previous.mixture.dims:
            problem = f"samples of shape {previous.mixture.dims}, not {reader.dims}"
        elif self.n_clusters_ not in settings.clusters:
            problem = f"{self.n_clusters_} clusters, not n_clusters={self.n_clusters}"
        elif previous.mixture.shared != (getattr(self, "covariance", "shared") == "shared"):
            problem = "another kind of covariance"
        if problem:
            raise ValueError(
                f"warm_start=True goes on from a fit with {problem}. Set warm_start=False to start "
                "afresh."
            )
        return replace(
            settings, clusters=(self.n_clusters_,), previous=previous, numbering=previous
        )

    def _run(
        self, method: Method, source: Source, settings: Settings, has_missing: bool
    ) -> driver.Outcome:
        verbose = self.verbose if source.team.rank == 0 else False
        with _computing(source.device), reporting.progress(verbose, type(self).__name__) as tick:
            settings = map_tensors(lambda t: t.to(source.device, source.dtype), settings)
            settings = replace(settings, tick=tick)
            outcome = driver.fit(method, source, settings, has_missing)
            reporting.require_representable(outcome.model)
        return outcome

    def _labels(self, model: Model, source: Source) -> Tensor:
        """By the code of `predict`, so that the two agree to the last rounding."""
        dtype = torch.promote_types(source.dtype, source.reader.dtype)
        with torch.inference_mode():
            model = map_tensors(lambda tensor: tensor.to(dtype), model)
            impute = self.missing == "impute"
            labels = run_model(
                model,
                source.reader,
                outputs.logits,
                outputs.labels,
                impute,
                source.batch_size,
                False,
            )
            if source.notes.known is not None:
                known = source.notes.known.to(labels.device)
                labels = torch.where(known < 0, labels, known)
        return state.ordinary(labels)

    def _adopt(self, outcome: driver.Outcome, seen: float, values: dict[str, Any]) -> None:
        fit, outliers = outcome.fit, outcome.outliers
        aside = f"; {outliers} far outlier{'s' * (outliers > 1)} had no say" if outliers else ""
        details = {
            "n_clusters_": fit.mixture.weights.shape[1],
            "penalty_": float(fit.penalty),
            "shrinkage_": float(fit.shrinkage),
            "n_iter_": fit.n_iter,
            "converged_": fit.converged,
            "candidates_": fit.candidates,
            "n_samples_seen_": float(seen),
            "_reason": fit.reason + aside,
        }
        self._install(state.to_buffers(outcome.model, outcome.axes), details | values)

    def _step(self, method: Method, settings: Settings, reader: Reader) -> None:
        model = self._model()
        if not next(reader.batches(1, reader.dtype), torch.empty(0)).numel():
            return
        batch, has_missing = open_source(
            reader,
            Notes(),
            Team(),
            device=model.center.device,
            dtype=model.center.dtype,
            batch_size=self.batch_size,
            allow_nan=self.missing == "impute",
        )
        seen, before = self.n_samples_seen_ + batch.total, self.__dict__.get("_early_rows")
        early = None if before is None else _early_rows(before, reader, settings)
        full = early is not None and len(early) >= warm_up_rows(batch.p, max(settings.clusters))
        values: dict[str, Any] = {"_early_rows": None if full else early}
        if early is not None and (full or len(early).bit_length() > len(before).bit_length()):
            rows = ArrayReader(early, batch.dims, batch.dtype)
            source, has_missing = open_source(
                rows,
                Notes(),
                Team(),
                device=batch.device,
                dtype=batch.dtype,
                batch_size=batch.batch_size,
                allow_nan=True,
            )
            outcome = self._run(method, source, replace(settings, numbering=model), has_missing)
            self._adopt(outcome, seen, values | {"labels_": self._labels(outcome.model, batch)})
            return
        with _computing(batch.device):
            filled = replace(batch, fill=Imputer(model) if has_missing else None)
            seen_before, penalty = self.n_samples_seen_, self.penalty_
            model = online_step(method, model, filled, seen_before, penalty, self.shrinkage_)
            reporting.require_representable(model)
            axes = driver.model_axes(model)
        values |= {"labels_": self._labels(model, batch), "n_samples_seen_": seen}
        self._install(state.to_buffers(model, axes), values | {"n_iter_": self.n_iter_ + 1})


def _early_rows(before: Tensor | None, reader: Reader, settings: Settings) -> Tensor:
    """The rows of a stream so far, on the host."""
    rows = [x.cpu() for x in reader.batches(1024, reader.dtype if before is None else before.dtype)]
    return torch.cat(rows if before is None else [before, *rows])


@contextmanager
def _computing(device: torch.device) -> Iterator[None]:
    """No graph, and no autocast, which would round scatter matrices to half precision."""
    with torch.inference_mode(), torch.autocast(device.type, enabled=False):
        try:
            yield
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                "The covariance of X is too close to singular to compute with. Pass "
                "dtype=torch.float64 or a shrinkage such as 0.1, or remove extreme values."
            ) from error
