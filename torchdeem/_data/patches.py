"""The patches around the places of one image, as an array that is made a few rows at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import Array


class Patches:
    """An array of shape (n, patch, ..., patch, channels), or (n, channels) for a patch of 1.

    Past the image's border, the nearest place is repeated. A neighbour that is not `usable` is
    replaced by the patch's centre.

    Args:
        image: The (*places, channels) values.
        patch: The odd width of a patch.
        places: The (n,) flat positions of the centres, on the host.
        usable: The (*places,) places whose values may be read, if not all.
    """

    def __init__(
        self, image: Array, patch: int, places: np.ndarray, usable: np.ndarray | None = None
    ) -> None:
        self._image, self._places, self._usable = image, places, usable
        widths = (patch,) * (image.ndim - 1)
        self._steps = np.indices(widths).reshape(len(widths), -1) - patch // 2
        self.shape = (len(places), *(widths if patch > 1 else ()), image.shape[-1])
        self.dtype = image.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Array:
        grid = tuple(self._image.shape[:-1])
        centres = np.stack(np.unravel_index(self._places[rows], grid))[..., None]  # (modes, b, 1)
        around = (centres + self._steps[:, None]).clip(0, np.array(grid)[:, None, None] - 1)
        if self._usable is not None:
            around = np.where(self._usable[tuple(around)], around, centres)
        index: Any = around
        if isinstance(self._image, Tensor):
            index = torch.from_numpy(around).to(self._image.device)
        return self._image[tuple(index)].reshape(-1, *self.shape[1:])
