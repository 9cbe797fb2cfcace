"""The map of an image's clusters, as a picture."""

import math
from pathlib import Path

import numpy as np
from matplotlib.image import imsave

from .canvas import cluster_colours


def save_label_map(labels: np.ndarray, count: int, path: Path) -> None:
    """Paint one pixel for each place, and none at -1. A volume's slices lie side by side."""
    height, width = labels.shape[:2]
    slices = np.moveaxis(labels.reshape(height, width, -1), 2, 0)
    columns = math.ceil(math.sqrt(len(slices)))
    spare = -len(slices) % columns
    tiles = np.pad(slices, ((0, spare), (0, 0), (0, 0)), constant_values=-1)
    sheet = tiles.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)
    colours = np.concatenate([cluster_colours(count), np.zeros((1, 4))])
    imsave(path, (255 * colours).round().astype(np.uint8)[sheet], format="png")
