"""Volumes of any format, once they are nibabel images: a 4-D file, or one in each file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._data.arrays import MAX_MODE_SIZE
from .header import Header
from .records import MapFormat, ReadOptions, Samples
from .wording import dimensions


@dataclass(frozen=True)
class Volumes:
    """The reader for one format. An image's `extra` may give its `quantity` and `units`."""

    load: Callable[[Any], Any]  # From a file, or the files of a series, to an image.
    suffix: str  # Of its maps.
    save: Callable[[np.ndarray, Any, Path], None]  # (x, y, z, ...) values in an image's space.

    def read(self, path: Path, options: ReadOptions) -> Samples:
        """Read volumes with their scaling applied. The fourth axis counts them."""
        image = self.load(path)
        if options.is_image:
            maps = self._maps(image)
            return Samples(_voxels(image), header=_header(image), nifti=image, maps=maps)
        if options.whole:
            return self._one(image)
        if options.sample_axis not in (None, 3, -1) or (options.sample_axis and image.ndim != 4):
            return Samples(_voxels(image))  # Slices or time courses, which lie on no voxel grid.
        if image.ndim <= 3 and options.model_shape is None:
            raise ValueError(
                f"it is a single volume of {dimensions(image.shape)}. Pass a 4-D file or a folder "
                "of volumes, or cluster its slices with --sample-axis 2."
            )
        ids, maps = [path.name] if image.ndim <= 3 else None, self._maps(image)
        if _is_overlay(image):
            x = _voxels(image)
            return Samples(x if options.sample_axis else x.reshape(len(x), -1).T, ids, maps=maps)
        x = _voxels(image)
        if ids or options.sample_axis is None:
            x = x[None] if ids else np.moveaxis(x, 3, 0)
        return Samples(x, ids, header=_header(image), nifti=image, maps=maps)

    def _one(self, image: Any) -> Samples:
        """Return the values of an image that must hold one volume."""
        if math.prod(image.shape[3:]) > 1:
            raise ValueError(
                f"it has shape {dimensions(image.shape)}, but must be one volume. Move it "
                "away, or pass that file alone as the data."
            )
        volume, maps = _voxels(image).reshape(image.shape[:3]), self._maps(image)
        if _is_overlay(image):
            return Samples(volume, maps=maps)
        return Samples(volume, header=_header(image), nifti=image, maps=maps)

    def _maps(self, grid: Any) -> MapFormat:
        def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
            stacked = maps.ndim == samples.x.ndim
            volumes = np.moveaxis(maps, 0, -1) if stacked else maps
            if _is_overlay(grid):
                volumes = volumes.reshape(len(volumes), 1, 1, *([-1] if stacked else []))
            self.save(volumes, grid, path)

        return MapFormat(self.suffix, save)


def _header(image: Any) -> Header:
    quantity, units = image.extra.get("quantity"), image.extra.get("units")
    return Header(affine=image.affine, quantity=quantity, units=units)


def _is_overlay(image: Any) -> bool:
    """Tell whether the voxels are a surface's vertices, for which the affine means nothing.

    A short row of voxels in a NIfTI file has always been a volume, and stays one.
    """
    from nibabel import AnalyzeImage

    long = image.shape[0] > MAX_MODE_SIZE or not isinstance(image, AnalyzeImage)
    return long and tuple(image.shape[1:3]) == (1, 1)


def _voxels(image: Any) -> np.ndarray:
    """Return the values: mapped into memory if the file is neither compressed nor scaled."""
    stored = image.dataobj
    if stored.dtype.kind not in "biuf":
        raise ValueError(f"it holds voxels of type {stored.dtype}, but real numbers are needed.")
    if (getattr(stored, "slope", 1), getattr(stored, "inter", 0)) == (1, 0):
        return np.asanyarray(stored)
    return np.asarray(stored, dtype=np.result_type(stored.dtype, np.float32))
