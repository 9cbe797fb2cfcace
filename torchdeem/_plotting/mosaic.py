"""A grid of matrices in one axes, on one colour scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from .canvas import WIDTH, axes

_GAP = 0.12  # Between panels, in panel widths.


@dataclass(frozen=True, eq=False)
class Panel:
    values: np.ndarray  # (rows, columns), or (rows, columns, 3) for a colour picture in 0..1
    title: str


def draw_mosaic(
    ax: Axes | None,
    panels: Sequence[Panel],
    scale: ScalarMappable,
    *,
    columns: int | None = None,
    shape: tuple[int, int] | None = None,
    scale_label: str | None = None,
) -> Axes:
    """Draw `panels` row by row. `shape`, where all stand for one, gives proportions and ticks."""
    height = 1.0 if shape is None else min(max(shape[0] / shape[1], 0.25), 2.0)
    columns = columns or _columns(len(panels), height)
    rows = math.ceil(len(panels) / columns)
    tallest = min(max(5.5 / rows, 1.4), 3.6)
    inches = min((WIDTH - 1.5) / (columns * (1 + _GAP)), tallest / height)  # One panel's width.
    title_lines = max(panel.title.count("\n") + 1 if panel.title else 0 for panel in panels)
    headroom = (0.12 + 0.16 * title_lines) / inches
    step = height + headroom
    ax = axes(ax, rows * step * inches + 1.0, max(columns * (1 + _GAP) * inches + 1.5, 6.5))

    for index, panel in enumerate(panels):
        left, top = index % columns * (1 + _GAP), index // columns * step
        extent = (left, left + 1, top + height, top)
        fits = max(panel.values.shape[1], len(panel.values) / height) <= 100 * inches
        smoothing = "nearest" if fits else "antialiased"  # Only where cells are below a pixel.
        image = ax.imshow(panel.values, cmap=scale.cmap, extent=extent, interpolation=smoothing)
        image.set_norm(scale.norm)
        frame = Rectangle((left, top), 1, height, fill=False, lw=0.5, ec="0.6", clip_on=False)
        ax.add_patch(frame)
        ax.text(left + 0.5, top - 0.03 / inches, panel.title, ha="center", va="bottom", size=8.5)
    ax.set(xlim=(0, columns * (1 + _GAP) - _GAP), ylim=(rows * step - headroom, -headroom))
    ax.set(xticks=[], yticks=[], frame_on=False)
    if shape is not None:
        in_last_row = len(panels) - (rows - 1) * columns
        ax.set_xticks(*_ticks(shape[1], 1, 1 + _GAP, in_last_row, inches))
        ax.set_yticks(*_ticks(shape[0], height, step, rows, inches))
        ax.tick_params(labelsize=7.5, length=2)
    if scale_label is not None:
        total = rows * step - headroom
        bounds = (ax.get_xlim()[1] + 0.15 / inches, 0, 0.14 / inches, min(total, 3 / inches))
        bar = ax.figure.colorbar(scale, cax=ax.inset_axes(bounds, transform=ax.transData))
        bar.set_label(scale_label, size=8.5)
        bar.ax.tick_params(labelsize=7.5)
    return ax


def _columns(count: int, height: float) -> int:
    """Return the number of columns that makes the grid about twice as wide as it is high."""
    most = min(count, 8, max(1, round(math.sqrt(3 * count * height))))
    return math.ceil(count / math.ceil(count / most))


def _ticks(
    size: int, length: float, step: float, repeats: int, inches: float
) -> tuple[list[float], list[str]]:
    """Return positions and labels of round indices, repeated for each panel along one direction."""
    locator = MaxNLocator(max(2, int(length * inches * 2.5)), integer=True, steps=[1, 2, 5, 10])
    indices = sorted({int(i) for i in locator.tick_values(0, max(size - 1, 1)) if 0 <= i < size})
    positions = [r * step + (i + 0.5) / size * length for r in range(repeats) for i in indices]
    return positions, [str(index) for index in indices] * repeats
