"""Line samples up by the names and coordinates of their axes, where a file gives those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .lazy import Array, mapped
from .wording import some


@dataclass(frozen=True)
class Axis:
    """A dimension such as `lat`, with its coordinates, channels or genes."""

    name: str
    labels: Sequence[Any] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)  # Such as its units.


Axes = tuple[Axis, ...]


def names_of(axes: Axes) -> list[str]:
    return [axis.name for axis in axes]


def align(x: Array, found: Axes, wanted: Axes, owner: str) -> tuple[Array, list[str]]:
    """Lay out `(n, ...)` samples with the axes `found` like those of `owner`, and say how."""
    if len(found) != len(wanted) or found == wanted:
        return x, []
    notes, order, names = [], [*range(len(found))], names_of(found)
    if names != names_of(wanted) and len({*names}) == len(names):
        if {*names} == {*names_of(wanted)}:
            order = [names.index(axis.name) for axis in wanted]
            notes.append(f"Put the axes {', '.join(names)} in the order of {owner}.")
        elif all(names) and all(names_of(wanted)):
            notes.append(
                f"The axes are {', '.join(names)}, but those of {owner} are "
                f"{', '.join(names_of(wanted))}. They were taken in order."
            )
    picks = {}
    for mode, (have, want) in enumerate(zip((found[i] for i in order), wanted, strict=True), 1):
        if have.labels is None or want.labels is None:
            continue
        own, needed = _snapped(have.labels, want.labels), list(want.labels)
        if own == needed:
            continue
        places = {label: place for place, label in enumerate(own)}
        lacking = [label for label in needed if label not in places]
        if not lacking and len(places) == len(own):
            picks[mode] = [places[label] for label in needed]
            notes.append(
                f"Took the entries along {have.name} as {owner} has them, by their labels."
            )
        else:
            lack = f", lacking {some(lacking, 3)}" if lacking else ""
            notes.append(
                f"The labels along {have.name} differ from those of {owner}{lack}. Entries are "
                "compared by position, so bring both to one layout first."
            )

    def lay_out(rows: np.ndarray) -> np.ndarray:
        rows = rows.transpose(0, *(axis + 1 for axis in order))
        for mode, places in picks.items():
            rows = rows.take(places, mode)
        return rows

    return (mapped(x, lay_out) if picks or order != sorted(order) else x), notes


def _snapped(labels: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
    """Move coordinates onto those that they equal but for rounding, as in single precision."""
    if isinstance(labels[0], str) or isinstance(wanted[0], str):
        return list(labels)
    grid = np.unique(wanted)
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, labels)]
    step = np.diff(grid).min() if len(grid) > 1 else abs(grid[0]) / 1e4
    close = np.abs(nearest - labels) <= step / 100
    return np.where(close, nearest, labels).tolist()
