"""Volumes of any format, once they are nibabel images: a 4-D file, or one in each file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._data.arrays import MAX_MODE_SIZE
from .folders import naming
from .nifti import displacement, turn
from .records import MapFormat, ReadOptions, Samples
from .wording import dimensions


@dataclass(frozen=True)
class Volumes:
    """The readers for one format."""

    load: Callable[[Any], Any]  # From a file, or the files of a series, to an image.
    suffix: str  # Of its maps.
    save: Callable[[np.ndarray, Any, Path], None]  # (x, y, z, ...) values in an image's space.

    def read(self, path: Path, options: ReadOptions) -> Samples:
        """Read volumes with their scaling applied. The fourth axis counts them."""
        if options.whole:
            image, volume = self._one(path.name, path)
            return Samples(volume, affine=None if _is_overlay(image) else image.affine)
        image = self.load(path)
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
        target = image.affine if options.model_affine is None else options.model_affine
        x, affine = turn(_voxels(image), image.affine, target)
        notes = displacement({path.name: affine}, target, "the model")
        if ids or options.sample_axis is None:
            x = x[None] if ids else np.moveaxis(x, 3, 0)
        return Samples(x, ids, notes, nifti=image, affine=target, maps=maps)

    def stack(self, files: Mapping[str, Any], options: ReadOptions) -> Samples:
        """Read one volume from each file, turned like the first or like the model's."""
        first = next(iter(files))
        grid, volume = self._one(first, files[first])
        flat = _is_overlay(grid)
        target = grid.affine if options.model_affine is None else options.model_affine
        shape = volume.shape if flat else turn(volume, grid.affine, target)[0].shape
        x = np.empty((len(files), *shape), np.result_type(volume.dtype, np.float32))
        affines = {}
        for index, (name, file) in enumerate(files.items()):
            image, volume = self._one(name, file)
            if not flat:
                volume, affines[name] = turn(volume, image.affine, target)
            if volume.shape != shape:
                raise ValueError(
                    f"{name} has {dimensions(volume.shape)} voxels, but {first} has "
                    f"{dimensions(shape)}. Resample all volumes to one grid."
                )
            x[index] = volume
        if flat:
            return Samples(x.reshape(len(x), -1), list(files), maps=self._maps(grid))
        notes = displacement(
            affines, target, first if options.model_affine is None else "the model"
        )
        return Samples(x, list(files), notes, nifti=grid, affine=target, maps=self._maps(grid))

    def _one(self, name: str, file: Any) -> tuple[Any, np.ndarray]:
        """Return the image in a file of one volume, and its values."""
        with naming(name):
            image = self.load(file)
            if math.prod(image.shape[3:]) > 1:
                raise ValueError(
                    f"it has shape {dimensions(image.shape)}, but must be one volume. Move it "
                    "away, or pass that file alone as the data."
                )
            return image, _voxels(image).reshape(image.shape[:3])

    def _maps(self, grid: Any) -> MapFormat:
        def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
            stacked = maps.ndim == samples.x.ndim
            volumes = np.moveaxis(maps, 0, -1) if stacked else maps
            if _is_overlay(grid):
                volumes = volumes.reshape(len(volumes), 1, 1, *([-1] if stacked else []))
            self.save(volumes, grid, path)

        return MapFormat(self.suffix, save)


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
