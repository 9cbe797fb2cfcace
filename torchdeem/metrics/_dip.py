"""Hartigan's dip test: whether a sample of numbers has more than one mode."""

import math
from functools import cache

import numpy as np

_LEVELS = np.geomspace(0.02, 1, 20)  # densities at which mass counts, for a standard deviation of 1
_DRAWS, _LARGEST = 999, 512  # samples from the null, and their size, beyond which it hardly changes


def dip_p_value(values: np.ndarray) -> float:
    """Against the uniform law, which has the largest dip of all laws with one mode."""
    n = len(values)
    if n < 8 or not values.std() > 0:
        return 1.0
    size = min(_LARGEST, math.ceil(2 ** (math.ceil(2 * math.log2(n)) / 2)))
    beyond = _null(size) >= _excess_mass(values[None])[0] * math.sqrt(n)
    return (1 + int(beyond.sum())) / (1 + _DRAWS)


@cache
def _null(n: int) -> np.ndarray:
    return _excess_mass(np.random.default_rng(0).random((_DRAWS, n))) * math.sqrt(n)


def _excess_mass(samples: np.ndarray) -> np.ndarray:
    """How much more mass two intervals hold above some density than one does: twice the dip.

    This is Müller and Sawitzki's form of the statistic, for each row of `samples`.
    """
    n = samples.shape[1]
    x = np.sort((samples - samples.mean(1)[:, None]) / samples.std(1)[:, None]).T
    best = np.zeros(len(samples))
    for level in _LEVELS:
        mass = (
            np.arange(n)[:, None] / n - level * x
        )  # From one value to another, it differs by this.
        one = np.maximum.accumulate(mass - np.minimum.accumulate(mass))
        two = (mass + np.maximum.accumulate(one - mass)).max(0)
        best = np.maximum(best, two - one[-1])
    return best
