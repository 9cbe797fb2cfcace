"""`fit`: from the user's arguments to a source, through the search, and into the module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._data.arrays import check_limits
from .._data.inputs import Reader, open_reader
from .._data.per_row import read_per_row
from .._data.ranks import Ranks
from .._data.source import PerRow, Source
from .._data.validation import open_source
from .._precision import full_precision
from .._records import Model, map_tensors
from .._search import driver
from .._search.method import Method
from .._search.settings import Settings
from . import arguments, outputs, reporting, state
from .module import install
from .prediction import run_model, working_dtype

if TYPE_CHECKING:
    from .base import MixtureEstimator


def fit(estimator: MixtureEstimator, X: Any, weight: Any, known: Any, group: Any) -> None:
    def prepare() -> tuple[Method, Settings, Reader, PerRow]:
        method, settings = estimator._method(), estimator._settings()
        reader = open_reader(X, arguments.batch_key(estimator.batch_key))
        if estimator.warm_start and estimator.__sklearn_is_fitted__():
            settings = _warm(estimator, settings, reader)
        return method, settings, reader, per_row(estimator, settings, weight, known)

    ranks = Ranks(group)
    method, settings, reader, rows = ranks.each(prepare)
    ranks.require_same(settings.terms() | {"method": repr(method), "dtype": str(estimator.dtype)})
    source = source_of(estimator, reader, rows, ranks)
    outcome = run_fit(method, source, settings, estimator.verbose)
    labels = ranks.each(lambda: final_labels(outcome.model, source))
    sizes = labels.cpu().bincount(minlength=outcome.model.mixture.weights.shape[1])
    sizes = torch.tensor(ranks.gather(sizes.tolist()), device="cpu").sum(0)
    reporting.warn_about(outcome, sizes, settings.tol)
    values = {"labels_": labels, "_gave_numpy": reader.gives_numpy} | description()
    values |= details(outcome, source.total)
    install(estimator, state.to_buffers(outcome.model, outcome.axes), values)


def source_of(
    estimator: MixtureEstimator,
    reader: Reader,
    rows: PerRow,
    ranks: Ranks,
    like: Tensor | None = None,
) -> Source:
    """The source of a fit, on the device and in the dtype of `like` if that is given."""

    def options() -> dict[str, Any]:
        if reader.dims:
            check_limits(reader.dims)
        if like is None:
            device = arguments.compute_device(estimator.device) or reader.device
        return {
            "device": device if like is None else like.device,
            "dtype": arguments.compute_dtype(estimator.dtype) if like is None else like.dtype,
            "batch_size": arguments.optional(arguments.whole, "batch_size", estimator.batch_size),
            "allow_nan": estimator.missing == "impute",
        }

    return open_source(reader, rows, ranks, **ranks.each(options))


def per_row(
    estimator: MixtureEstimator, settings: Settings, weight: Any = None, known: Any = None
) -> PerRow:
    given = settings.previous is None and not isinstance(estimator.init, str)
    return read_per_row(weight, known, estimator.init if given else None, min(settings.clusters))


def _warm(estimator: MixtureEstimator, settings: Settings, reader: Reader) -> Settings:
    last, k = estimator._model(), estimator.n_clusters_
    problem = None
    if reader.dims and reader.dims != last.mixture.dims:
        problem = f"samples of shape {last.mixture.dims}, not {reader.dims}"
    elif k not in settings.clusters:
        problem = f"{k} clusters, not n_clusters={estimator.n_clusters}"
    elif last.mixture.shared != (getattr(estimator, "covariance", "shared") == "shared"):
        problem = "another kind of covariance"
    if problem:
        raise ValueError(
            f"warm_start=True goes on from a fit with {problem}. Set warm_start=False to start "
            "afresh."
        )
    return replace(settings, clusters=(k,), previous=last, numbering=last)


@contextmanager
def computing(device: torch.device) -> Iterator[None]:
    """No graph, full precision, and an error that a user can act on."""
    with torch.inference_mode(), full_precision(device):
        try:
            yield
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                "The covariance of X is too close to singular to compute with. Pass "
                "dtype=torch.float64 or a shrinkage such as 0.1, or remove extreme values."
            ) from error


def run_fit(
    method: Method, source: Source, settings: Settings, verbose: bool | str
) -> driver.Outcome:
    shown = verbose if source.ranks.rank == 0 else False
    with computing(source.device), reporting.progress(shown) as tick:
        settings = map_tensors(lambda t: t.to(source.device, source.dtype), settings)
        outcome = driver.fit(method, source, replace(settings, tick=tick))
        reporting.require_representable(outcome.model)
    return outcome


def final_labels(model: Model, source: Source) -> Tensor:
    """By the code of `predict`, on the model as it is stored, so that the two always agree."""
    dtype = working_dtype(source.dtype, source.reader.dtype, source.device)
    with torch.inference_mode():
        if model.rule is None:  # Stored means are rounded after their centre is added.
            model = state.to_model(state.to_buffers(model, None), dtype)
        model = map_tensors(lambda tensor: tensor.to(dtype), model)
        options = (source.has_missing, source.batch_size)
        labels = run_model(model, source.reader, outputs.logits, outputs.labels, *options, False)
        if source.per_row.known is not None:
            known = source.per_row.known.to(labels.device)
            labels = torch.where(known < 0, labels, known)
    return state.ordinary(labels)


def description() -> dict[str, Any]:
    """What a new fit remembers of its input."""
    return {"_feature_names": None, "_covariate_coding": None, "_input_format": {}}


def details(outcome: driver.Outcome, seen: float) -> dict[str, Any]:
    """The Python values among the fitted attributes."""
    fit, outliers = outcome.fit, outcome.outliers
    aside = f"; {outliers} far outlier{'s' * (outliers > 1)} had no say" if outliers else ""
    return {
        "n_clusters_": fit.mixture.weights.shape[1],
        "penalty_": float(fit.penalty),
        "shrinkage_": float(fit.shrinkage),
        "n_iter_": fit.n_iter,
        "converged_": fit.converged,
        "candidates_": fit.candidates,
        "n_samples_seen_": float(seen),
        "_reason": fit.reason + aside,
    }
