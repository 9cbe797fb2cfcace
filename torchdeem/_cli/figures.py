"""The report's figures, as PNG."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .. import DEEM
from .._extras import require
from .._readers.lazy import Array


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes
    width: int  # In CSS pixels; the PNG has more, for dense screens.


def draw_figures(model: DEEM, x: Array) -> tuple[list[Picture], list[str]]:
    """Return the figures, and a warning for those that could not be drawn."""
    try:
        require("matplotlib", "Drawing the report's figures").use("agg")
    except ImportError as error:
        return [], [str(error)]
    from matplotlib import pyplot

    pictures, omissions = [], []
    for title, caption, draw in _contents(model, x):
        try:
            figure = draw()
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=150, bbox_inches="tight")
            pyplot.close(figure)
        except Exception as error:  # A figure is not worth the fit that it shows.
            omissions.append(f"The figure '{title}' could not be drawn: {error}")
            continue
        png = buffer.getvalue()
        pixels = int.from_bytes(png[16:20], "big")  # The width field of the PNG header.
        pictures.append(Picture(title, caption, png, pixels * 2 // 3))
    return pictures, omissions


def _contents(model: DEEM, x: Array) -> list[tuple[str, str, Callable[[], Any]]]:
    """List each figure that says something about this model: title, caption, how to draw it."""
    from .. import plot

    several = model.n_clusters_ > 1
    sparse = not model.support_.all()
    figures: list[tuple[bool, str, str, Callable[[], Any]]] = [
        (
            several,
            "Samples",
            "The directions that best separate the clusters, in standard deviations within a "
            "cluster. They were fitted to these samples, so the gaps look wider than they will "
            "on new ones.",
            partial(plot.coordinates, model, x),
        ),
        (True, "Means", "The average sample of each cluster.", partial(plot.means, model)),
        (
            several,
            "Differences",
            "Where each cluster lies above or below the average of all samples.",
            partial(plot.means, model, centered=True),
        ),
        (
            several,
            "Discriminant",
            "A high value of an entry speaks for a cluster where its coefficient is larger than "
            "the other clusters'. " + ("Unused entries are grey or left out." if sparse else ""),
            partial(plot.discriminant, model),
        ),
        (
            several,
            "Support",
            "The entries that decide the cluster. "
            + ("The others have no effect." if sparse else "This rule is dense: it uses them all."),
            partial(plot.support, model),
        ),
        (
            True,
            "Covariances",
            "How the entries along each mode vary together within a cluster.",
            partial(plot.covariances, model),
        ),
    ]
    for name in dict.fromkeys(candidate["criterion"] for candidate in model.candidates_):
        title = f"Search by {'BIC' if name == 'bic' else name}"
        caption = "Each dot is one fit; strong dots are the best at their setting."
        figures.append((True, title, caption, partial(plot.criterion, model, name=name)))
    return [figure[1:] for figure in figures if figure[0]]
