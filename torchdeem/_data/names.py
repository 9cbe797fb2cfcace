"""Named columns and axes, which are matched by their names and not by their places."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .columns import by_name, column_names, is_frame

Axes = dict[str, list[str] | None]  # the modes in order, each with its slices' labels, if any


@dataclass(frozen=True)
class Names:
    """What an input calls the entries of a sample."""

    columns: list[str] | None = None  # of a frame, or an AnnData's variables
    axes: Axes | None = None  # of an xarray, MNE's epochs, or a sample that is a frame

    def __bool__(self) -> bool:
        return bool(self.columns or self.axes)

    def same_but_for_order(self, other: "Names") -> bool:
        """Whether `other` names the same entries."""

        def unordered(names: Names) -> tuple[set[str], dict[str, set[str]]]:
            axes = {axis: set(labels or ()) for axis, labels in (names.axes or {}).items()}
            return set(names.columns or ()), axes

        return unordered(self) == unordered(other)


def is_xarray(X: Any) -> bool:
    return all(hasattr(type(X), name) for name in ("dims", "isel", "dtype"))


def is_series(X: Any) -> bool:
    return hasattr(type(X), "iloc") and X.ndim == 1


def is_anndata(X: Any) -> bool:
    return hasattr(type(X), "obs_names") and hasattr(type(X), "var_names")


def is_epochs(X: Any) -> bool:
    return hasattr(type(X), "drop_bad") and hasattr(type(X), "get_data")


def batch_names(X: Any) -> Names:
    """The names in `X`, whose first dimension counts samples."""
    if is_xarray(X):
        return Names(axes=_axes(X, X.dims[1:]))
    if is_epochs(X):
        return Names(axes={"channel": list(X.ch_names), "time": None})
    return Names(list(map(str, X.var_names)) if is_anndata(X) else column_names(X))


def sample_names(x: Any) -> Names:
    if is_xarray(x):
        return Names(axes=_axes(x, x.dims))
    if is_series(x) and all(isinstance(label, str) for label in x.index):
        return Names(list(x.index))
    columns = column_names(x)
    return Names(axes={"row": None, "column": columns} if columns else None)


def arranged_batch(X: Any, names: Names) -> Any:
    """`X` with its entries in the order of `names`. Epochs and an AnnData become their array."""
    if is_xarray(X) and names.axes:
        return _arranged_xarray(X, names.axes, X.ndim - 1)
    if is_epochs(X):
        wanted = (names.axes or {}).get("channel")
        return X.get_data(verbose=False)[:, _places(X.ch_names, wanted, "channel")]
    if is_anndata(X):
        if X.X is None:
            raise ValueError('This AnnData has no .X. Pass an array of it, such as .obsm["X_pca"].')
        places = _places(list(map(str, X.var_names)), names.columns, "var_names")
        return X.X if isinstance(places, slice) else X[:, places].X
    return by_name(X, names.columns)


def arranged_sample(x: Any, names: Names) -> Any:
    """One sample, or a mask, with its entries in the order of `names`."""
    if is_xarray(x) and names.axes:
        return _arranged_xarray(x, names.axes, x.ndim)
    if is_series(x) and (own := sample_names(x).columns):
        return x.iloc[_places(own, names.columns, "index")]
    return by_name(x, (names.axes or {}).get("column")) if is_frame(x) else x


def _axes(X: Any, dims: tuple[Any, ...]) -> Axes:
    return {str(dim): _labels(X, dim) for dim in dims}


def _labels(X: Any, dim: Any) -> list[str] | None:
    """As text that is the same in float32 and float64. Dates rightly differ between data sets."""
    if dim not in X.indexes or X[dim].dtype.kind == "M":
        return None
    values = X[dim].values
    return list(map(str, values.astype(np.float32) if values.dtype.kind in "iuf" else values))


def _arranged_xarray(X: Any, axes: Axes, modes: int) -> Any:
    dims = {str(dim): dim for dim in X.dims}
    if modes != len(axes):
        return X  # The check of its shape says what is amiss.
    if not axes.keys() <= dims.keys():
        warnings.warn(
            f"X has the dimensions {list(dims)}, not the fitted {list(axes)}, so they are taken in "
            "order and not by name. Rename them, or pass an array if that order is right.",
            stacklevel=2,
        )
        return X
    places = {dims[axis]: _places(_labels(X, dims[axis]), axes[axis], axis) for axis in axes}
    return X.transpose(..., *places).isel(places)


def _places(given: list[str] | None, wanted: list[str] | None, axis: str) -> slice | list[int]:
    """Where the labels `wanted` are among those `given`."""
    if given is None or wanted is None or given == wanted:
        return slice(None)
    place = {label: index for index, label in enumerate(given)}
    missing = [label for label in wanted if label not in place]
    if not missing and len(place) == len(given):
        return [place[label] for label in wanted]
    problem = f"lacks fitted labels, such as {missing[:5]}" if missing else "repeats a label"
    warnings.warn(
        f"The {axis!r} of X {problem}, so it is taken in order and not by label. Relabel it, or "
        "pass an array if that order is right.",
        stacklevel=2,
    )
    return slice(None)
