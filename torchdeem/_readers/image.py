"""One image whose places are the samples, as `(*places, channels)`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from .._extras import require
from .axes import Axis
from .formats import blamed, check_options, format_of_file, with_mask
from .header import Header
from .lazy import Array
from .records import MapFormat, ReadOptions, Samples
from .wording import dimensions

_SPATIAL = {"x", "y", "z", "lat", "latitude", "lon", "longitude"}


@dataclass(frozen=True, eq=False)
class Image:
    """A picture, cube or scan. A grey one has a single channel."""

    x: Array  # (*places, channels); may be a memory map, or be read slice by slice
    header: Header  # Its axes, if it has any, are those of `x`.
    notes: list[str]
    maps: MapFormat | None  # `None` if its format holds no maps.
    nifti: object = None  # The image whose voxel grid the places lie on.

    def save_map(self, values: np.ndarray, path: Path) -> None:
        """Write a value for each place in the image's format and geometry, as `maps.suffix`."""
        if self.maps is None:
            raise ValueError("The image's format holds no maps.")
        self._save(self.maps, values, path)

    def map_formats(self, is_tiff: bool) -> list[MapFormat]:
        """List the files of a map: in the image's format if that holds maps, or else for NumPy."""
        main = self.maps or (_PLAIN_TIFF if is_tiff else _NUMPY)
        return [main, *([main.beside] if main.beside else [])]

    def map_writer(self, kind: MapFormat, values: np.ndarray) -> Callable[[Path], None]:
        """Return what writes a value for each place as one of the `map_formats`."""
        return partial(self._save, kind, values)

    def _save(self, kind: MapFormat, values: np.ndarray, path: Path) -> None:
        # The writers lay a map out like one sample, so the map itself serves as that sample.
        header = replace(self.header, axes=self.header.axes and self.header.axes[:-1])
        values = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
        kind.save(values, Samples(values[None], header=header), path)


def _save_tiff(values: np.ndarray, samples: Samples, path: Path) -> None:
    require("tifffile", "Writing TIFF").imwrite(path, values, photometric="minisblack")


_PLAIN_TIFF = MapFormat(".tif", _save_tiff)
_NUMPY = MapFormat(".npy", lambda values, samples, path: np.save(path, values))


def read_image(path: Path, options: ReadOptions) -> Image:
    """Return the one image in a file of any format, with its header."""
    kind = format_of_file(path)
    check_options(path, kind, options)
    with blamed(path, kind.name):
        found = kind.read(path, replace(options, whole=True, is_image=True))
        x, axes = found.x, found.axes
        if x.dtype.kind not in "biuf" or x.ndim < 2 or 0 in x.shape:
            raise ValueError(
                f"it holds {dimensions(x.shape) or 1} values of type {x.dtype}, but an image needs "
                "real numbers along two axes or more."
            )
        if found.ids is not None and found.header.pixel_types:  # A picture is a batch of one.
            x, axes = x[:][0], axes and axes[1:]
        places = _places(x, axes, found)
        others = [axis for axis in range(x.ndim) if axis not in places]
        x = x.transpose([*places, *others])
        if len(others) != 1:
            x = x[:].reshape(*x.shape[: len(places)], math.prod(x.shape[len(places) :]))
        if axes:
            channels = axes[others[0]] if len(others) == 1 else Axis("channel")
            axes = (*(axes[axis] for axis in places), channels)
    return Image(x, replace(found.header, axes=axes), [*found.notes], found.maps, found.nifti)


def read_places(path: Path, image: Image) -> tuple[np.ndarray, list[str]]:
    """Return the places of `image` that the mask in a file marks, and any notes on that file."""
    header = replace(image.header, axes=image.header.axes and image.header.axes[:-1])
    places = Samples(np.empty((0, *image.x.shape[:-1])), header=header)
    found = with_mask(places, path, folded=False)
    assert found.mask is not None
    return found.mask, [*found.notes]


def _places(x: Array, axes: tuple[Axis, ...] | None, found: Samples) -> list[int]:
    """Return the axes that run through space. Unless the header tells, only the last does not."""
    named = [index for index, axis in enumerate(axes or ()) if axis.name.casefold() in _SPATIAL]
    if len(named) > 1:
        return named
    if found.affine is not None:
        return [*range(min(x.ndim, 3))]
    return [*range(max(x.ndim - 1, 2))]
