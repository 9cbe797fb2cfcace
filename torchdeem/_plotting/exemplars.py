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
    values = [_flattened(x) for own in members for _, x in own]
    limits = min(x.min() for x in values), max(x.max() for x in values)
    for cluster, (axes, own) in enumerate(zip(grid, members, strict=True)):
        axes[0].set_ylabel(f"{noun} {cluster}")
        for ax in axes:
            ax.set(xticks=[], yticks=[], frame_on=False)
        for ax, (name, x) in zip(axes, own, strict=False):
            _draw(ax, _flattened(x), limits, cluster_colours(count)[cluster])
            short = name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"
            ax.set_title(plain_text(short), fontsize=7, pad=2)
    return figure


def _flattened(x: np.ndarray) -> np.ndarray:
    """Return (time, channels), a grey picture, or one with three colours last."""
    x = np.atleast_1d(np.squeeze(x)).astype(float)
    long = [axis for axis, size in enumerate(x.shape) if size > _MOST_LINES]
    if len(long) < 2:
        return np.moveaxis(x, int(np.argmax(x.shape)), 0).reshape(max(x.shape), -1)
    x = np.moveaxis(x, long[:2], (0, 1))
    x = x.reshape(*x.shape[:2], -1)
    return x if x.shape[2] == 3 else x[..., x.shape[2] // 2]  # A volume's middle slice.


def _draw(ax: Axes, x: np.ndarray, limits: tuple[float, float], colour: np.ndarray) -> None:
    low, span = limits[0], limits[1] - limits[0] or 1
    if x.ndim == 3 or min(x.shape) > _MOST_LINES:
        ax.imshow((x - low) / span, cmap="gray", vmin=0, vmax=1)
    else:
        ax.plot(x, color=colour, linewidth=0.7)
        ax.set_ylim(low - span / 20, low + span * 21 / 20)
