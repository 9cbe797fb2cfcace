"""Checks of the modules' plain arguments."""

import math
from numbers import Integral, Real


def count(name: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at `least` so much."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number of at least {least}.")
    return int(value)


def share(name: str, value: float) -> float:
    """Return `value` if it is a number from 0 to 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}; pass a number from 0 to 1.")
    if not 0 <= value <= 1:
        raise ValueError(f"{name} is {value}; it must be from 0 to 1.")
    return float(value)


def positive(name: str, value: float) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:
        raise ValueError(f"{name} is {value!r}; pass a finite number above 0.")
    return float(value)
