"""Cluster maps of a scene beside its ground truth."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from .canvas import cluster_colours


def save_scene(
    mask: np.ndarray, truth: np.ndarray, maps: Mapping[str, np.ndarray], path: Path
) -> None:
    """Paint labels, one for each true pixel of `mask`, in the colours of their matching classes."""
    count = 1 + max(int(labels.max()) for labels in (truth, *maps.values()))
    panels = {"Ground truth": truth}
    panels |= {title: _renamed_after(truth, labels, count) for title, labels in maps.items()}
    figure = Figure(figsize=(3.2 * len(panels), 3.5), layout="constrained")
    for ax, (title, labels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        picture = np.ones((*mask.shape, 4))
        picture[mask] = cluster_colours(count)[labels]
        ax.imshow(picture, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
        ax.spines[:].set_color("0.7")
    figure.savefig(path, dpi=150, bbox_inches="tight")


def _renamed_after(truth: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    overlap = np.zeros((count, count), dtype=int)
    np.add.at(overlap, (labels, truth), 1)
    return linear_sum_assignment(overlap, maximize=True)[1][labels]
