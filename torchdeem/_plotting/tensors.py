"""Show one tensor for each cluster, whatever its order."""

import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from .canvas import axes, cluster_colours, legend
from .mosaic import Panel, draw_mosaic

_UNUSED = "0.85"  # a light grey
_MOST_LINES = 10
_MOST_JAGGED = 100
_MOST_SLICES = 5
_MOST_COLUMNS = 500  # Of a vector drawn across the whole figure.
_MOST_CELLS = 128  # Along one side of a sparse panel: more would be smaller than a pixel.


def signed_scale(values: np.ndarray) -> ScalarMappable:
    """Return a scale that is white at zero and grey at NaN."""
    limit = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad=_UNUSED)
    return ScalarMappable(Normalize(-limit, limit), colours)


def draw_clusters(
    ax: Axes | None, values: np.ndarray, title: str, unit: str, *, signed: bool
) -> Axes:
    """Draw `(K, p1, ..., pM)` values as lines, matrices or slices. NaN marks unused entries."""
    modes = _shown_modes(values.shape[1:])
    if len(modes) == 1 and _suits_lines(values.reshape(len(values), -1)):
        ax = _draw_lines(ax, values.reshape(len(values), -1))
        ax.set(title=title, xlabel=f"mode {modes[0] + 1}", ylabel=unit)
        return ax
    if signed:
        scale = signed_scale(values)
    else:
        colours = matplotlib.colormaps["cividis"].with_extremes(bad=_UNUSED)
        scale = ScalarMappable(Normalize(np.nanmin(values), np.nanmax(values)), colours)
    if len(modes) == 1:
        matrix = values.reshape(len(values), -1)
        panels = [Panel(_narrowed(_keep_visible(matrix)), "")]
        ax = draw_mosaic(ax, panels, scale, shape=_size(matrix), scale_label=unit)
        ax.set(title=title, xlabel=f"mode {modes[0] + 1}", ylabel="cluster")
        return ax

    slices, total = _telling_slices(values, modes)
    panels = [
        Panel(_keep_visible(tensor[index]), f"cluster {k}" + (f"\n{_spell(index)}" * (total > 1)))
        for k, tensor in enumerate(values)
        for index in slices
    ]
    columns = len(slices) if total > 1 else None
    shape = _size(values[0][slices[0]])
    ax = draw_mosaic(ax, panels, scale, columns=columns, shape=shape, scale_label=unit)
    if len(slices) < total:
        title += f"\nthe {len(slices)} of {total} slices where clusters differ most"
    ax.set(title=title, ylabel=f"mode {modes[0] + 1}", xlabel=f"mode {modes[1] + 1}")
    return ax


def are_pictures(values: np.ndarray) -> bool:
    """Tell whether `(K, ...)` values have the shape and range of colour pictures."""
    shaped = values.ndim == 4 and values.shape[3] == 3 and min(values.shape[1:3]) >= 8
    return shaped and np.nanmin(values) >= -1e-3 and np.nanmax(values) <= 255.001


def draw_pictures(ax: Axes | None, values: np.ndarray, title: str) -> Axes:
    """Draw `(K, height, width, 3)` values in colour."""
    top = 255 if np.nanmax(values) > 32 else max(float(np.nanmax(values)), 1.0)
    pictures = np.nan_to_num(values / top, nan=float(_UNUSED)).clip(0, 1)
    panels = [Panel(rgb, f"cluster {k}") for k, rgb in enumerate(pictures)]
    ax = draw_mosaic(ax, panels, ScalarMappable(Normalize(0, 1)), shape=_size(values[0]))
    ax.set(title=title, ylabel="mode 1", xlabel="mode 2")
    return ax


def draw_mask(ax: Axes | None, mask: np.ndarray, title: str) -> Axes:
    """Draw a `(p1, ..., pM)` mask on its two longest modes, counting along the others."""
    modes = _shown_modes(mask.shape)
    others = tuple(mode for mode in range(mask.ndim) if mode not in modes)
    counts = mask.sum(others)
    if len(modes) == 1:
        ax = axes(ax, height=1.6)
        edges = _block_edges(len(counts))
        ax.stairs(np.maximum.reduceat(counts, edges[:-1]), edges - 0.5, fill=True, ec="C0", lw=0.6)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(title=title, xlabel=f"mode {modes[0] + 1}", yticks=[], ylim=(0, 1))
        ax.set_xlim(-0.5, len(counts) - 0.5)
        return ax
    summed = counts.size < mask.size
    scale = ScalarMappable(Normalize(0, max(int(counts.max()), 1)), "Blues")
    scale.set_cmap(scale.cmap.resampled(max(int(counts.max()), 1) + 1))
    panels = [Panel(_largest_in_blocks(counts.astype(float)), "")]
    label = "entries used" if summed else None
    title += ", counted along the other modes" if summed else ""
    ax = draw_mosaic(ax, panels, scale, shape=_size(counts), scale_label=label)
    if scale.colorbar is not None:
        scale.colorbar.locator = MaxNLocator(integer=True)
    ax.set(title=title, ylabel=f"mode {modes[0] + 1}", xlabel=f"mode {modes[1] + 1}")
    return ax


def _shown_modes(shape: tuple[int, ...]) -> list[int]:
    """Return the two longest modes in their order, or one if all others have size 1."""
    longest = sorted(range(len(shape)), key=lambda mode: -shape[mode])[:2]
    return sorted(mode for mode in longest if shape[mode] > 1) or [0]


def _telling_slices(
    values: np.ndarray, modes: list[int]
) -> tuple[list[tuple[int | slice, ...]], int]:
    """Return the indices of the slices that vary most between clusters, and how many exist."""
    spread = np.nan_to_num(values).var(0).sum(tuple(modes), keepdims=True)
    best = np.argsort(-spread, axis=None, kind="stable")[:_MOST_SLICES]
    if spread.size > _MOST_SLICES and spread.any():
        best = best[spread.flat[best] > 0]
    positions = (np.unravel_index(flat, spread.shape) for flat in sorted(best))
    slices = [
        tuple(slice(None) if mode in modes else int(i) for mode, i in enumerate(position))
        for position in positions
    ]
    return list(slices), spread.size


def _spell(index: tuple[int | slice, ...]) -> str:
    return "[" + ", ".join(":" if isinstance(i, slice) else str(i) for i in index) + "]"


def _size(matrix: np.ndarray) -> tuple[int, int]:
    return matrix.shape[0], matrix.shape[1]


def _suits_lines(values: np.ndarray) -> bool:
    """Lines suit a few short, sparse or smooth vectors; those of embeddings hide one another."""
    if len(values) > _MOST_LINES:
        return False
    if np.isfinite(values[0]).sum() <= _MOST_JAGGED:
        return True
    return bool(np.abs(np.diff(values)).mean() < values.std(1).mean() / 2)


def _draw_lines(ax: Axes | None, values: np.ndarray) -> Axes:
    """Draw a line for each cluster; where some entries are unused, a stem at each of the rest."""
    ax = axes(ax, height=3.6)
    positions = np.arange(values.shape[1])
    sparse = bool(np.isnan(values).any())
    for k, (row, colour) in enumerate(zip(values, cluster_colours(len(values)), strict=True)):
        if sparse:
            ax.vlines(positions, 0, row, color=colour, lw=0.8)
        marker = "o" if sparse or len(row) <= 40 else ""
        width = 0 if sparse else 1.4 if len(row) <= 200 else 0.6
        ax.plot(positions, row, color=colour, marker=marker, ms=3.5, lw=width, label=str(k))
    if sparse:
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    margin = max(0.5, len(positions) / 100)
    ax.set_xlim(-margin, len(positions) - 1 + margin)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def _narrowed(matrix: np.ndarray) -> np.ndarray:
    """Average neighbouring columns. Left to matplotlib, that would blend the rows as well."""
    edges = _block_edges(matrix.shape[1])
    return np.add.reduceat(matrix, edges[:-1], 1) / np.diff(edges)


def _block_edges(size: int) -> np.ndarray:
    return np.linspace(0, size, min(size, _MOST_COLUMNS) + 1).round().astype(int)


def _keep_visible(matrix: np.ndarray) -> np.ndarray:
    return _largest_in_blocks(matrix) if np.isnan(matrix).any() else matrix


def _largest_in_blocks(matrix: np.ndarray) -> np.ndarray:
    """Shrink a large matrix without losing its isolated entries, as resampling would."""
    for _ in range(2):
        if len(matrix) > _MOST_CELLS:
            blocks = math.ceil(len(matrix) / math.ceil(len(matrix) / _MOST_CELLS))
            starts = np.arange(blocks) * len(matrix) // blocks
            high, low = np.fmax.reduceat(matrix, starts), np.fmin.reduceat(matrix, starts)
            matrix = np.where(high >= -low, high, low)
        matrix = matrix.T
    return matrix
