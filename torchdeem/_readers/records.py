"""What every reader is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .axes import Axes
from .lazy import Array
from .wording import counted, dimensions


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. A field is named after its flag; `None` leaves it to the reader."""

    key: str | None = None
    sample_axis: int | None = None
    shape: tuple[int, ...] | None = None
    resize: tuple[int, int] | None = None  # (height, width)
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    id_column: str | None = None
    drop: tuple[str, ...] | None = None
    files: str | None = None
    mask: Path | None = None
    participants: Path | None = None
    allow_missing: bool = False
    whole: bool = False  # Whether the file is one sample or a mask, and not a set of samples.
    model_shape: tuple[int, ...] | None = None  # One sample's shape, where a model fixes it.
    model_columns: tuple[str, ...] | None = None  # The columns that it was fitted to.
    model_affine: np.ndarray | None = None  # The voxel grid that it was fitted on.
    model_mask: np.ndarray | None = None
    model_mask_file: Path | None = None  # Where its mask would lie in the folder.
    model_files: str | None = None
    model_axes: Axes | None = None
    model_pixel_types: tuple[str, ...] | None = None
    # A model expects its input to be read as it was for the fit, by whichever version that was.
    version_1: bool = False
    version_2: bool = False

    @property
    def is_current(self) -> bool:
        return not (self.version_1 or self.version_2)

    @property
    def skip(self) -> list[Path]:
        """The files that are no samples, even if they lie in their folder."""
        return [file for file in (self.mask, self.participants, self.model_mask_file) if file]


@dataclass(frozen=True)
class MapFormat:
    """How values of one sample's shape go back into the format and geometry of the input."""

    suffix: str
    save: Callable[[np.ndarray, "Samples", Path], None]  # Takes one map, or a stack of them.


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples in input order."""

    x: Array  # (n, p1, ..., pM); may be a memory map
    ids: Sequence[str] | None = None
    notes: Sequence[str] = ()  # Whatever the reader skipped or assumed.
    columns: Sequence[str] | None = None  # A table's feature names, if they are distinct.
    nifti: Any = None  # The image whose voxel grid the samples lie on.
    affine: np.ndarray | None = None  # That of the volumes as they were read, even if folded.
    mask: np.ndarray | None = None  # (p1, ..., pM), true for the entries that count
    place: Callable[[int, int], str] | None = None  # Where a sample's entry stands in a table.
    axes: Axes | None = None  # One for each axis of `x` as it is read; once arranged, of a sample.
    maps: MapFormat | None = None
    pixel_types: Sequence[str] | None = None  # Those of pictures, which decide their scale.

    @property
    def size(self) -> str:
        return f"{counted(len(self.x), 'sample')} of shape {dimensions(self.x.shape[1:])}"

    def id_of(self, index: int) -> str:
        """Return the user's id for a sample, or its position where the input has no ids."""
        return str(index) if self.ids is None else self.ids[index]
