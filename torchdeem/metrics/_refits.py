"""Stability: how well refits on subsamples agree with a model."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._algebra.random import Seed, make_generator
from .._data.arrays import as_array, to_numpy
from .._data.coding import encode
from .._data.names import arranged_batch
from .._data.per_row import check_lengths, read_reference
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.source import PerRow
from .._errors import FitWarning
from .._estimators.arguments import whole
from .._estimators.base import MixtureEstimator
from ._matching import best_matching, contingency

_SUBSAMPLE_SHARE = 0.8  # With less, a study of 30 scans is too small to find its clusters again.


@dataclass(frozen=True, eq=False)
class Stability:
    """How well refits agree with a model. The arrays are of the kind that `predict` gives."""

    overall: float  # the mean adjusted Rand index with the model's labels
    per_cluster: Any  # (K,): the mean Jaccard index with the cluster's match in each refit
    per_sample: (
        Any  # (n,): the share of refits that leave the sample in its cluster (NaN: a control)
    )
    per_entry: Any  # (p1, ..., pM): the share of refits whose rule uses the entry


def stability(
    model: MixtureEstimator,
    X: Any,
    *,
    n_resamples: int = 20,
    random_state: Seed = None,
    **fit_arguments: Any,
) -> Stability:
    """Refit clones of a fitted model on subsamples of `X`, and compare their labels for all of it.

    Each clone starts afresh, with the model's arguments, mask and number of clusters.
    `fit_arguments` are those of the model's own fit, for all of `X`. The model's `verbose` decides
    whether progress is shown.
    """
    from tqdm import tqdm

    rounds, automatic = range(whole("n_resamples", n_resamples)), model.verbose == "auto"
    silent = not model.verbose or Ranks(fit_arguments.get("group")).rank > 0
    hidden = silent or (None if automatic else False)  # None: unless on a terminal.
    with tqdm(rounds, "Stability", unit="fit", disable=hidden, leave=not automatic) as bar:
        return _stability(model, X, bar, random_state, **fit_arguments)


def _stability(
    model: MixtureEstimator,
    X: Any,
    rounds: Iterable[int],
    random_state: Seed,
    **fit_arguments: Any,
) -> Stability:
    """Refit once for each of `rounds`, which may show progress as they are taken."""
    generator = make_generator(random_state)
    k, ranks = model.n_clusters_, Ranks(fit_arguments.get("group"))
    for name in fit_arguments.keys() & {"sample_weight", "known_labels", "covariates", "reference"}:
        fit_arguments[name] = by_row_id(fit_arguments[name], X, name)
    X, covariates = arranged_batch(X, model._names), fit_arguments.get("covariates")
    adjusted = {} if covariates is None else {"covariates": covariates}
    if model.mask_ is not None:
        fit_arguments.setdefault("mask", model.mask_)
    predicted = model.predict(X, **adjusted)
    labels, controls = to_numpy(predicted), read_reference(fit_arguments.get("reference"))
    require_same_controls(model, controls is not None)
    check_lengths(PerRow(reference=controls), len(labels))
    counted = np.ones(len(labels), bool) if controls is None else ~controls.numpy()
    design = np.ones((len(labels), 1))
    if (coded := encode(covariates, model._covariate_coding)) is not None:
        design = np.c_[design, to_numpy(coded) - to_numpy(coded).mean(0)]
    weights = _subsamples(design, k, fit_arguments.pop("sample_weight", None), generator)
    clone = copy.deepcopy(model)
    clone.n_clusters, clone.warm_start, clone.verbose = k, False, False

    count, rand, jaccard, kept, used = 0, 0.0, 0.0, np.zeros(len(labels)), 0.0
    for _ in rounds:
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        clone.random_state = ranks.gather(seed)[0]
        _refit(clone, X, next(weights), fit_arguments)
        found = to_numpy(clone.predict(X, **adjusted))
        table = np.sum(ranks.gather(contingency(labels[counted], found[counted], (k, k))), 0)
        matching = best_matching(table)
        union = table.sum(1) + table.sum(0)[matching[1]] - table[matching]
        count += 1
        rand += _adjusted_rand(table)
        jaccard += table[matching] / union.clip(1)
        kept += np.where(counted, matching[1][labels] == found, np.nan)
        used += to_numpy(_used_entries(clone))

    shares: list[Any] = [total / count for total in (jaccard, kept, used)]
    if isinstance(predicted, torch.Tensor):
        shares = [torch.tensor(s, dtype=torch.float32, device=predicted.device) for s in shares]
    return Stability(rand / count, *shares)


def require_same_controls(model: MixtureEstimator, given: bool) -> None:
    if given != (model.reference_mean_ is not None):
        had = "without" if given else "with"
        raise ValueError(f"The model was fitted {had} controls, so test it {had} reference= too.")


def _refit(clone: MixtureEstimator, X: Any, weight: np.ndarray, arguments: dict[str, Any]) -> None:
    with warnings.catch_warnings():  # A refit that finds no clusters shows in the result.
        warnings.simplefilter("ignore", FitWarning)
        try:
            clone.fit(X, sample_weight=weight, **arguments)
        except ValueError as error:
            raise ValueError(
                "Stability reads the samples again for each refit, with a sample_weight of 0 "
                f"outside a subsample, and that failed: {error}"
            ) from error


def _subsamples(
    design: np.ndarray, k: int, weight: Any, generator: torch.Generator
) -> Iterator[np.ndarray]:
    """Yield sample weights that are zero outside a subsample, which works for any kind of X.

    A subsample grows until it spans the `(n, 1 + q)` design, so that no rare site goes missing.
    """
    from scipy.linalg import null_space

    n = len(design)
    weight = np.ones(n) if weight is None else to_numpy(as_array(weight, "sample_weight"))
    if weight.shape != (n,):
        raise ValueError(f"sample_weight has shape {weight.shape} for {n} samples. Pass ({n},).")
    rows = np.flatnonzero(weight)
    size = max(round(_SUBSAMPLE_SHARE * len(rows)), k + 1)
    design = design / np.abs(design).max(0, initial=np.finfo(float).tiny)
    while True:
        order = rows[torch.randperm(len(rows), generator=generator, device="cpu").numpy()]
        kept, spare = order[:size], order[size:]
        for _ in design.T:
            unseen = null_space(design[kept].T @ design[kept], rcond=1e-10)
            if not len(new := spare[np.linalg.norm(design[spare] @ unseen, axis=1) > 1e-3]):
                break
            kept = np.r_[kept, new[0]]
        yield weight * np.isin(np.arange(n), kept)


def _used_entries(model: MixtureEstimator) -> torch.Tensor:
    """With separate covariances there is no rule, and every entry in the mask counts."""
    if hasattr(model, "support_"):
        return model.support_
    return torch.ones_like(model.center_) if model.mask_ is None else model.mask_


def _adjusted_rand(table: np.ndarray) -> float:
    """Hubert and Arabie's index, but 0 where both sides leave all clusters but one empty."""

    def pairs(counts: np.ndarray) -> float:
        return float((counts * (counts - 1.0)).sum() / 2)

    rows, columns = pairs(table.sum(1)), pairs(table.sum(0))
    chance = rows * columns / max(pairs(table.sum()), 1)
    room = (rows + columns) / 2 - chance
    return (pairs(table) - chance) / room if room > 1e-9 * rows else float(len(table) == 1)
