"""Samples in one or two coordinates, coloured by group."""

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from . import atlas
from .canvas import axes, cluster_colours, legend, plain_text

_MOST_COLOURS = 20  # that a legend can tell apart
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="w")]


def draw_points(
    ax: Axes | None, scores: np.ndarray, groups: np.ndarray, names: list[str], title: str
) -> Axes:
    """Draw `(n, d)` scores: a scatter of the first two columns, or histograms where d is 1."""
    flat = scores.shape[1] == 1
    ax, colours = axes(ax, height=3.6 if flat else 5.2), cluster_colours(len(names))
    ax.set(xlabel="coordinate 1", ylabel="samples" if flat else "coordinate 2")
    if not flat:
        _scatter(ax, scores[:, :2], groups, names, colours)
        _explain_colours(ax, scores[:, :2], groups, names, title)
        return ax
    edges = np.histogram_bin_edges(scores[:, 0], bins=min(60, 10 + len(scores) // 8)).tolist()
    for group, (name, colour) in enumerate(zip(names, colours, strict=True)):
        ax.hist(scores[groups == group, 0], edges, color=colour, alpha=0.7, label=plain_text(name))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, title)
    return ax


def draw_map(
    ax: Axes | None,
    scores: np.ndarray,
    clusters: np.ndarray,
    means: np.ndarray,
    labelled: tuple[np.ndarray, list[str]] | None,
) -> Axes:
    """Draw each cluster in a numbered cell. Colours show the user's groups, if `labelled`."""
    width = min(max(1.1 * len(means) ** 0.5, 8), 20)
    ax, centres = axes(ax, 0.7 * width, width), atlas.map_centres(means)
    places = atlas.map_samples(scores, clusters, means, centres)
    numbers = [str(k) for k in range(len(means))]
    if labelled is None:
        colours = cluster_colours(10)[atlas.unlike_neighbours(centres, 10)]
        _scatter(ax, places, clusters, numbers, colours)
    else:
        groups, names = labelled
        _scatter(ax, places, groups, names, cluster_colours(len(names)))
        if len(names) <= _MOST_COLOURS:
            legend(ax, "label")
        else:  # A cell then says which label is commonest in it.
            for k in np.unique(clusters):
                numbers[k] += "\n" + names[np.bincount(groups[clusters == k]).argmax()]
    for centre, number in zip(centres, numbers, strict=True):
        _write(ax, centre, number)
    ax.update_datalim(np.r_[centres - 0.5, centres + 0.5])
    ax.set(xticks=[], yticks=[], aspect="equal")
    ax.set_xlabel("Similar clusters lie side by side. The gaps say nothing of overlap.", size=9)
    return ax


def _scatter(
    ax: Axes, places: np.ndarray, groups: np.ndarray, names: list[str], colours: np.ndarray
) -> None:
    size = min(max(6000 / len(places), 5), 26)
    for group, (name, colour) in enumerate(zip(names, colours, strict=True)):
        x, y = places[groups == group].T
        ax.scatter(x, y, s=size, color=colour, alpha=0.75, lw=0, label=plain_text(name))


def _explain_colours(
    ax: Axes, places: np.ndarray, groups: np.ndarray, names: list[str], title: str
) -> None:
    if len(names) <= _MOST_COLOURS:
        legend(ax, title)
        return
    for group in np.unique(groups):
        _write(ax, np.median(places[groups == group], 0), names[group])


def _write(ax: Axes, place: np.ndarray, text: str) -> None:
    x, y = place
    ax.text(x, y, plain_text(text), ha="center", va="center", size=9, path_effects=_HALO)
