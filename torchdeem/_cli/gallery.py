"""Which figures the report has. A negative verdict leaves out those that look like findings."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from .. import plot
from .._plotting import canvas, held_out, tensors
from .._plotting.exemplars import MOST_CLUSTERS, draw_exemplars
from .._plotting.planes import Layer, draw_planes
from ..metrics import Significance
from .features import Exemplars
from .regions import Regions, mapped_effects
from .results import Results

Entry = tuple[str, str, Callable[[], Figure]]  # A title, a caption, and how to draw it.

_DRAWN_REGIONS = {2: 15, 3: 3}  # By the number of modes: marks on one matrix, or rows of planes.
_LEAST_SIDE = 5  # A shorter mode, such as that of the colours, is no direction in space.
_EFFECT = "effect (standard deviations)"


def gallery(results: Results) -> Iterator[Entry]:
    model, test, regions = results.model, results.test, results.shown
    if test is not None and len(test.held_out_scores):
        yield _held_out(results, test)
    if regions is not None:
        yield from _findings(results, regions)
    if model.n_clusters_ > 2 and results.verdict.kind != "negative" and not results.study.reference:
        draw = partial(plot.coordinates, model, results.samples.x, **results.study.adjusted)
        yield "Samples", _samples_caption(model.n_clusters_), draw
    if results.exemplars is not None:
        yield _exemplars(results.exemplars, results.noun)
        return
    yield "Means", f"The average sample of each {results.noun}.", partial(_draw_means, results)
    if regions is not None and model.n_clusters_ > 1 and not results.pooled:
        yield from _rule(results)
    if hasattr(model, "covariances_"):  # That of a long vector is never formed.
        caption = "How the entries along each mode vary together within a cluster."
        yield "Covariances", caption, partial(plot.covariances, model)
    if any(fit["chosen"] and fit["criterion"] == "bic" for fit in model.candidates_):
        caption = "Each dot is one fit; strong dots are the best at their setting."
        yield "Search by BIC", caption, partial(plot.criterion, model)


def _exemplars(found: Exemplars, noun: str) -> Entry:
    samples = found.samples
    members = [
        [(samples.id_of(row), samples.x[row : row + 1][0]) for row in rows if row >= 0]
        for rows in found.rows[:MOST_CLUSTERS].tolist()
    ]
    caption = f"The members whose features lie nearest to the mean of their {noun}."
    caption += f" Only the first {MOST_CLUSTERS} are drawn." * (len(found.rows) > MOST_CLUSTERS)
    return "Exemplars", caption, partial(draw_exemplars, members, noun)


def _held_out(results: Results, test: Significance) -> Entry:
    scores, labels = np.asarray(test.held_out_scores), np.asarray(test.held_out_labels)
    if results.study.controls is not None:
        draw = held_out.draw_severities
        caption = (
            "Each dot is a sample, scored by a refit that never saw it, along its nearest subtype. "
            "The controls show how far a score strays without disease. Bars are medians."
        )
    else:
        draw = held_out.draw_scores
        pair = "the two clusters" if results.model.n_clusters_ == 2 else "the least distinct pair"
        caption = (
            f"The score that separates {pair}, for each sample from a refit that never saw it. "
            "Clear clusters give two humps, and a group that was cut in two gives one. A refit "
            "that found some other split is drawn too, but counts for nothing in the test."
        )
    return "Held-out scores", caption, lambda: canvas.figure_of(draw(scores, labels))


def _findings(results: Results, regions: Regions) -> Iterator[Entry]:
    model, shape, noun = results.model, regions.numbers.shape, results.noun
    own = "the patients' mean" if results.pooled else f"a region's {noun}"
    others = "the others" if results.study.controls is None else "the controls"
    spatial = len(shape) in _DRAWN_REGIONS and min(shape) >= _LEAST_SIDE
    if (spatial or _is_volume(results)) and len(regions.peaks):
        caption = (
            "The strongest regions, outlined over the mean of all samples. A cross marks a peak. "
            f"Red is where {own} lies above {others}, and blue below."
        )
        yield "Regions", caption, partial(_draw_regions, results, regions)
    if (test := results.test) is not None and np.any(test.differs):
        effects = np.where(test.differs_per_cluster, mapped_effects(test, results.labels), np.nan)
        title = f"{'All patients' if results.pooled else f'Each {noun}'} against {others}"
        caption = f"{title}, where they differ at a false discovery rate of 5%."
        if results.pooled:
            yield "Effects", caption, partial(_draw_pooled, results, effects[:1], title)
        else:
            yield "Effects", caption, partial(_draw_maps, results, effects, title, _EFFECT)
    elif test is None and (model.n_clusters_ > 1 or model.reference_mean_ is not None):
        means, origin = _means(results), model.reference_mean_
        if origin is None:
            others = "the average of all samples"
            means = means - np.tensordot(model.weights_.cpu().double().numpy(), means, 1)
        else:
            means = means - origin.cpu().double().numpy()
        caption = f"Where each {noun} lies above or below {others}. Nothing here was tested."
        title = f"Each {noun} minus {others}"
        yield "Differences", caption, partial(_draw_maps, results, means, title, "difference")


def _samples_caption(k: int) -> str:
    if k > plot._MOST_IN_A_PLANE:
        return (
            "A map with a numbered cell for each cluster, and similar clusters side by side. All "
            "are drawn at one size, so it does not show whether they overlap."
        )
    return (
        "The directions that best separate the clusters, in standard deviations within a cluster. "
        "They were fitted to these samples, so the gaps look wider than they will on new ones."
    )


def _rule(results: Results) -> Iterator[Entry]:
    model, mask, noun = results.model, results.samples.mask, results.noun
    used = model.support_.cpu().numpy()
    sparse = used.sum() < (used.size if mask is None else mask.sum())
    caption = (
        f"A high value of an entry speaks for a {noun} where its coefficient is larger than the "
        f"other {noun}s'." + " Unused entries are grey or left out." * bool(sparse)
    )
    if _is_volume(results):  # The outline of the coefficients shows the support.
        slopes = np.where(used, model.coef_.cpu().double().numpy(), np.nan)
        yield "Discriminant", caption, partial(_draw_maps, results, slopes, "", "coefficient")
        return
    yield "Discriminant", caption, partial(plot.discriminant, model)
    if sparse:
        caption = f"The entries that decide the {noun}. The others have no effect."
        yield "Support", caption, partial(plot.support, model)


def _is_volume(results: Results) -> bool:
    """Volumes with a place in space are cut in the same three planes in every figure."""
    return results.samples.nifti is not None and results.regions.mean.ndim == 3


def _means(results: Results) -> np.ndarray:
    means, mask = results.model.means_.cpu().double().numpy(), results.samples.mask
    return means if mask is None else np.where(mask, means, np.nan)


def _draw_regions(results: Results, regions: Regions) -> Figure:
    """Specks that are weak too are not marked: the false discoveries are among them."""
    sizes = np.bincount(regions.numbers.ravel())[1:]
    effects = np.abs(regions.effects[tuple(regions.peaks.T)])
    notable = np.flatnonzero((sizes >= sizes.sum() / 20) | (effects >= effects[0] / 3))
    image, layers = results.samples.nifti, []
    for index in notable[: _DRAWN_REGIONS[regions.mean.ndim]]:
        peak, mark = regions.peaks[index], str(index + 1)
        owner = "all patients" if results.pooled else f"{results.noun} {regions.clusters[index]}"
        title = f"region {mark}, {owner}"
        layers.append(Layer(regions.mean, regions.effects, peak, title, mark))
    return draw_planes(layers, None if image is None else image.affine, _EFFECT)


def _draw_maps(results: Results, maps: np.ndarray, title: str, unit: str) -> Figure:
    """Draw a signed map for each cluster. A volume is cut where its map is strongest."""
    if not _is_volume(results):
        return canvas.figure_of(tensors.draw_clusters(None, maps, title, unit, signed=True))
    layers = []
    for k, values in enumerate(maps):
        sizes = np.nan_to_num(np.abs(values))
        peak = np.unravel_index(sizes.argmax(), sizes.shape)
        place = np.array(peak) if sizes.any() else np.array(sizes.shape) // 2
        layers.append(Layer(results.regions.mean, values, place, f"{results.noun} {k}"))
    return draw_planes(layers, results.samples.nifti.affine, unit)


def _draw_pooled(results: Results, effects: np.ndarray, title: str) -> Figure:
    """Draw the one map of all patients, which the plots would take for the first cluster's."""
    figure = _draw_maps(results, effects, title, _EFFECT)
    for text in figure.findobj(Text):
        text.set_text(re.sub("(cluster|subtype) 0", "all patients", text.get_text()))
    return figure


def _draw_means(results: Results) -> Figure:
    if not _is_volume(results):
        return plot.means(results.model)
    means, regions = _means(results), results.shown
    place = np.array(means.shape[1:]) // 2
    if regions is not None and len(regions.peaks):
        place = regions.peaks[0]
    layers = [Layer(mean, None, place, f"{results.noun} {k}") for k, mean in enumerate(means)]
    return draw_planes(layers, results.samples.nifti.affine, "mean")
