"""Samples in one or two coordinates, coloured by group."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .canvas import axes, cluster_colours


def draw_points(ax: Axes | None, scores: np.ndarray, groups: np.ndarray, names: list[str]) -> Axes:
    """Draw `(n, d)` scores: a scatter of the first two columns, or histograms where d is 1."""
    flat = scores.shape[1] == 1
    ax = axes(ax, height=3.6 if flat else 5.2)
    edges = np.histogram_bin_edges(scores[:, 0], bins=min(60, 10 + len(scores) // 8)).tolist()
    size = min(max(6000 / len(scores), 5), 26)
    for group, (name, colour) in enumerate(zip(names, cluster_colours(len(names)), strict=True)):
        members = scores[groups == group]
        label = name.replace("$", r"\$")  # A pair of dollar signs would start a formula.
        if flat:
            ax.hist(members[:, 0], bins=edges, color=colour, alpha=0.7, label=label)
        else:
            x, y = members.T[:2]
            ax.scatter(x, y, s=size, color=colour, alpha=0.75, lw=0, label=label)
    ax.set(xlabel="coordinate 1", ylabel="samples" if flat else "coordinate 2")
    if flat:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
