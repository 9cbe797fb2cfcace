"""Regions over a mean image, cut through their peaks."""

from itertools import combinations
from typing import Literal

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .canvas import WIDTH
from .tensors import signed_scale

# Across and up, a name, and the labels of the two sides, for a volume whose axes point to RAS.
_ANATOMICAL = ((1, 2, "sagittal", "PA"), (0, 2, "coronal", "LR"), (0, 1, "axial", "LR"))
_OUTLINE = [patheffects.withStroke(linewidth=2, foreground="k")]


def draw_planes(
    mean: np.ndarray,
    effects: np.ndarray,
    peaks: np.ndarray,
    titles: list[str],
    affine: np.ndarray | None,
) -> Figure:
    """Draw a row of planes through each peak of a volume, or all peaks on a matrix.

    `effects` is NaN outside the regions. With an `affine`, a volume is shown the right way up.
    """
    sizes, anatomical = np.ones(mean.ndim), affine is not None and mean.ndim == 3
    planes = [(b, a, "", "") for a, b in combinations(range(mean.ndim), 2)][::-1]
    if affine is not None and anatomical:
        mean, effects, peaks, affine = _to_ras(mean, effects, peaks, affine)
        sizes, planes = np.linalg.norm(affine[:3, :3], axis=0), list(_ANATOMICAL)
    lengths = sizes * mean.shape
    lengths = lengths.clip(lengths.max() / 4)  # A thin slab is stretched, so that it shows.
    widths, tallest = [lengths[plane[0]] for plane in planes], max(lengths[p[1]] for p in planes)
    rows = len(peaks) if mean.ndim == 3 else 1
    inches = min((WIDTH - 1.4) / sum(widths), 4 / tallest)  # One scale for all planes.
    size = inches * sum(widths) + 1.4, rows * (inches * tallest + 0.35)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, len(planes), squeeze=False, width_ratios=widths)
    scale = signed_scale(np.where(np.isinf(effects), np.nan, effects))
    scale.set_cmap(scale.cmap.with_extremes(bad=(0, 0, 0, 0)))
    greys = np.nanpercentile(mean, (1, 99.5))
    for row, axes in enumerate(grid):
        for ax, (across, up, name, sides) in zip(axes, planes, strict=True):
            cut = tuple(slice(None) if m in (across, up) else i for m, i in enumerate(peaks[row]))
            layers = [image[cut] if up < across else image[cut].T for image in (mean, effects)]
            _overlay(ax, layers[0], layers[1], greys, scale, "lower" if anatomical else "upper")
            ax.set(aspect="auto", box_aspect=lengths[up] / lengths[across], xticks=[], yticks=[])
            for number in range(len(peaks)) if mean.ndim == 2 else [row]:
                _mark(ax, peaks[number, across], peaks[number, up], str(number + 1))
            if affine is not None and anatomical:
                axis = 3 - across - up
                place = affine[axis] @ [*peaks[row], 1]
                ax.set_title(f"{name}, {'xyz'[axis]} = {round(place, 1) + 0.0:g} mm", size=9)
            elif mean.ndim == 3:
                spelled = (":" if isinstance(index, slice) else str(index) for index in cut)
                ax.set_title(f"[{', '.join(spelled)}]", size=9)
            for x, side in zip((0.06, 0.94), sides, strict=False):
                text = ax.text(x, 0.04, side, ha="center", transform=ax.transAxes)
                text.set(color="w", size=8, path_effects=_OUTLINE)
        axes[0].set_ylabel(titles[row] if mean.ndim == 3 else "", size=9)
    bar = figure.colorbar(scale, ax=grid, shrink=min(1, 3 / size[1]), aspect=18, pad=0.02)
    bar.set_label("effect (standard deviations)", size=8.5)
    bar.ax.tick_params(labelsize=7.5)
    return figure


def _to_ras(
    mean: np.ndarray, effects: np.ndarray, peaks: np.ndarray, affine: np.ndarray
) -> tuple[np.ndarray, ...]:
    from nibabel.affines import apply_affine

    from .._readers.nifti import turn

    (mean, turned), (effects, _) = (turn(x, affine, np.eye(4)) for x in (mean, effects))
    peaks = apply_affine(np.linalg.solve(turned, affine), peaks).round().astype(int)
    return mean, effects, peaks, turned


def _overlay(
    ax: Axes,
    mean: np.ndarray,
    effects: np.ndarray,
    greys: np.ndarray,
    scale: ScalarMappable,
    origin: Literal["lower", "upper"],
) -> None:
    ax.imshow(mean, "gray", vmin=greys[0], vmax=greys[1], origin=origin, interpolation="nearest")
    colours = scale.to_rgba(effects)  # Weak effects fade, so that the mean shows through.
    colours[..., 3] *= np.nan_to_num(2 * np.abs(effects) / scale.get_clim()[1]).clip(0, 1)
    ax.imshow(colours, origin=origin, interpolation="nearest")
    ax.add_collection(LineCollection(_borders(~np.isnan(effects)), color="k", lw=0.5), False)
    ax.set_facecolor("k")


def _borders(inside: np.ndarray) -> list[np.ndarray]:
    """Return the ends `(x, y)` of each edge between a cell that is inside and one that is not."""
    upright = np.argwhere(np.diff(np.pad(inside, ((0, 0), (1, 1))), axis=1))[:, ::-1] - 0.5
    level = np.argwhere(np.diff(np.pad(inside, ((1, 1), (0, 0))), axis=0))[:, ::-1] - 0.5
    starts, ends = (
        np.r_[upright, level],
        np.r_[upright + np.array([0, 1]), level + np.array([1, 0])],
    )
    return list(np.stack([starts, ends], 1))


def _mark(ax: Axes, x: int, y: int, text: str) -> None:
    ax.plot(x, y, "+", color="yellow", ms=6, mew=1, path_effects=_OUTLINE)
    label = ax.annotate(text, (x, y), (5, 5), textcoords="offset points")
    label.set(color="yellow", size=8, path_effects=_OUTLINE)
