"""The default method: check the model, then search in the way that suits the answer."""

import math
from dataclasses import dataclass, replace

import torch

from .._data.source import Source
from .._records import Mixture, Rule
from .frame import Frame, fit_frame
from .graph_search import graph_refine, graph_search
from .m_step import Posterior, cluster_means
from .model_search import ModelSearch, Plan, model_refine
from .pilot import Pilot
from .screening import allowances, screened
from .settings import Fit, Settings
from .sparse import penalised_rule

_FEWEST_ROWS = 40  # below this, the check of the model would pass almost anything
_MOST_SCREENED_CLUSTERS = 12


@dataclass(frozen=True)
class Auto:
    robust = True

    def search(self, sample: Source, settings: Settings, last: bool) -> Fit:
        sample = _counting_distinct_rows(sample)
        if not last:  # The user's limits are for the passes over all of the data.
            settings = replace(settings, max_iter=None, tol=None)
        pilot, k = Pilot(sample, settings), max(settings.clusters)
        if settings.penalised:
            return ModelSearch(pilot, sample, fit_frame(sample), settings).fit()
        large = tuple(allowances(sample)) != sample.dims
        if sample.n < max(_FEWEST_ROWS, 3 * k):
            return graph_search(pilot, settings, "there are too few samples to check the model")
        if large and k > _MOST_SCREENED_CLUSTERS:
            return graph_search(pilot, settings, "the samples are too large to check the model")
        view = screened(pilot, k)
        frame = _checked_frame(pilot, view, k)
        if not frame.trusted:
            figures = f"misfit {frame.misfit:.1f}, skew {frame.skew:.1f}"
            return graph_search(pilot, settings, f"the data is not tensor normal ({figures})")

        fit = ModelSearch(pilot, view, frame, settings).fit()
        best, found = min(row["value"] for row in fit.candidates), fit.mixture.weights.shape[1]
        plain = replace(settings, only_kmeans=True)  # Neighbours add nothing to normal clusters.
        if large and k > 1 and _spread_evidence(pilot, max(2, found)) < best:
            return graph_search(pilot, plain, "the signal is spread over many entries")
        if found > 1 and best > -1:
            return graph_search(
                pilot, plain, "no candidate has a better BIC than one cluster", True
            )
        return replace(fit, reason=f"the data is close to tensor normal, and this has {fit.reason}")

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        return (model_refine if isinstance(fit.plan, Plan) else graph_refine)(fit, source, settings)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return penalised_rule(mixture, mixture.weights.new_full((1,), penalty), mixture.weights)[0]


def _counting_distinct_rows(sample: Source) -> Source:
    """Scale the weights to a mean of one: a row that is repeated is no more evidence."""
    weight = sample.per_row.weight
    if weight is None:
        return sample
    total = float(weight.count_nonzero())
    per_row = replace(sample.per_row, weight=weight * (total / sample.total))
    return replace(sample, per_row=per_row, total=total)


def _checked_frame(pilot: Pilot, view: Source, k: int) -> Frame:
    """The fit of the rows. Clusters alone can fail its check, so k-means' residuals get a try."""
    frame = fit_frame(view)
    if k == 1 or (frame.trusted and frame.misfit < 1.3):
        return frame
    labels = pilot.kmeans(k).labels[0] if view.per_row.start is None else view.per_row.start
    residual = fit_frame(view, labels, k)
    return replace(frame, misfit=residual.misfit, skew=residual.skew)


def _spread_evidence(pilot: Pilot, k: int) -> float:
    """The BIC of k-means' clusters against one, for uncorrelated entries with normal means."""
    sample, labels = pilot.sample, pilot.kmeans(k).labels[:1]
    weights, means = (part[0] for part in cluster_means(sample, Posterior.from_labels(labels, k)))
    shares = (weights @ means.square() / pilot.variances).nan_to_num(0).clamp_max(1 - 1e-6)
    scale = (pilot.variances * (1 - shares)).rsqrt().nan_to_num(0, 0)
    norms = sample.map(lambda c: (c.x - means[labels[0, c.rows]]).mul_(scale).square_().sum(1))
    # Correlated entries count as fewer, and show in a wider spread of the squared norms.
    overlaps = (norms - norms.median()).abs().median().square() * (1.1 / sample.p)
    found = [-(1 - shares).log().sum(), torch.special.entr(weights).sum(), overlaps]
    energy, entropy, overlap = torch.stack(found).tolist()
    energy, free = energy * sample.total, sample.p * (k - 1)
    gain = energy - free - free * math.log(energy / free) if energy > free else 0.0
    return 2 * entropy * sample.total - gain / max(1, overlap) ** 2
