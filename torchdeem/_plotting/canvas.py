"""Figures, axes and the colours of clusters."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

WIDTH = 8.0  # inches


def axes(ax: Axes | None, height: float = 4.2, width: float = WIDTH) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure.figure  # The second step leaves a subfigure.
    assert isinstance(figure, Figure)
    return figure


def message(ax: Axes | None, text: str) -> Axes:
    """Say why there is nothing to draw."""
    ax = axes(ax, height=0.8)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def cluster_colours(count: int) -> np.ndarray:
    """Return `(count, 4)` distinct colours. Up to 20, a cluster's does not depend on `count`."""
    if count > 20:
        return matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, count))
    paired = matplotlib.colormaps["tab20"](np.arange(20))
    return np.concatenate([paired[0::2], paired[1::2]])[:count]


def plain_text(text: str) -> str:
    """A pair of dollar signs would start a formula."""
    return text.replace("$", r"\$")


def legend(ax: Axes, title: str | None = "cluster") -> None:
    """Put the legend beside the axes, where it hides no data."""
    columns = 1 + (len(ax.get_legend_handles_labels()[1]) - 1) // 14
    box = ax.legend(
        title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns
    )
    for handle in box.legend_handles:
        if isinstance(handle, PathCollection):  # A crowd's dots are too small to show a colour.
            handle.set_sizes([30])
