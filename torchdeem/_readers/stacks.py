"""A folder in which each file holds one sample: an array, a table, or a map."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from .axes import Axes, Axis, align
from .folders import naming
from .records import ReadOptions, Samples
from .wording import counted, dimensions, some

Reader = Callable[[Path, ReadOptions], Samples]
_MOST_NOTES = 5


def stack(read: Reader, files: Mapping[str, Path], options: ReadOptions) -> Samples:
    """Read each file whole, and lay it out like the first."""
    # A flag or a model that shapes the samples says nothing about the rows of one file.
    options = replace(options, whole=True, shape=None, model_shape=None, model_columns=None)
    remarks: dict[str, list[str]] = {}
    for index, (name, file) in enumerate(files.items()):
        with naming(name):
            found = read(file, options)
            values, axes = _squeezed(found)
        notes = [*found.notes]
        if index == 0:
            first, first_name, first_axes = found, name, axes
            x = np.empty((len(files), *values.shape), np.result_type(values.dtype, np.float32))
        elif axes and first_axes:
            lined_up, more = align(values[None], axes, first_axes, first_name)
            values, notes = lined_up[:][0], notes + more
        if values.shape != x.shape[1:]:
            raise ValueError(
                f"{name} has shape {dimensions(values.shape)}, but {first_name} has "
                f"{dimensions(x.shape[1:])}. Give all one shape, or choose some with --files."
            )
        x = x.astype(np.result_type(x.dtype, values.dtype), copy=False)
        x[index] = values
        for note in notes:
            remarks.setdefault(note, []).append(name)
    notes = [f"In {some(names, 3)}: {note}" for note, names in remarks.items()]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"Left out {counted(len(notes) - _MOST_NOTES, 'further note')}."]
    axes = first_axes and (Axis("files"), *first_axes)
    return Samples(x, list(files), notes, axes=axes, maps=first.maps)


def _squeezed(found: Samples) -> tuple[np.ndarray, Axes | None]:
    """Return a file's values and axes. A vector that was saved as a row or a column is one."""
    values, axes = found.x[:] if found.x.ndim else found.x.reshape(1)[:], found.axes
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {values.dtype}, but real numbers are needed.")
    if axes is None and found.place is not None and values.ndim == 2:  # A table.
        axes = Axis("rows", found.ids), Axis("columns", found.columns)
    kept = [i for i, size in enumerate(values.shape) if size != 1] or [values.ndim - 1]
    return values.reshape([values.shape[i] for i in kept]), axes and tuple(axes[i] for i in kept)
