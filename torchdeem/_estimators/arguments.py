"""Check an estimator's arguments. As in scikit-learn, that happens when a fit starts."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_COUNTS = 100_000  # in a range of n_clusters


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    if not isinstance(value, (str, bool, np.bool_)) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, options))}.")
    return value


def is_default(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def whole(name: str, value: Any) -> int:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; pass a whole number of at least 1.")
    if value < 1:
        raise ValueError(f"{name} is {value}; it must be at least 1.")
    return int(value)


def number(name: str, value: Any, most: float = math.inf) -> float:
    value = _plain(value)
    wanted = "a finite number of at least 0" if most == math.inf else f"a number from 0 to {most:g}"
    if isinstance(value, bool) or not isinstance(value, Real):
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} is {value!r}; pass {wanted}, or leave it at its default.")
    if not (0 <= float(value) <= most and math.isfinite(value)):
        raise ValueError(f"{name} is {value}; it must be {wanted}.")
    return float(value)


def optional(check: Callable[..., Any], name: str, value: Any, *limits: float) -> Any:
    return None if is_default(value) else check(name, value, *limits)


def several(check: Callable[[str, Any], Any], name: str, value: Any) -> tuple[Any, ...]:
    """One value or a list of them, without repeats."""
    value = _plain(value)
    if not isinstance(value, list | tuple | range):
        return (check(name, value),)
    if not len(value):
        raise ValueError(f"{name} is empty; give at least one value to choose from.")
    return tuple(dict.fromkeys(check(f"An element of {name}", item) for item in value))


def clusters(value: Any) -> tuple[int, ...]:
    """The numbers of clusters to choose from; none for "auto"."""
    if isinstance(value, range) and len(value) > _MOST_COUNTS:
        raise ValueError(
            f"n_clusters is {value}, which would take {len(value):,} fits to compare. Give it a "
            f'step, so that it has at most {_MOST_COUNTS:,} values, or pass "auto".'
        )
    if not isinstance(value, str):
        return several(whole, "n_clusters", value)
    if value != "auto":
        raise TypeError(f'n_clusters is {value!r}; pass a whole number, a range, or "auto".')
    return ()


def batch_key(value: Any) -> str | int | None:
    if isinstance(value, bool) or not (value is None or isinstance(value, str | int)):
        raise TypeError(f"batch_key is {value!r}; pass a dict's key, a tuple's index, or None.")
    return value


def given(**values: Any) -> dict[str, Any]:
    """Only the arguments that are set, since a subclass's method may not take the others."""
    return {name: value for name, value in values.items() if value is not None}


def checked_schedule(schedule: Callable[[int], Any]) -> Callable[[int], float]:
    return lambda iteration: number(f"penalty({iteration})", schedule(iteration))


def compute_dtype(value: Any) -> torch.dtype | None:
    """Half precision is accepted, and computed in float32."""
    if value is None:
        return None
    if not isinstance(value, torch.dtype) or not value.is_floating_point:
        raise TypeError(f"dtype is {value!r}; pass torch.float32, torch.float64 or None.")
    return torch.float64 if value == torch.float64 else torch.float32


def compute_device(value: Any) -> torch.device | None:
    if value is None:
        return None
    try:
        probe = torch.empty(0, device=value)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f'device {value!r} cannot be used ({cause}). Pass "cpu", an available accelerator, or '
            "None to compute where the data is."
        ) from error
    if probe.is_meta:
        raise ValueError('device "meta" holds no values. Pass a real device, or None.')
    return probe.device


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value
