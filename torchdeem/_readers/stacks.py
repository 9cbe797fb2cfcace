"""A folder in which each file holds one sample: an array, a table, a map or a volume."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .agreement import Agreement
from .axes import Axis
from .folders import naming
from .header import Header
from .records import ReadOptions, Samples
from .wording import dimensions

Reader = Callable[[Any, ReadOptions], Samples]  # Takes a path, or the files of a DICOM series.


def stack(read: Reader, files: Mapping[str, Any], options: ReadOptions) -> Samples:
    """Read each file whole, and lay it out like the first."""
    # A flag or a model that shapes the samples says nothing about the rows of one file.
    options = replace(options, whole=True, shape=None, model_shape=None, model_columns=None)
    agreement = Agreement(options.model_header)
    for index, (name, file) in enumerate(files.items()):
        with naming(name):
            found = read(file, options)
            values, header = _squeezed(found)
        values = agreement.admit(name, values[None], header, found.notes)[0]
        if index == 0:
            first, first_name = found, name
            x = np.empty((len(files), *values.shape), np.result_type(values.dtype, np.float32))
        if values.shape != x.shape[1:] and header.affine is not None:
            raise ValueError(
                f"{name} has {dimensions(values.shape)} voxels, but {first_name} has "
                f"{dimensions(x.shape[1:])}. Resample all volumes to one grid."
            )
        if values.shape != x.shape[1:]:
            raise ValueError(
                f"{name} has shape {dimensions(values.shape)}, but {first_name} has "
                f"{dimensions(x.shape[1:])}. Give all one shape, or choose some with --files."
            )
        x = x.astype(np.result_type(x.dtype, values.dtype), copy=False)
        x[index] = values
    header = with_sample_axis(agreement.header, "files")
    return Samples(
        x, list(files), agreement.notes, header=header, nifti=first.nifti, maps=first.maps
    )


def with_sample_axis(header: Header, name: str) -> Header:
    """Return the header of `(n, ...)` samples, given that of one."""
    return replace(header, axes=header.axes and (Axis(name), *header.axes))


def _squeezed(found: Samples) -> tuple[np.ndarray, Header]:
    """Return a file's values and header. A vector that was saved as a row or a column is one."""
    values, axes = found.x[:] if found.x.ndim else found.x.reshape(1)[:], found.axes
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {values.dtype}, but real numbers are needed.")
    if found.affine is not None:  # An affine places all three axes, whatever their sizes.
        return values, found.header
    if axes is None and found.place is not None and values.ndim == 2:  # A table.
        axes = Axis("rows", found.ids), Axis("columns", found.columns)
    kept = [i for i, size in enumerate(values.shape) if size != 1] or [values.ndim - 1]
    header = replace(found.header, axes=axes and tuple(axes[i] for i in kept))
    return values.reshape([values.shape[i] for i in kept]), header
