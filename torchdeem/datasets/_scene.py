"""The Indian Pines hyperspectral scene, which TensorLy ships."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._algebra import tensorly
from .._data.patches import Patches


@dataclass(frozen=True, eq=False)
class Scene:
    """A picture, and the patches around its labelled pixels.

    Attributes:
        X: (n, 3, 3, bands) patches, in the row-major order of the true pixels of `mask`.
        y: (n,) the class of each centre pixel.
        mask: (rows, columns) true where a pixel has a class.
        credit: whom the data is owed to.
        image: (rows, columns, bands) the whole picture, for `segment`.

    Examples:
        >>> scene = datasets.load_indian_pines()
        >>> len(scene.X) == int(scene.mask.sum())
        True
    """

    X: Tensor
    y: Tensor
    mask: Tensor
    credit: str
    image: Tensor | None = None


def load_indian_pines() -> Scene:
    """Load the Indian Pines hyperspectral scene, which TensorLy ships.

    Returns:
        10,249 patches of 3 x 3 pixels and 200 bands, in 16 classes of land cover.

    Examples:
        >>> scene = datasets.load_indian_pines()
        >>> scene.image.shape
        torch.Size([145, 145, 200])
    """
    scene = tensorly.load_indian_pines()
    classes = torch.as_tensor(scene.ticks[0].astype("int64"))
    image, mask = scene.tensor.float().contiguous(), classes > 0
    patches = torch.as_tensor(Patches(image, 3, np.flatnonzero(mask.numpy()))[:])
    credit = (
        "Indian Pines: Baumgardner, Biehl and Landgrebe (2015), Purdue University Research "
        "Repository, doi:10.4231/R7RX991C, CC BY 3.0; as shipped with TensorLy."
    )
    return Scene(patches, classes[mask] - 1, mask, credit, image)
