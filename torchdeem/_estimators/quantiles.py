"""A distribution of squared distances, kept as its quantiles at fixed levels."""

import numpy as np
import torch
from torch import Tensor

# Even in log odds, so that the tails are resolved. Saved models depend on these levels.
LEVELS = 1 / (1 + np.exp(-np.linspace(-9, 9, 91)))
_LARGEST = float(np.finfo(np.float32).max)


def of(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """By Weibull's positions: a new value falls below the i-th of m with chance i / (m + 1)."""
    order = values.argsort()
    shares = weights[order] / weights.mean()
    positions = (shares.cumsum() - (shares - 1) / 2) / (len(values) + 1)
    return np.interp(LEVELS, positions, values[order].clip(0, _LARGEST)).tolist()


def mixed(quantiles: list[float], values: np.ndarray, share: float) -> list[float]:
    """The quantiles of a mixture in which the new `values` have the weight `share`."""
    values = np.sort(np.nan_to_num(values, nan=_LARGEST).clip(0, _LARGEST))
    knots = np.unique(np.r_[quantiles, values, np.nextafter(values, 0)])
    new = np.searchsorted(values, knots, "right") / len(values)
    levels = (1 - share) * np.interp(knots, quantiles, LEVELS) + share * new
    return np.interp(LEVELS, levels, knots).tolist()


def levels(quantiles: list[float], values: Tensor) -> Tensor:
    """The share of the distribution below each of `values`. It keeps rising past the last knot."""
    table = [[0.0, *quantiles], [0.0, *LEVELS.tolist()]]
    knots, shares = torch.tensor(table, dtype=values.dtype, device=values.device)
    upper = torch.searchsorted(knots, values.contiguous()).clamp(1, len(quantiles))
    low, high = knots[upper - 1], knots[upper]
    between = shares[upper - 1].lerp(shares[upper], ((values - low) / (high - low)).nan_to_num(0))
    return torch.where(values > high, 1 - (1 - shares[-1]) * high / values, between)
