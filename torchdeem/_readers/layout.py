"""Bring an array into the layout `(n, p1, ..., pM)`."""

import math
from dataclasses import replace

from .._data.arrays import MAX_MODE_SIZE
from .agreement import conform
from .axes import Axes, Axis, names_of
from .lazy import Array
from .records import ReadOptions, Samples
from .wording import dimensions

_WITHIN_A_SAMPLE = {  # Names of axes that seldom count samples.
    *("channel", "band", "wavelength", "x", "y", "lat", "latitude", "lon", "longitude"),
    *("lev", "level", "plev", "depth"),
}


def arrange(samples: Samples, options: ReadOptions) -> Samples:
    """Put the sample axis first, fold each sample, and match the model's shape if there is one."""
    x, notes = samples.x, [*samples.notes]
    if x.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {x.dtype}, but real numbers are needed.")
    if 0 in x.shape:
        raise ValueError(f"the array is empty: its shape is {dimensions(x.shape)}.")
    axis, axes, fitted = options.sample_axis, samples.axes, options.model_header
    if axis is None and axes and fitted.axes:
        if sorted(names_of(axes)) == sorted(names_of(fitted.axes)):  # A lone sample.
            x, axes = x[:][None], (Axis("files"), *axes)
        axis = _axis_of_samples(axes, fitted.axes)
    if axis is None and axes and len(axes) > 2 and axes[0].name.casefold() in _WITHIN_A_SAMPLE:
        notes.append(
            f"Took each {axes[0].name} as a sample, because that is the first of the axes "
            f"{', '.join(names_of(axes))}. Choose with --sample-axis, or pass a folder of files."
        )
    if axis is not None:
        x = _samples_first(x, axis)
    if axes:
        axes = tuple(each for i, each in enumerate(axes) if i != (axis or 0) % len(axes))
    if x.ndim > 2 and math.prod(x.shape[1:]) == (longest := max(x.shape[1:])) > MAX_MODE_SIZE:
        axes = axes and (axes[x.shape[1:].index(longest)],)
        x = x.reshape(len(x), longest)  # Only a vector may be this long.
    x, header, remarks = conform(x, replace(samples.header, axes=axes), fitted, "the model")
    notes += remarks
    as_read = x.shape[1:]
    if options.shape is not None and x.ndim > 0:
        x = _fold(x, options.shape)
    if options.model_shape is not None and x.shape[1:] != options.model_shape:
        scans = samples.affine is not None and x.ndim - 1 == len(options.model_shape) == 3
        if scans and fitted.affine is not None:
            raise ValueError(
                f"its volumes have {dimensions(x.shape[1:])} voxels, but the model was fitted to "
                f"{dimensions(options.model_shape)}. Resample them to the grid of its means."
            )
        axis_is_open = samples.ids is None and axis is None and x is samples.x
        x = _match(x, options.model_shape, axis_is_open and options.shape is None)
    if x.ndim < 2:
        raise ValueError(
            "it holds a single list of numbers, but clustering needs an array of shape "
            "(samples, ...). If each number is a sample, pass --shape 1."
        )
    grid = samples.nifti
    on_grid = grid is not None and x.shape[1:] == grid.shape[:3]
    kept = x.shape[1:] == as_read and (grid is None or on_grid)
    return replace(
        samples,
        x=x,
        notes=notes,
        nifti=grid if on_grid else None,
        header=header,
        maps=samples.maps if kept else None,
    )


def _axis_of_samples(axes: Axes, fitted: Axes) -> int | None:
    """Return the one axis whose name the model does not know."""
    others = [i for i, axis in enumerate(axes) if axis.name not in names_of(fitted)]
    return others[0] if len(others) == 1 and len(axes) == len(fitted) + 1 else None


def _samples_first(x: Array, axis: int) -> Array:
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(
            f"--sample-axis {axis} is outside an array of shape {dimensions(x.shape)}. "
            "Axes count from 0, and -1 is the last."
        )
    return x.transpose(sorted(range(x.ndim), key=lambda other: other != axis % x.ndim))


def _fold(x: Array, shape: tuple[int, ...]) -> Array:
    size = math.prod(x.shape[1:])
    if size != math.prod(shape):
        raise ValueError(
            f"--shape {','.join(map(str, shape))} needs {math.prod(shape)} values in each sample, "
            f"but each has {size}. Give sizes with that product, or --drop a table's extra columns."
        )
    return x.reshape(len(x), *shape)


def _match(x: Array, shape: tuple[int, ...], axis_is_open: bool) -> Array:
    """Return `x` as samples of the model's `shape`, where only one reading gives that."""
    size = math.prod(x.shape[1:])
    if x.ndim == 2 and size == math.prod(shape):
        return x.reshape(len(x), *shape)
    if axis_is_open:
        if x.shape == shape:
            return x[:][None]
        axes = [a for a in range(x.ndim) if x.shape[:a] + x.shape[a + 1 :] == shape]
        if len(axes) == 1:
            return _samples_first(x, axes[0])
    if size == math.prod(shape):
        cure = f"If the values are in the same order, pass --shape {','.join(map(str, shape))}."
    else:
        cure = "Pass data of the same kind, with the --sample-axis, --key or --drop of the fit."
    raise ValueError(
        f"its samples have shape {dimensions(x.shape[1:]) or 1}, but the model was fitted to "
        f"{dimensions(shape)}. {cure}"
    )
