"""Typical members of each cluster, drawn as the series or the pictures that they are."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .canvas import WIDTH, cluster_colours, plain_text

MOST_CLUSTERS = 20

_MOST_LINES = 12  # A matrix with more rows and columns than this is drawn as a picture.
_LONGEST_NAME = 14


def draw_exemplars(members: Sequence[Sequence[tuple[str, np.ndarray]]], noun: str) -> Figure:
    """Draw a row for each cluster, from the names and values of its `members`."""
    from matplotlib import pyplot

    count, columns = len(members), max(1, *map(len, members))
    figure, grid = pyplot.subplots(
        count, columns, figsize=(WIDTH, 0.1 + 1.1 * count), squeeze=False, layout="constrained"
    )
    values = [x for own in members for _, x in own]
    limits = min(float(x.min()) for x in values), max(float(x.max()) for x in values)
    for cluster, (axes, own) in enumerate(zip(grid, members, strict=True)):
        axes[0].set_ylabel(f"{noun} {cluster}")
        for ax in axes:
            ax.set(xticks=[], yticks=[], frame_on=False)
        for ax, (name, x) in zip(axes, own, strict=False):
            _draw(ax, x, limits, cluster_colours(count)[cluster])
            short = name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"
            ax.set_title(plain_text(short), fontsize=7, pad=2)
    return figure


def _draw(ax: Axes, x: np.ndarray, limits: tuple[float, float], colour: np.ndarray) -> None:
    """Draw a sample with two long modes as a picture, and any other as a line for each channel."""
    x = (np.atleast_1d(x).astype(float) - limits[0]) / (limits[1] - limits[0] or 1)
    long = [axis for axis, size in enumerate(x.shape) if size > _MOST_LINES]
    if len(long) < 2:
        lines = np.moveaxis(x, int(np.argmax(x.shape)), 0).reshape(max(x.shape), -1)
        ax.plot(lines, color=colour, linewidth=0.6)
        ax.set_ylim(-0.05, 1.05)
        return
    x = np.moveaxis(x, long[:2], (0, 1))
    x = x.reshape(*x.shape[:2], -1)
    picture = x if x.shape[2] == 3 else x[..., x.shape[2] // 2]  # Or a volume's middle slice.
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
