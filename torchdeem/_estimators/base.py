"""Fitting, as `DEEM` and `TensorGMM` share it. They differ in their arguments and their method."""

import os
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._data.arrays import check_limits
from .._data.inputs import Reader, open_reader
from .._data.per_row import read_per_row
from .._data.ranks import Ranks
from .._data.source import PerRow, Source
from .._data.validation import open_source
from .._random import make_generator
from .._search.settings import Method, Settings
from . import arguments, reporting, running, state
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
    _gave_numpy: bool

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

        def prepare() -> tuple[Method, Settings, Reader, PerRow]:
            method, settings, reader = self._method(), self._settings(), open_reader(X)
            if self.warm_start and self.__sklearn_is_fitted__():
                settings = self._warm(settings, reader)
            return method, settings, reader, self._per_row(settings, sample_weight, known_labels)

        ranks = Ranks(group)
        method, settings, reader, per_row = ranks.each(prepare)
        ranks.require_same(settings.terms() | {"method": repr(method), "dtype": str(self.dtype)})
        source = self._open(reader, per_row, ranks)
        outcome = running.run_fit(method, source, settings, self.verbose)
        labels = ranks.each(lambda: running.final_labels(outcome.model, source))
        sizes = labels.cpu().bincount(minlength=outcome.model.mixture.weights.shape[1])
        sizes = torch.tensor(ranks.gather(sizes.tolist()), device="cpu").sum(0)
        reporting.warn_about(outcome, sizes, settings.tol)
        values = {"labels_": labels, "_gave_numpy": reader.gives_numpy}
        values |= running.details(outcome, source.total)
        self._install(state.to_buffers(outcome.model, outcome.axes), values)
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
        if type(self.verbose) is not int:  # As in scikit-learn, any level turns it on.
            arguments.choice("verbose", self.verbose, ("auto", False, True))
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

    def _open(
        self, reader: Reader, per_row: PerRow, ranks: Ranks, like: Tensor | None = None
    ) -> Source:
        """The source of a fit, on the device and in the dtype of `like` if that is given."""

        def options() -> dict[str, Any]:
            if reader.dims:
                check_limits(reader.dims)
            device = arguments.compute_device(self.device) or reader.device
            return {
                "device": device if like is None else like.device,
                "dtype": arguments.compute_dtype(self.dtype) if like is None else like.dtype,
                "batch_size": arguments.optional(arguments.whole, "batch_size", self.batch_size),
                "allow_nan": self.missing == "impute",
            }

        return open_source(reader, per_row, ranks, **ranks.each(options))

    def _warm(self, settings: Settings, reader: Reader) -> Settings:
        last = self._model()
        problem = None
        if reader.dims and reader.dims != last.mixture.dims:
            problem = f"samples of shape {last.mixture.dims}, not {reader.dims}"
        elif self.n_clusters_ not in settings.clusters:
            problem = f"{self.n_clusters_} clusters, not n_clusters={self.n_clusters}"
        elif last.mixture.shared != (getattr(self, "covariance", "shared") == "shared"):
            problem = "another kind of covariance"
        if problem:
            raise ValueError(
                f"warm_start=True goes on from a fit with {problem}. Set warm_start=False to start "
                "afresh."
            )
        return replace(settings, clusters=(self.n_clusters_,), previous=last, numbering=last)

    def _per_row(self, settings: Settings, weight: Any = None, known: Any = None) -> PerRow:
        given = settings.previous is None and not isinstance(self.init, str)
        return read_per_row(weight, known, self.init if given else None, min(settings.clusters))
