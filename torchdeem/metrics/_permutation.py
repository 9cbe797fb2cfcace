"""Whether patients differ from controls at all, by permuting residuals among the subjects.

As in Freedman and Lane's test, what is permuted is the residual from a regression on the
covariates, and it is adjusted again afterwards. Here it is the residual of the diagnosis (Smith's
variant in Winkler et al., 2014), so that one product with the data serves all permutations. Each
statistic is studentised, because noise differs between sites, ages and numbers of sessions.
"""

import math

import numpy as np

from ._design import standardised_residuals, with_constant
from ._subject_means import MOST_GATHERED, SubjectMeans

PERMUTATIONS = 999
_BLOCK = 4096  # entries at a time
_RIDGE_RANKS = 0, 0.1, 0.5  # Each ridge is the eigenvalue at this share of the Gram matrix's rank.


def patients_differ(means: SubjectMeans, rng: np.random.Generator) -> float:
    """Return the p-value of the strongest of several statistics, each good at another difference.

    The largest score of any entry sees a small region. Ridge versions of Hotelling's statistic see
    a wide one, even beneath the variation that all subjects share.
    """
    chosen = _balanced_sample(means.labels < 0, rng)
    x, basis = means.residuals(chosen)
    targets = _permuted_residuals(means.labels[chosen] >= 0, basis, rng)
    if targets is None or not x.size:
        return 1.0
    statistics = np.stack([_largest_score(x, targets), *_ridge_statistics(x, basis, targets)])
    statistics -= statistics.mean(1, keepdims=True)
    statistics /= statistics.std(1, keepdims=True).clip(1e-12)
    return _p_value(statistics.max(0))


def patients_score_higher(
    means: SubjectMeans, severities: np.ndarray, rng: np.random.Generator
) -> float:
    """Return the one-sided p-value for `severities` (n,) that were not fitted to these rows."""
    chosen = _balanced_sample(means.labels < 0, rng)
    basis = with_constant(means.basis()[chosen, 1:])
    targets = _permuted_residuals(means.labels[chosen] >= 0, basis, rng)
    x = standardised_residuals(means.average(severities[:, None])[chosen], basis)
    if targets is None or not x.size:
        return 1.0
    return _p_value(_scores(x, targets)[:, 0])


def _balanced_sample(controls: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return at most `MOST_GATHERED` subjects, drawn from the two groups in turn."""
    order = rng.permutation(len(controls))
    turns = np.where(controls[order], controls[order].cumsum(), (~controls[order]).cumsum())
    return np.sort(order[turns.argsort(kind="stable")[:MOST_GATHERED]])


def _permuted_residuals(
    patients: np.ndarray, basis: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return (1 + PERMUTATIONS, m), the true one first, or None if the covariates give it away."""
    residual = patients - basis @ (basis.T @ patients)
    if np.abs(residual).max() < 1e-6:
        return None
    targets = np.r_[[residual], rng.permuted(np.tile(residual, (PERMUTATIONS, 1)), axis=1)]
    return targets - targets @ basis @ basis.T


def _scores(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the studentised score (T, e) of each target with each entry."""
    targets = targets.astype(x.dtype)
    return targets @ x / np.sqrt(targets**2 @ x**2).clip(1e-20)


def _largest_score(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    blocks = np.array_split(x, math.ceil(x.shape[1] / _BLOCK), axis=1)
    return np.max([np.abs(_scores(block, targets)).max(1) for block in blocks], 0)


def _ridge_statistics(x: np.ndarray, basis: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """Return, for each ridge, how well the targets (T, m) agree between different subjects.

    As in Chen and Qin's test, a subject's product with itself is left out. Adjusting for the
    covariates has spread those products over the matrix, so they are solved for (Rao's MINQUE).
    """
    values, vectors = np.linalg.eigh((x @ x.T).astype(float))
    real = values > 1e-6 * values[-1]
    values, vectors = values[real], vectors[:, real]
    adjusting = np.eye(len(x)) - basis @ basis.T
    unmixing = np.linalg.pinv(adjusting**2, rcond=1e-8, hermitian=True)
    statistics = []
    for ridge in np.quantile(values, 1 - np.array(_RIDGE_RANKS)):
        hat = vectors * (values / (values + ridge)) @ vectors.T
        hat -= adjusting * (unmixing @ hat.diagonal()) @ adjusting
        variances = (targets**2 @ hat**2 * targets**2).sum(1)
        statistics.append((targets @ hat * targets).sum(1) / np.sqrt(variances).clip(1e-12))
    return statistics


def _p_value(statistics: np.ndarray) -> float:
    """Return the share of `statistics` that reach the first, with ties up to rounding."""
    return float(np.mean(statistics >= statistics[0] - 1e-5))
