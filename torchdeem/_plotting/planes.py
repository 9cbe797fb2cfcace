"""Maps over a grey image, cut through their peaks."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import WIDTH
from .tensors import signed_scale

# Across and up, a name, and the labels of the two sides, for a volume whose axes point to RAS.
_ANATOMICAL = ((1, 2, "sagittal", "PA"), (0, 2, "coronal", "LR"), (0, 1, "axial", "LR"))
_OUTLINE = [patheffects.withStroke(linewidth=2, foreground="k")]


@dataclass(frozen=True, eq=False)
class Layer:
    image: np.ndarray  # In grey.
    overlay: np.ndarray | None  # Signed, and NaN where the image is to show.
    peak: np.ndarray  # The index through which the planes go.
    title: str
    mark: str | None = None  # The text beside a cross at the peak.


def draw_planes(layers: list[Layer], affine: np.ndarray | None, unit: str) -> Figure:
    """Draw a row of planes for each layer of a volume, or the first of a matrix with all marks.

    With an `affine`, a volume is shown the right way up.
    """
    order = layers[0].image.ndim
    sizes, affine = np.ones(order), affine if order == 3 else None
    planes = [(b, a, "", "") for a, b in combinations(range(order), 2)][::-1]
    if affine is not None:
        layers, affine = _to_ras(layers, affine)
        sizes, planes = np.linalg.norm(affine[:3, :3], axis=0), list(_ANATOMICAL)
    lengths = sizes * layers[0].image.shape
    lengths = lengths.clip(lengths.max() / 4)  # A thin slab is stretched, so that it shows.
    widths, tallest = [lengths[plane[0]] for plane in planes], max(lengths[p[1]] for p in planes)
    rows = layers if order == 3 else layers[:1]
    inches = min((WIDTH - 2.2) / sum(widths), 4 / tallest)  # One scale for all planes.
    size = inches * sum(widths) + 2.2, len(rows) * (inches * tallest + 0.55)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(planes), squeeze=False, width_ratios=widths)
    greys, scale = _scales(rows)
    for layer, axes in zip(rows, grid, strict=True):
        for ax, (across, up, name, sides) in zip(axes, planes, strict=True):
            cut = tuple(slice(None) if m in (across, up) else i for m, i in enumerate(layer.peak))
            origin: Literal["lower", "upper"] = "upper" if affine is None else "lower"
            image = layer.image[cut] if up < across else layer.image[cut].T
            ax.imshow(image, "gray", greys.norm, origin=origin, interpolation="nearest")
            if layer.overlay is not None:
                values = layer.overlay[cut] if up < across else layer.overlay[cut].T
                _overlay(ax, values, scale, origin)
            ax.set(aspect="auto", box_aspect=lengths[up] / lengths[across], facecolor="k")
            for each in [layer] if order == 3 else layers:
                if each.mark is not None:
                    _mark(ax, each.peak[across], each.peak[up], each.mark)
            if affine is None:
                _name_modes(ax, across, up, cut)
            else:
                _name_anatomy(ax, across, up, name, sides, affine[:3] @ [*layer.peak, 1])
        if order == 3:
            place = {"xycoords": axes[0].yaxis.label, "textcoords": "offset points"}
            title = axes[0].annotate(layer.title, (0, 0.5), (-4, 0), **place)
            title.set(rotation=90, ha="right", va="center", size=9, weight="bold")
    bar = figure.colorbar(scale, ax=grid, shrink=min(1, 3 / size[1]), aspect=18, pad=0.02)
    bar.set_label(unit, size=8.5)
    bar.ax.tick_params(labelsize=7.5)
    return figure


def _scales(layers: list[Layer]) -> tuple[ScalarMappable, ScalarMappable]:
    """Return the scale of the images, and that of the overlays if there are any."""
    low, high = np.nanpercentile([layer.image for layer in layers], (1, 99.5))
    greys = ScalarMappable(Normalize(low, high), "gray")
    overlays = np.array([layer.overlay for layer in layers if layer.overlay is not None])
    if not overlays.size:
        return greys, greys
    scale = signed_scale(np.where(np.isinf(overlays), np.nan, overlays))
    scale.set_cmap(scale.cmap.with_extremes(bad=(0, 0, 0, 0)))
    return greys, scale


def _name_modes(ax: Axes, across: int, up: int, cut: tuple[int | slice, ...]) -> None:
    for axis, mode in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_label_text(f"mode {mode + 1}", size=8)
        axis.set_major_locator(MaxNLocator(5, integer=True))
    ax.tick_params(labelsize=7.5, length=2)
    if len(cut) == 3:
        spelled = (":" if isinstance(index, slice) else str(index) for index in cut)
        ax.set_title(f"[{', '.join(spelled)}]", size=9)


def _name_anatomy(ax: Axes, across: int, up: int, name: str, sides: str, place: np.ndarray) -> None:
    normal = 3 - across - up
    ax.set_title(f"{name}, {'xyz'[normal]} = {round(place[normal], 1) + 0.0:g} mm", size=9)
    ax.set(xticks=[], yticks=[])
    ax.set_xlabel("xyz"[across], size=8)
    ax.set_ylabel("xyz"[up], size=8)
    for x, side in zip((0.06, 0.94), sides, strict=True):
        text = ax.text(x, 0.04, side, ha="center", transform=ax.transAxes)
        text.set(color="w", size=8, path_effects=_OUTLINE)


def _to_ras(layers: list[Layer], affine: np.ndarray) -> tuple[list[Layer], np.ndarray]:
    from nibabel.affines import apply_affine

    from .._readers.nifti import turn

    turned = []
    for layer in layers:
        image, upright = turn(layer.image, affine, np.eye(4))
        overlay = None if layer.overlay is None else turn(layer.overlay, affine, np.eye(4))[0]
        peak = apply_affine(np.linalg.solve(upright, affine), layer.peak).round().astype(int)
        turned.append(replace(layer, image=image, overlay=overlay, peak=peak))
    return turned, upright


def _overlay(
    ax: Axes, values: np.ndarray, scale: ScalarMappable, origin: Literal["lower", "upper"]
) -> None:
    colours = scale.to_rgba(values)  # Weak values fade, so that the image shows through.
    colours[..., 3] *= np.nan_to_num(2 * np.abs(values) / scale.get_clim()[1]).clip(0, 1)
    ax.imshow(colours, origin=origin, interpolation="nearest")
    ax.add_collection(LineCollection(_borders(~np.isnan(values)), color="k", lw=0.5), False)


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
