"""The axes of an array, as its file describes them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Axis:
    """A dimension such as `lat`, with its coordinates, channels or genes. Its name may be empty."""

    name: str
    labels: Sequence[Any] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)  # Such as its units.
    step: float | None = None  # The distance between its entries.

    @property
    def units(self) -> str | None:
        return self.attributes.get("units")


Axes = tuple[Axis, ...]


def names_of(axes: Axes) -> list[str]:
    return [axis.name for axis in axes]


def spaced(name: str, step: float | None, units: str) -> Axis:
    """Return an axis whose entries are `step` apart. Formats write 0 for an unknown step."""
    if step is None or not 0 < step < math.inf:
        return Axis(name)
    return Axis(name, None, {"units": units}, float(step))


def numbered(names: Iterable[str]) -> list[str]:
    """Make labels of names that may repeat: the second `rest` becomes `rest (2)`."""
    seen: Counter[str] = Counter()
    labels = []
    for name in names:
        seen[name] += 1
        labels.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return labels
