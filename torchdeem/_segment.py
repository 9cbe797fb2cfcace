"""Cluster the places of one image or volume."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._data.arrays import Array, as_array, to_numpy
from ._data.grid import read_mask
from ._data.patches import Patches
from ._estimators.deem import DEEM

_NUMBERS = 2**21  # that are checked at once


def segment(
    image: Any,
    n_clusters: int | Sequence[int] | str,
    *,
    patch: int = 1,
    mask: Any = None,
    **options: Any,
) -> tuple[Any, DEEM]:
    """Cluster the places of one image or volume, each as the tensor of the patch around it.

    The patches are made a chunk at a time, so memory stays near the size of the image. Past the
    border, the nearest place is repeated. A place without data, which is NaN in every channel, is
    left out, and stands in no other place's patch.

    Args:
        image: A tensor, array or memory map with the channels last: a picture, a hyperspectral
            cube, or a scan with a time course in each voxel. A matrix is a grey picture.
        n_clusters: K, a range or list to choose it from, or `"auto"`.
        patch: The odd width of a patch along each axis of places. 1 takes each place alone.
        mask: True for the places to cluster. The others still serve as their neighbours.
        **options: Further arguments of `DEEM`, such as `random_state` or `features`.

    Returns:
        The map of labels, which is -1 where a place was left out, and the fitted model. The map is
        a tensor on the image's device if the image is a tensor, and otherwise a NumPy array.

    Shape:
        `image` is (*places, channels), and `mask` and the map are (*places,). The model's samples
        are (patch, ..., patch, channels), or (channels,) for a patch of 1.

    Examples:
        >>> image = torch.randn(20, 30, 4, generator=torch.Generator().manual_seed(0))
        >>> image[:, 15:] += 10
        >>> labels, model = segment(image, 2, random_state=0)
        >>> labels.shape, labels[:, :15].unique().numel(), labels.unique().numel()
        (torch.Size([20, 30]), 1, 2)
    """
    x = as_array(image, "image")
    x = x[..., None] if x.ndim == 2 else x
    if x.ndim < 3 or not math.prod(x.shape):
        raise ValueError(
            f"image has shape {tuple(x.shape)}, but needs at least two axes of places and one of "
            "channels, as in (height, width, channels)."
        )
    if isinstance(patch, bool) or not isinstance(patch, Integral) or patch < 1 or patch % 2 == 0:
        raise ValueError(f"patch is {patch!r}; pass an odd width such as 1 or 3, to have a centre.")
    grid, usable = tuple(x.shape[:-1]), _with_data(x, options.get("missing") == "impute")
    inside = np.ones(grid, bool) if mask is None else _read_places(mask, grid)
    _require_finite(x, inside & ~usable)
    inside &= usable
    if not inside.any():
        raise ValueError("image is NaN at every place to cluster. Check it, and its mask.")
    patches = Patches(x, int(patch), np.flatnonzero(inside), None if usable.all() else usable)
    model = DEEM(n_clusters, **options).fit(patches)
    labels = np.full(grid, -1, np.int64)
    labels[inside] = to_numpy(model.labels_)
    return torch.from_numpy(labels).to(x.device) if isinstance(x, Tensor) else labels, model


def _read_places(mask: Any, grid: tuple[int, ...]) -> np.ndarray:
    inside = to_numpy(read_mask(mask, ()))
    if inside.shape != grid:
        raise ValueError(
            f"mask has shape {inside.shape}, but the image has {grid} places. Pass one value for "
            "each place, without an axis of channels."
        )
    return inside


def _with_data(x: Array, allow_nan: bool) -> np.ndarray:
    """Tell the places whose channels are all finite or, if NaN is allowed, at least one."""
    rows, found = max(1, _NUMBERS // math.prod(x.shape[1:])), []
    for first in range(0, len(x), rows):
        part: Any = x[first : first + rows]
        library: Any = torch if isinstance(part, Tensor) else np
        finite = library.isfinite(part)
        fine = finite.any(-1) & ~library.isinf(part).any(-1) if allow_nan else finite.all(-1)
        found.append(to_numpy(fine))
    return np.concatenate(found)


def _require_finite(x: Array, doubtful: np.ndarray) -> None:
    """Raise unless the `doubtful` places are NaN in every channel."""
    places = np.flatnonzero(doubtful)
    values, rows = Patches(x, 1, places), max(1, _NUMBERS // x.shape[-1])
    for first in range(0, len(places), rows):
        part: Any = values[first : first + rows]
        faulty = to_numpy((part == part).any(1))  # Only NaN differs from itself.
        if faulty.any():
            place = np.unravel_index(places[first + faulty.argmax()], doubtful.shape)
            raise ValueError(
                f"image holds NaN or inf in some channels of the place {tuple(map(int, place))}. "
                'Mask such places, drop those channels, or pass missing="impute" to fill in NaN.'
            )
