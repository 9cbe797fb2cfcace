"""Hartigan's dip test of whether a sample of numbers has more than one mode.

The dip is the largest distance between the sample's distribution function and the nearest one with
a single mode (Hartigan and Hartigan, 1985). It depends on no scale, and one far value moves it by
at most 1 / n. Its null law is that of uniform values, which have the largest dips of any one mode.
"""

import numpy as np

from .dip_quantiles import P_VALUES, QUANTILES, SIZES

MOST_VALUES = SIZES[-1]
_TAIL = P_VALUES.index(0.05)


def dip_p_value(values: np.ndarray) -> float:
    """Return the p-value for at most `MOST_VALUES` values.

    Beyond the table, its logarithm goes on in a straight line. The true one falls ever faster.
    """
    n = len(values)
    if n < SIZES[0] or np.ptp(values) == 0:
        return 1.0
    quantiles = [np.interp(np.log(n), np.log(SIZES), column) for column in np.transpose(QUANTILES)]
    statistic = np.sqrt(n) * dip(untied(values))
    logs = np.log(P_VALUES)
    slope = (logs[-1] - logs[_TAIL]) / (quantiles[-1] - quantiles[_TAIL])
    beyond = slope * max(0, statistic - quantiles[-1])
    return float(np.exp(np.interp(statistic, quantiles, logs, left=0) + beyond))


def dip(values: np.ndarray) -> float:
    """Return the dip of distinct `values`.

    A distribution function with one mode is convex before the mode and concave after it. Each
    round narrows the interval that holds the mode, and measures the misfit of what it cuts off.
    """
    x, misfit = np.sort(values), 0.0  # The misfit is counted in steps of the distribution function.
    while len(x) > 1:
        ranks = np.arange(len(x))
        lower, upper = _lower_hull(x, ranks), _lower_hull(x, -ranks)
        minorant, majorant = np.interp(x, x[lower], lower), np.interp(x, x[upper], upper)
        corners = np.union1d(lower, upper)
        widest = corners[(majorant - minorant)[corners].argmax()]
        if majorant[widest] - minorant[widest] <= misfit:
            break
        first, last = lower[lower <= widest][-1], upper[upper >= widest][0]
        misfit = max(misfit, (ranks - minorant)[: first + 1].max(), (majorant - ranks)[last:].max())
        x = x[first : last + 1]
    return (misfit + 1) / (2 * len(values))


def untied(values: np.ndarray) -> np.ndarray:
    """Spread equal values evenly over their step, or else each value of a count would be a mode."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) in (1, len(values)):
        return values
    gaps = np.diff(levels)
    steps = np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps])
    places = np.arange(len(values)) - np.repeat(counts.cumsum() - counts, counts)
    offsets = (places + 0.5) / np.repeat(counts, counts) - 0.5
    spread = np.empty(len(values))
    spread[values.argsort()] = np.repeat(levels, counts) + offsets * np.repeat(steps, counts)
    return spread


def _lower_hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the corners of the lower convex hull of points in order of `x`, by Andrew's chain."""
    xs, ys = x.tolist(), y.tolist()
    corners: list[int] = []
    for new in range(len(xs)):
        while len(corners) > 1:
            a, b = corners[-2:]
            if (ys[b] - ys[a]) * (xs[new] - xs[a]) < (ys[new] - ys[a]) * (xs[b] - xs[a]):
                break
            corners.pop()
        corners.append(new)
    return np.array(corners)
