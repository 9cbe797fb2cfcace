"""What the default mends after its search: clusters that it missed, and ones that are empty."""

from dataclasses import replace

import torch

from ..._data.source import Scaling, Source
from ..._steps.sums import Posterior
from ..em.low_rank import plain_m_step
from ..finish.empty import without_empty_clusters
from ..labels import labels_by
from ..method import Fit, is_local
from ..settings import Settings
from .split_merge import Sampled, parents_of, split_and_merge


def may_regroup(fit: Fit, source: Source, settings: Settings) -> bool:
    """Not if the user led the search, or a scan won it."""
    led = source.per_row.known is not None or source.per_row.start is not None
    return not led and settings.init == "auto" and not is_local(fit.candidates)


def sampled(fit: Fit, sample: Source, exhaustive: bool) -> Sampled:
    means = fit.mixture.means[0]
    if exhaustive:
        return Sampled(0, torch.arange(len(means), device=means.device))
    return Sampled(sample.n, parents_of(fit.mixture, sample))


def regrouped(
    fit: Fit, source: Source, sample: Sampled, scaling: Scaling
) -> tuple[Fit, Scaling] | None:
    """The fit with the clear clusters that the search missed, if there are any."""
    if source.scaling is None:
        source = source.scaled(replace(scaling, radius=None))
    found = split_and_merge(fit.mixture, fit.sure_rule, source, sample, scaling.radius)
    if found is None:
        return None
    fit = replace(fit, mixture=found.mixture, rule=found.rule, penalty=0.0, plan=None)
    fit = replace(fit, evident=True, fixed=False, regressed=False)
    return fit, replace(scaling, radius=found.radius)


def has_empty(fit: Fit, sample: Source) -> bool:
    """Whether a cluster has no row in the sample; if each has, the data need not be asked."""
    labels, weight = labels_by(fit.sure_rule, sample)[0], sample.per_row.weight
    used = (labels if weight is None else labels[weight > 0]).unique()
    return len(used) < fit.mixture.weights.shape[1]


def filled(fit: Fit, source: Source) -> Fit:
    """The fit with rows in every cluster, if there are enough that differ."""
    rule, forced = without_empty_clusters(fit.sure_rule, source)
    if not forced:
        return fit
    mixture = plain_m_step(source, fit.shrinkage).start(Posterior.by(rule))[1]
    return replace(fit, mixture=mixture, rule=rule, forced=forced)
