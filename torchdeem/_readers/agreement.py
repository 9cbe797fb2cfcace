"""Compare the headers of files, masks and models. No reader does this for itself.

Entries are clustered by position, so one position must mean one thing in every sample. What can be
mended without loss, such as the order of axes or channels, is mended. The rest gets a note.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import units
from .axes import Axes, Axis, names_of
from .header import Header
from .lazy import Array, mapped
from .nifti import turn
from .wording import counted, some

_AFFINE_TOLERANCE = 1e-3  # Between the entries of affines that count as equal.
_STEP_TOLERANCE = 0.01  # The share by which spacings that count as equal may differ.
_MOST_NOTES = 5


def conform(x: Array, found: Header, wanted: Header, owner: str) -> tuple[Array, Header, list[str]]:
    """Lay out `(n, ...)` samples with the header `found` like those of `owner`.

    Return the samples, their new header, and notes on what was changed and what still differs.
    """
    notes = _compare_values(found, wanted, owner)
    if found.affine is not None and wanted.affine is not None and x.ndim > 2:
        x, affine = _turned(x[:], found.affine, wanted.affine)
        notes += _compare_places(affine, wanted.affine, owner)
        found = replace(found, affine=wanted.affine)
    if found.axes and wanted.axes and len(found.axes) == len(wanted.axes):
        x, axes, remarks = _aligned(x, found.axes, wanted.axes, owner)
        notes += remarks
        found = replace(found, axes=axes)
    return x, found, notes


class Agreement:
    """Brings the files of a folder to one layout, and gathers the notes on them.

    Each fact is set by the first file that states it, and the voxel grid by the model if it has
    one. `header` holds those facts.
    """

    def __init__(self, model: Header) -> None:
        self.header = Header(affine=model.affine)
        self._standards = [("the model", self.header)]
        self._differences: dict[str, dict[str, str]] = {}  # By subject, each file's note.
        self._remarks: dict[str, dict[str, str]] = {}

    def admit(self, name: str, x: Array, found: Header, notes: Iterable[str] = ()) -> np.ndarray:
        """Return the `(n, ...)` samples of the file `name`, laid out like those before it."""
        for owner, wanted in self._standards:
            x, found, differences = conform(x, found, wanted, owner)
            for note in differences:  # Details, which vary from file to file, follow a colon.
                self._differences.setdefault(note.partition(": ")[0], {})[name] = note
        for note in notes:
            self._remarks.setdefault(note, {})[name] = note
        if news := _unstated(found, self.header):
            self._standards.append((name, Header(**news)))
            self.header = replace(self.header, **news)
        return x[:]

    @property
    def notes(self) -> list[str]:
        notes = []
        for group in (*self._differences.values(), *self._remarks.values()):
            (first, note), *others = group.items()
            if all(text == note for _, text in others):
                notes.append(f"In {some([*group], 3)}: {note}")
            else:
                notes.append(f"In {first}, and likewise in {some([*group][1:], 3)}: {note}")
        if len(notes) > _MOST_NOTES:
            rest = counted(len(notes) - _MOST_NOTES, "further note")
            notes[_MOST_NOTES:] = [f"Left out {rest}."]
        return notes


def _unstated(found: Header, known: Header) -> dict[str, Any]:
    """Return the fields of `found` that say something on which `known` is silent."""
    news = {
        field: getattr(found, field)
        for field in ("axes", "affine", "quantity", "units")
        if getattr(known, field) is None and getattr(found, field) is not None
    }
    if found.axes and known.axes and len(found.axes) == len(known.axes):
        pairs = [*zip(found.axes, known.axes, strict=True)]
        if any(_detail(new) > _detail(old) for new, old in pairs):
            news["axes"] = tuple(new if _detail(new) > _detail(old) else old for new, old in pairs)
    return news


def _detail(axis: Axis) -> int:
    return bool(axis.name) + (axis.labels is not None) + (axis.step is not None)


def _compare_values(found: Header, wanted: Header, owner: str) -> list[str]:
    notes = []
    if found.quantity and wanted.quantity and found.quantity != wanted.quantity:
        notes.append(
            f"The values are not those of {owner}: they are {found.quantity}, not "
            f"{wanted.quantity}. Check that they measure the same thing."
        )
    if units.differ(found.units, wanted.units):
        notes.append(
            f"The units differ from those of {owner}: they are {found.units}, not {wanted.units}. "
            "The values were taken as they stand, so convert them to one unit first."
        )
    return notes


def _turned(x: np.ndarray, affine: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flip and order the axes of each volume like those of `target`."""
    volumes = x[..., None] if x.ndim == 3 else x  # A picture is a volume of one slice.
    turned, affine = turn(np.moveaxis(volumes, 0, -1), affine, target)
    turned = np.moveaxis(turned, -1, 0)
    return turned[..., 0] if x.ndim == 3 and turned.shape[3] == 1 else turned, affine


def _compare_places(affine: np.ndarray, target: np.ndarray, owner: str) -> list[str]:
    def spell(matrix: np.ndarray) -> str:
        rows = (" ".join(f"{value:.7g}" for value in row) for row in matrix[:3].round(4) + 0.0)
        return f"[{'; '.join(rows)}]"

    if np.allclose(affine, target, atol=_AFFINE_TOLERANCE):
        return []
    return [
        f"The affine differs from that of {owner}: it is {spell(affine)}, not {spell(target)}. "
        "Volumes are compared voxel by voxel, so register them to one space first."
    ]


def _aligned(x: Array, found: Axes, wanted: Axes, owner: str) -> tuple[Array, Axes, list[str]]:
    """Order the axes by their names, and the entries along each by their labels."""
    if found == wanted:
        return x, found, []
    order, notes = _order(names_of(found), names_of(wanted), owner)
    axes, picks = [found[i] for i in order], {}
    for index, (have, want) in enumerate(zip(axes, wanted, strict=True)):
        places, remarks = _places(have, want, owner)
        notes += remarks + _compare_spacing(have, want, owner)
        if places is not None:
            picks[index + 1] = places
            axes[index] = replace(have, labels=want.labels)

    def lay_out(rows: np.ndarray) -> np.ndarray:
        rows = rows.transpose(0, *(axis + 1 for axis in order))
        for axis, places in picks.items():
            rows = rows.take(places, axis)
        return rows

    return (mapped(x, lay_out) if picks or order != sorted(order) else x), tuple(axes), notes


def _order(names: list[str], wanted: list[str], owner: str) -> tuple[list[int], list[str]]:
    """Return where each of the `wanted` axes is among `names`."""
    as_stored = [*range(len(names))]
    if names == wanted or len({*names}) < len(names):
        return as_stored, []
    if {*names} == {*wanted}:
        note = f"Put the axes {', '.join(names)} in the order of {owner}."
        return [names.index(name) for name in wanted], [note]
    if all(have == want or not (have and want) for have, want in zip(names, wanted, strict=True)):
        return as_stored, []
    own, theirs = (", ".join(name or "?" for name in each) for each in (names, wanted))
    note = f"The axes are {own}, but those of {owner} are {theirs}. They were taken in order."
    return as_stored, [note]


def _places(have: Axis, want: Axis, owner: str) -> tuple[list[int] | None, list[str]]:
    """Return where each label of `want` lies along `have`, or `None` to leave the entries."""
    if have.labels is None or want.labels is None:
        return None, []
    own, needed = _snapped(have.labels, want.labels), list(want.labels)
    if own == needed:
        return None, []
    places = {label: place for place, label in enumerate(own)}
    lacking = [label for label in needed if label not in places]
    if not lacking and len(places) == len(own):
        note = f"Took the entries along {have.name} as {owner} has them, by their labels."
        return [places[label] for label in needed], [note]
    lack = f": they lack {some(lacking, 3)}" if lacking else ""
    return None, [
        f"The labels along {have.name} differ from those of {owner}{lack}. Entries are "
        "compared by position, so bring both to one layout first."
    ]


def _snapped(labels: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
    """Move coordinates onto those that they equal but for rounding, as in single precision."""
    if isinstance(labels[0], str) or isinstance(wanted[0], str):
        return list(labels)
    grid = np.unique(wanted)
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, labels)]
    step = np.diff(grid).min() if len(grid) > 1 else abs(grid[0]) / 1e4
    close = np.abs(nearest - labels) <= step / 100
    return np.where(close, nearest, labels).tolist()


def _compare_spacing(have: Axis, want: Axis, owner: str) -> list[str]:
    if have.step and want.step:
        if math.isclose(have.step, want.step, rel_tol=_STEP_TOLERANCE):
            return []
        own, theirs = (f"{axis.step:g} {axis.units}".strip() for axis in (have, want))
        return [
            f"The spacing differs from that of {owner}: along {have.name} it is {own}, not "
            f"{theirs}. Entries are compared by position, so resample to one spacing first."
        ]
    if have.labels is not None and want.labels is not None and units.differ(have.units, want.units):
        return [
            f"The coordinates are in other units than those of {owner}: {have.name} is in "
            f"{have.units}, not {want.units}. Bring both to one layout first."
        ]
    return []
