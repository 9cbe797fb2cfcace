"""Render the report's figures: as PNG for the page, and as PDF for a paper."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._extras import require
from .._readers import Samples
from .results import Results


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes
    width: int  # In CSS pixels; the PNG has more, for dense screens.
    pdf: bytes

    @property
    def file(self) -> str:
        return f"figure_{re.sub('[ -]', '_', self.title.lower())}.pdf"

    def save(self, path: Path) -> None:
        path.write_bytes(self.pdf)


def draw_figures(results: Results) -> tuple[list[Picture], list[str]]:
    """Return the figures, and a warning for those that could not be drawn."""
    try:
        require("matplotlib", "Drawing the report's figures").use("agg")
    except ImportError as error:
        return [], [str(error)]
    from matplotlib import pyplot

    from .gallery import gallery

    pictures, omissions = [], []
    for title, caption, draw in gallery(results):
        try:
            figure = draw()
            _name_axes(figure, results.samples)
            png = _rendered(figure, format="png", dpi=150)
            with pyplot.rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3 fonts.
                pdf = _rendered(figure, format="pdf", dpi=300, metadata={"CreationDate": None})
            pyplot.close(figure)
        except Exception as error:  # A figure is not worth the fit that it shows.
            omissions.append(f"The figure '{title}' could not be drawn: {error}")
            continue
        pixels = int.from_bytes(png[16:20], "big")  # The width field of the PNG header.
        pictures.append(Picture(title, caption, png, pixels * 2 // 3, pdf))
    return pictures, omissions


def _rendered(figure: Any, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, bbox_inches="tight", **options)
    return buffer.getvalue()


def _name_axes(figure: Any, samples: Samples) -> None:
    """Call each mode what the input calls it, such as channel or time."""
    from .._plotting.canvas import plain_text

    axes = samples.axes or ()
    if len(axes) != samples.x.ndim - 1:
        return
    names = {f"mode {i}": f"{axis.name} (index)" for i, axis in enumerate(axes, 1) if axis.name}
    for label in (each.label for ax in figure.axes for each in (ax.xaxis, ax.yaxis)):
        if label.get_text() in names:
            label.set_text(plain_text(names[label.get_text()]))
