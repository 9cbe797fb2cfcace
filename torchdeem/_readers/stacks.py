"""Join the files of a folder, of which each holds one sample or a stack of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .agreement import Agreement
from .axes import Axis
from .folders import naming
from .header import Header
from .records import ReadOptions, Samples
from .wording import counted, dimensions

Reader = Callable[[Any, ReadOptions], Samples]  # Takes a path, or the files of a DICOM series.


def stack(read: Reader, files: Mapping[str, Any], options: ReadOptions) -> Samples:
    """Read each file whole, and lay it out like the first."""
    options = _for_one_file(options)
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


def concatenate(read: Reader, files: Mapping[str, Any], options: ReadOptions, ndim: int) -> Samples:
    """Join stacks of any lengths, whose samples have `ndim` axes.

    The ids are spelled as RELION does, so `000001@a.mrcs` is the first sample of `a.mrcs`.
    """
    agreement = Agreement(options.model_header)
    parts: list[np.ndarray] = []
    ids: list[str] = []
    for name, file in files.items():
        with naming(name):
            found = read(file, _for_one_file(options))
        values = np.array(found.x[:], ndmin=ndim + 1)  # A copy, so that its file can be closed.
        header = replace(found.header, axes=found.axes and found.axes[1 - values.ndim :])
        values = agreement.admit(name, values, header, found.notes)
        if not parts:
            maps, first_name = found.maps, name
        elif values.shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{name} holds samples of shape {dimensions(values.shape[1:])}, but {first_name} "
                f"of {dimensions(parts[0].shape[1:])}. Give all one shape, or choose with --files."
            )
        parts.append(values)
        ids += [f"{number:06}@{name}" for number in range(1, len(values) + 1)]
    notes = [f"Joined {counted(len(parts), 'stack')} of samples.", *agreement.notes]
    header = with_sample_axis(agreement.header, "files")
    return Samples(np.concatenate(parts), ids, notes, header=header, maps=maps)


def _for_one_file(options: ReadOptions) -> ReadOptions:
    """A flag or a model that shapes the samples says nothing about the rows of one file."""
    return replace(options, whole=True, shape=None, model_shape=None, model_columns=None)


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
