"""Scores of samples from refits that never saw them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .canvas import axes, cluster_colours, legend


def draw_scores(scores: np.ndarray, labels: np.ndarray) -> Axes:
    """Draw one histogram. Its colours are stacked, so that a mere cut leaves no notch in it."""
    ax, found = axes(None, height=3), np.unique(labels)
    ax.hist(
        [scores[labels == k] for k in found],
        bins=min(60, round(2 * len(scores) ** 0.5)),
        stacked=True,
        color=list(cluster_colours(found[-1] + 1)[found]),
        label=[str(k) for k in found],
    )
    ax.set(xlabel="held-out score (standard deviations)", ylabel="samples")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def draw_severities(scores: np.ndarray, labels: np.ndarray) -> Axes:
    """Draw a strip of dots for the controls, whose label is -1, and one for each subtype."""
    found, rng = np.unique(labels), np.random.default_rng(0)
    ax, colours = axes(None, height=0.9 + 0.6 * len(found)), cluster_colours(found[-1] + 1)
    for row, k in enumerate(found):
        own = scores[labels == k]
        heights = row + rng.uniform(-0.25, 0.25, len(own))
        ax.scatter(own, heights, s=16, color="0.5" if k < 0 else colours[k], alpha=0.75, lw=0)
        ax.vlines(np.median(own), row - 0.36, row + 0.36, color="k")
    ax.set_yticks(range(len(found)), ["controls" if k < 0 else f"subtype {k}" for k in found])
    ax.set(xlabel="held-out severity", ylim=(len(found) - 0.5, -0.5))
    return ax
