"""The report's figures, as PNG."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._extras import require
from .results import Results

REGIONS = "Regions"
_DRAWN_REGIONS = {2: 15, 3: 3}  # By the number of modes: marks on one matrix, or rows of planes.
_LEAST_SIDE = 5  # A shorter mode, such as that of the colours, is no direction in space.


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes
    width: int  # In CSS pixels; the PNG has more, for dense screens.


def draw_figures(results: Results) -> tuple[list[Picture], list[str]]:
    """Return the figures, and a warning for those that could not be drawn."""
    try:
        require("matplotlib", "Drawing the report's figures").use("agg")
    except ImportError as error:
        return [], [str(error)]
    from matplotlib import pyplot

    pictures, omissions = [], []
    for title, caption, draw in _contents(results):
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


def _contents(results: Results) -> list[tuple[str, str, Callable[[], Any]]]:
    """List each figure that says something about this model: title, caption, how to draw it."""
    from .. import plot

    model, samples, regions = results.model, results.samples, results.regions
    shape = regions.numbers.shape
    spatial = len(shape) in _DRAWN_REGIONS and (
        samples.nifti is not None or min(shape) >= _LEAST_SIDE
    )
    several = model.n_clusters_ > 1
    inside = regions.numbers.size if samples.mask is None else samples.mask.sum()
    sparse = int(model.support_.sum()) < inside
    figures: list[tuple[bool, str, str, Callable[[], Any]]] = [
        (
            spatial and len(regions.peaks) > 0,
            REGIONS,
            "The strongest regions, outlined over the mean of all samples. A cross marks a peak. "
            "Red is where a region's cluster lies above the others, and blue below.",
            partial(_draw_regions, results),
        ),
        (
            several,
            "Samples",
            "The directions that best separate the clusters, in standard deviations within a "
            "cluster. They were fitted to these samples, so the gaps look wider than they will "
            "on new ones.",
            partial(plot.coordinates, model, samples.x, **results.study.adjusted),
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
            hasattr(model, "covariances_"),  # That of a long vector is never formed.
            "Covariances",
            "How the entries along each mode vary together within a cluster.",
            partial(plot.covariances, model),
        ),
    ]
    if any(fit["chosen"] and fit["criterion"] == "bic" for fit in model.candidates_):
        caption = "Each dot is one fit; strong dots are the best at their setting."
        figures.append((True, "Search by BIC", caption, partial(plot.criterion, model)))
    return [figure[1:] for figure in figures if figure[0]]


def _draw_regions(results: Results) -> Any:
    from .._plotting.planes import draw_planes

    regions, image = results.regions, results.samples.nifti
    count = _DRAWN_REGIONS[regions.mean.ndim]
    titles = [f"region {i + 1}, cluster {k}" for i, k in enumerate(regions.clusters[:count])]
    affine = None if image is None else image.affine
    return draw_planes(regions.mean, regions.effects, regions.peaks[:count], titles, affine)
