"""The default method: check the model, then search in the way that suits the answer."""

import math
from dataclasses import replace

import torch

from .._data.source import Source
from .._records import Mixture, Rule
from .frame import Frame, fit_frame
from .graph_search import graph_refine, graph_search
from .model_search import model_refine, model_search
from .moments import Posterior, cluster_means
from .pilot import Pilot
from .screening import oversized, screened
from .settings import Fit, Settings
from .sparse import penalised_rule

_MOST_SCREENED_CLUSTERS = 12


class Auto:
    robust = True

    def search(self, sample: Source, settings: Settings, last: bool) -> Fit:
        sample = _counting_distinct_rows(sample)
        pilot, k = Pilot(sample, settings), max(settings.clusters)
        if settings.penalties is not None or settings.schedule is not None:
            return model_search(pilot, sample, _frame(pilot, sample, k), settings, last)
        large = any(oversized(sample))
        if sample.n < 3 * k or (large and k > _MOST_SCREENED_CLUSTERS):
            return graph_search(
                pilot, settings, last, "there are too few samples to check the model"
            )
        view = screened(pilot, k)
        frame = _frame(pilot, view, k)
        if not frame.trusted:
            why = (
                f"the data is not tensor normal (misfit {frame.misfit:.1f}, skew {frame.skew:.1f})"
            )
            return graph_search(pilot, settings, last, why)
        fit = model_search(pilot, view, frame, settings, last)
        best = min(row["value"] for row in fit.candidates)
        if large and k > 1 and _spread_evidence(pilot, max(2, fit.mixture.weights.shape[1])) < best:
            return graph_search(pilot, settings, last, "the signal is spread over a large mode")
        return replace(fit, reason=f"the data is close to tensor normal, and this has {fit.reason}")

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        return (model_refine if fit.plan else graph_refine)(fit, source, settings)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return penalised_rule(mixture, mixture.weights.new_full((1,), penalty), mixture.weights)[0]


def _counting_distinct_rows(sample: Source) -> Source:
    """Scale the weights to a mean of one: a row that is repeated is no more evidence."""
    weight = sample.notes.weight
    if weight is None:
        return sample
    total = float(weight.count_nonzero())
    notes = replace(sample.notes, weight=weight * (total / sample.total))
    return replace(sample, notes=notes, total=total)


def _frame(pilot: Pilot, view: Source, k: int) -> Frame:
    """The fit of the rows themselves if it holds; clusters far apart need that of the residuals."""
    frame = fit_frame(view)
    if k == 1 or (frame.trusted and frame.misfit < 1.3):
        return frame
    labels = pilot.kmeans(k).labels[0] if view.notes.start is None else view.notes.start
    return fit_frame(view, labels, k)


def _spread_evidence(pilot: Pilot, k: int) -> float:
    """The BIC of k-means' clusters against one, for independent entries with normal means."""
    sample = pilot.sample
    weights, means = cluster_means(sample, Posterior.from_labels(pilot.kmeans(k).labels[:1], k))
    shares = (weights[0] @ means[0].square() / pilot.variances).nan_to_num(0).clamp_max(1 - 1e-6)
    found = [-(1 - shares).log().sum(), torch.special.entr(weights).sum()]
    energy, entropy = (sample.total * value for value in torch.stack(found).tolist())
    free = sample.p * (k - 1)
    gain = energy - free - free * math.log(energy / free) if energy > free else 0.0
    return 2 * entropy - gain
