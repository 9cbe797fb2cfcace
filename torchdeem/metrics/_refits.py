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
from .._estimators.maps import same_kind
from ._design import spanning
from ._held_out import FEWEST_A_SUBTYPE, FEWEST_CONTROLS
from ._matching import best_matching, contingency
from ._subjects import read_subjects

_SUBSAMPLE_SHARE = 0.8  # With less, a study of 30 scans is too small to find its clusters again.


@dataclass(frozen=True, eq=False)
class Stability:
    """How well refits agree with a model. The arrays are of the kind that `predict` gives.

    Attributes:
        overall: The mean adjusted Rand index with the model's labels.
        per_cluster: (K,) the mean Jaccard index with the cluster's match in each refit.
        per_sample: (n,) the share of refits that leave a sample in its cluster; NaN for a control.
        per_entry: (p1, ..., pM) the share of refits whose rule uses an entry.

    Examples:
        >>> X = torch.randn(60, 4, 5) + 4 * (torch.arange(60) % 2)[:, None, None]
        >>> metrics.stability(DEEM(2).fit(X), X, n_resamples=3).overall
        1.0
    """

    overall: float
    per_cluster: Any
    per_sample: Any
    per_entry: Any


def stability(
    model: MixtureEstimator,
    X: Any,
    *,
    n_resamples: int = 20,
    subjects: Any = None,
    random_state: Seed = None,
    **fit_arguments: Any,
) -> Stability:
    """Refit clones of a fitted model on subsamples of `X`, and compare their labels for all of it.

    Each clone starts afresh, with the model's arguments, mask and number of clusters. The model's
    `verbose` decides whether progress is shown.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        X: The samples that it was fitted to.
        n_resamples: The number of refits, each on 80% of the subjects.
        subjects: (n,) ids. A subsample has all of a subject's rows or none, and each subject
            counts once in `overall` and `per_cluster`.
        random_state: The seed of the subsamples and the refits.
        **fit_arguments: Those of the model's own fit, for all of `X`.

    Returns:
        The agreement overall and for each cluster, sample and entry, as a `Stability`.

    Example:
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> stability(DEEM(2).fit(X), X, n_resamples=5).overall
        1.0
    """
    from tqdm import tqdm

    rounds, automatic = range(whole("n_resamples", n_resamples)), model.verbose == "auto"
    silent = not model.verbose or Ranks(fit_arguments.get("group")).rank > 0
    hidden = silent or (None if automatic else False)  # None: unless on a terminal.
    with tqdm(rounds, "Stability", unit="fit", disable=hidden, leave=not automatic) as bar:
        return _stability(model, X, bar, random_state, subjects=subjects, **fit_arguments)


def _stability(
    model: MixtureEstimator,
    X: Any,
    rounds: Iterable[int],
    random_state: Seed,
    *,
    subjects: Any = None,
    **fit_arguments: Any,
) -> Stability:
    """Refit once for each of `rounds`, which may show progress as they are taken."""
    generator = make_generator(random_state)
    k, ranks = model.n_clusters_, Ranks(fit_arguments.get("group"))
    for name in fit_arguments.keys() & {"sample_weight", "known_labels", "covariates", "reference"}:
        fit_arguments[name] = by_row_id(fit_arguments[name], X, name)
    subjects = by_row_id(subjects, X, "subjects")
    X, covariates = arranged_batch(X, model._names), fit_arguments.get("covariates")
    adjusted = {} if covariates is None else {"covariates": covariates}
    if model.mask_ is not None:
        fit_arguments.setdefault("mask", model.mask_)
    predicted = model.predict(X, **adjusted)
    labels, controls = to_numpy(predicted), read_reference(fit_arguments.get("reference"))
    require_same_controls(model, controls is not None)
    check_lengths(PerRow(reference=controls), len(labels))
    counted = np.ones(len(labels), bool) if controls is None else ~controls.numpy()
    subjects, coded = (
        read_subjects(subjects, len(labels)),
        encode(covariates, model._covariate_coding),
    )
    design = np.empty((len(labels), 0)) if coded is None else to_numpy(coded)
    weight = _read_weight(fit_arguments.pop("sample_weight", None), len(labels))
    strata = [(counted, k + 1)]
    if controls is not None:
        strata = [(counted, FEWEST_A_SUBTYPE * k), (~counted, FEWEST_CONTROLS)]
    subsamples = _subsamples(np.where(weight != 0, subjects, -1), strata, design, generator)
    compared = np.flatnonzero(counted)[np.unique(subjects[counted], return_index=True)[1]]
    clone = copy.deepcopy(model)
    clone.n_clusters, clone.warm_start, clone.verbose = k, False, False
    if model.features_ is not None or model.features is not None:
        clone.features = same_kind(model.features_)  # So that the refits have the same entries.

    count, rand, jaccard, kept, used = 0, 0.0, 0.0, np.zeros(len(labels)), 0.0
    for _ in rounds:
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        clone.random_state = ranks.gather(seed)[0]
        _refit(clone, X, weight * next(subsamples), fit_arguments)
        found = to_numpy(clone.predict(X, **adjusted))
        table = np.sum(ranks.gather(contingency(labels[compared], found[compared], (k, k))), 0)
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


def _read_weight(weight: Any, n: int) -> np.ndarray:
    weight = np.ones(n) if weight is None else to_numpy(as_array(weight, "sample_weight"))
    if weight.shape != (n,):
        raise ValueError(f"sample_weight has shape {weight.shape} for {n} samples. Pass ({n},).")
    return weight


def _subsamples(
    subjects: np.ndarray,
    strata: list[tuple[np.ndarray, int]],
    covariates: np.ndarray,
    generator: torch.Generator,
) -> Iterator[np.ndarray]:
    """Yield the rows (n,) of one subsample after another, none of them of subject -1.

    Each stratum is a mask of rows, with the fewest of its subjects that a fit can take.
    """
    while True:
        kept = np.zeros(len(subjects), bool)
        for rows, fewest in strata:
            own = np.unique(subjects[rows & (subjects >= 0)])
            order = torch.randperm(len(own), generator=generator, device="cpu").numpy()
            size = max(round(_SUBSAMPLE_SHARE * len(own)), fewest)
            kept |= np.isin(subjects, own[order[:size]])
        yield spanning(kept, subjects, covariates) if kept.any() else kept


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
