"""The covariates as the columns of a regression."""

import numpy as np

from .._splines import knot_count, natural_basis, quantile_knots


def with_curves(coded: np.ndarray, n_subjects: int) -> np.ndarray:
    """Replace each quantity among the `coded` covariates (n, q) by a natural spline of it.

    A test cannot wait for the data to show a curve: one that is too faint to see in any entry can
    still pass for a disease.
    """
    curved = [len(np.unique(column)) > 2 for column in coded.T]
    count = knot_count(n_subjects, sum(curved), curved.count(False))
    columns = [
        natural_basis(column, quantile_knots(column, count)) if bends else column[:, None]
        for column, bends in zip(coded.T, curved, strict=True)
    ]
    return np.hstack([coded[:, :0], *columns])


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (n, r) of the centred `columns`, whatever their units."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    centred = varying - varying.mean(0)
    if not centred.size:
        return centred
    basis, lengths, _ = np.linalg.svd(centred / centred.std(0), full_matrices=False)
    return basis[:, lengths > 1e-8 * lengths[0]]


def with_constant(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (n, 1 + r) of the constant and the `columns`."""
    return np.c_[np.full(len(columns), len(columns) ** -0.5), orthonormal(columns)]


def standardised_residuals(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the columns of `x` less their fit on `basis`, at unit length. `x` is overwritten.

    Columns of which only rounding errors remain are left out.
    """
    size = np.abs(x[0])
    x -= x[0].copy()
    floor = 1e-6 * np.linalg.norm(x, axis=0) + 1e-12 * size
    x -= basis @ (basis.T @ x)
    lengths = np.linalg.norm(x, axis=0)
    x /= np.where(lengths > floor, lengths, np.inf)
    return x.astype(np.float32)[:, lengths > floor]


def spanning(kept: np.ndarray, subjects: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Add whole subjects to the rows `kept` (n,) until these show the effect of every covariate.

    Otherwise a refit would fail where a rare site is left out. Subject -1 is never added.
    """
    from scipy.linalg import null_space

    design = with_constant(covariates)
    for _ in design.T:
        unseen = null_space(design[kept].T @ design[kept], rcond=1e-10)
        news = np.linalg.norm(design @ unseen, axis=1) * (subjects >= 0) * ~kept
        if news.max() < 1e-6:
            break
        kept = kept | (subjects == subjects[news.argmax()])
    return kept
