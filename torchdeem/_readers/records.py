"""What every reader is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .axes import Axes
from .header import Header
from .lazy import Array
from .wording import counted, dimensions

# The way in which files are read. A model gets its input as it was read for its fit.
# 2 added all pages of a TIFF, columns of lists, and HDF5's packing and fill values.
# 3 added valid ranges, default fills, a GeoTIFF's nodata, and one scale for mixed pictures.
# 4 added TIFF's axes, series, scales and sets of files, DICOM's frames, doses and directions,
#   MRC's unsigned bytes, and the names of conditions, maps and observations.
VERSION = 4


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. A field is named after its flag; `None` leaves it to the reader."""

    key: str | None = None
    sample_axis: int | None = None
    shape: tuple[int, ...] | None = None
    resize: tuple[int, int] | None = None  # (height, width)
    picture_size: tuple[int, int] | None = None  # The same by default, if the files are pictures.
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
    is_image: bool = False  # Whether a whole file may have channels beside a volume's three axes.
    model_shape: tuple[int, ...] | None = None  # One sample's shape, where a model fixes it.
    model_columns: tuple[str, ...] | None = None  # The columns that it was fitted to.
    model_header: Header = field(default_factory=Header)  # That of its samples.
    model_mask: np.ndarray | None = None
    model_mask_file: Path | None = None  # Where its mask would lie in the folder.
    model_files: str | None = None
    model_format: str | None = None  # The name of the format that it was fitted to.
    model_flags: Mapping[str, Any] = field(default_factory=dict)  # Those given to its fit.
    version: int = VERSION

    @property
    def skip(self) -> list[Path]:
        """The files that are no samples, even if they lie in their folder."""
        return [file for file in (self.mask, self.participants, self.model_mask_file) if file]


@dataclass(frozen=True)
class MapFormat:
    """How values of one sample's shape go back into the format and geometry of the input."""

    suffix: str
    save: Callable[[np.ndarray, "Samples", Path], None]  # Takes one map, or a stack of them.
    beside: "MapFormat | None" = None  # A second file, where the header has one of its own.


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples in input order."""

    x: Array  # (n, p1, ..., pM); may be a memory map
    ids: Sequence[str] | None = None
    notes: Sequence[str] = ()  # Whatever the reader skipped or assumed.
    columns: Sequence[str] | None = None  # A table's feature names, if they are distinct.
    nifti: Any = None  # The image whose voxel grid the samples lie on.
    mask: np.ndarray | None = None  # (p1, ..., pM), true for the entries that count
    place: Callable[[int, int], str] | None = None  # Where a sample's entry stands in a table.
    # It has an axis for each one of `x` as it is read; once arranged, for each one of a sample.
    header: Header = field(default_factory=Header)
    maps: MapFormat | None = None
    format: str | None = None  # Its name.

    @property
    def axes(self) -> Axes | None:
        return self.header.axes

    @property
    def affine(self) -> np.ndarray | None:
        """That of the volumes as they were read, even if they have been folded since."""
        return self.header.affine

    @property
    def size(self) -> str:
        return f"{counted(len(self.x), 'sample')} of shape {dimensions(self.x.shape[1:])}"

    def id_of(self, index: int) -> str:
        """Return the user's id for a sample, or its position where the input has no ids."""
        return str(index) if self.ids is None else self.ids[index]
