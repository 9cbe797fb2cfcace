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
            _name_groups(figure, results.noun)
            png, pdf = _rendered(figure)
            pyplot.close(figure)
        except Exception as error:  # A figure is not worth the fit that it shows.
            omissions.append(f"The figure '{title}' could not be drawn: {error}")
            continue
        pixels = int.from_bytes(png[16:20], "big")  # The width field of the PNG header.
        pictures.append(Picture(title, caption, png, pixels * 2 // 3, pdf))
    return pictures, omissions


def _rendered(figure: Any) -> tuple[bytes, bytes]:
    """Return the PNG and the PDF. The layout takes most of the time, so it is solved only once."""
    from matplotlib import rc_context

    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    box, png, pdf = figure.get_tightbbox().padded(0.1), io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=150, bbox_inches=box)
    with rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3 fonts.
        figure.savefig(pdf, format="pdf", dpi=300, bbox_inches=box, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


def _name_groups(figure: Any, noun: str) -> None:
    """The plots speak of clusters, which against controls are subtypes."""
    if noun == "cluster":
        return
    for ax in figure.axes:
        legend = [box.get_title()] if (box := ax.get_legend()) else []
        for text in (ax.title, ax.yaxis.label, *ax.texts, *legend):
            named = text.get_text().replace("cluster", noun).replace("Cluster", noun.capitalize())
            text.set_text(named)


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
