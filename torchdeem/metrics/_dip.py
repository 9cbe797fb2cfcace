"""Whether a sample of numbers has more than one mode.

Hartigan's dip sees two large modes. It misses a small one, however far off, so a ratio of spacings
looks for an empty stretch between two dense ones. The smaller of their p-values is calibrated on
the uniform law, which of all laws with one mode comes nearest to having two.
"""

import math
from functools import cache

import numpy as np

_LEVELS = np.geomspace(0.02, 1, 20)  # densities at which mass counts, at unit variance
_DRAWS, _LARGEST = 999, 512  # samples from the null, and their greatest size
_BESIDE = 8  # spacings on each side of a stretch, with which it is compared


def dip_p_value(values: np.ndarray) -> float:
    n = len(values)
    if n < 8 or not values.std() > 0:
        return 1.0
    size = min(_LARGEST, math.ceil(2 ** (math.ceil(2 * math.log2(n)) / 2)))
    thinned = values[None, :: math.ceil(n / size)]
    own = np.r_[_excess_mass(values[None]), _widest_spacing(thinned)]
    statistics = np.c_[own, _null(size)]
    ranks = np.max([np.searchsorted(np.sort(each), each) for each in statistics], 0)
    return float((ranks >= ranks[0]).mean())


@cache
def _null(n: int) -> np.ndarray:
    draws = np.random.default_rng(0).random((_DRAWS, n))
    return np.stack([_excess_mass(draws), _widest_spacing(draws)])


def _excess_mass(samples: np.ndarray) -> np.ndarray:
    """How much more mass two intervals hold above some density than one does, times √n.

    This is Müller and Sawitzki's form of the dip, for each row of `samples`.
    """
    n = samples.shape[1]
    x = np.sort((samples - samples.mean(1)[:, None]) / samples.std(1)[:, None]).T
    best = np.zeros(len(samples))
    for level in _LEVELS:
        excess = np.arange(n)[:, None] / n - level * x  # An interval's is a difference of two.
        one = np.maximum.accumulate(excess - np.minimum.accumulate(excess))
        two = (excess + np.maximum.accumulate(one - excess)).max(0)
        best = np.maximum(best, two - one[-1])
    return best * math.sqrt(n)


def _widest_spacing(samples: np.ndarray) -> np.ndarray:
    """The largest ratio of two adjacent spacings to the wider of the stretches beside them."""
    x = np.sort(samples)
    first = np.arange(_BESIDE, x.shape[1] - _BESIDE - 2)
    left, right = x[:, first] - x[:, first - _BESIDE], x[:, first + 2 + _BESIDE] - x[:, first + 2]
    ratios = (x[:, first + 2] - x[:, first]) / np.maximum(left, right).clip(1e-9)
    return ratios.max(1, initial=0)
