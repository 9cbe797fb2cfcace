"""Run a fit for an estimator: in a safe numerical mode, with progress, and to labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._data.source import Source
from .._records import Model, map_tensors
from .._search import driver
from .._search.settings import Method, Settings
from . import outputs, reporting, state
from .prediction import run_model


@contextmanager
def computing(device: torch.device) -> Iterator[None]:
    """No graph, and no autocast, which would round scatter matrices to half precision."""
    with torch.inference_mode(), torch.autocast(device.type, enabled=False):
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
    dtype = torch.promote_types(source.dtype, source.reader.dtype)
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
