"""The paper's two algorithms: k-means starts, EM, and the lowest BIC."""

from dataclasses import dataclass, replace

import torch

from .._data.source import Source
from .._records import Mixture, Rule, take
from .._steps.density import Density
from .._steps.e_step import paper_rule
from .._steps.sums import Posterior
from .em.loop import Batch
from .em.paper import fit_paper
from .em.paper_bic import paper_bic
from .em.standard import fit_standard
from .method import Fit, row
from .methods import starts_for
from .prepare.prepared import Prepared
from .settings import Settings


class _LikelihoodMethod:
    robust = low_rank = False

    def em(self, source: Source, start: Posterior | Mixture, settings: Settings) -> Batch:
        raise NotImplementedError

    def search(self, sample: Source, settings: Settings) -> Fit:
        values, fits, tried = [], [], []
        for k, names, origin, start in _starts(sample, settings):
            batch = self.em(sample, start, settings)
            own = paper_bic(sample, batch)
            for i, penalty in enumerate(batch.penalties):
                tried.append((k, names[i * len(names) // len(own)], penalty))
            values += own
            best = _picked(batch, own.index(min(own)), settings)
            fits.append((min(own), replace(best, reason=f"found {origin}")))
        chosen, shrinkage = values.index(min(values)), settings.shrinkage or 0.0
        rows = [row(*tried[i], shrinkage, "bic", v, i == chosen) for i, v in enumerate(values)]
        return replace(min(fits, key=lambda pair: pair[0])[1], candidates=rows)

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        start: Posterior | Mixture = fit.mixture
        if settings.previous is not None:
            start = settings.previous.mixture
        elif source.per_row.start is not None:
            start = Posterior.from_labels(None, fit.mixture.weights.shape[1])
        batch = self.em(source, start, replace(settings, penalties=(fit.penalty,)))
        return replace(_picked(batch, 0, settings), candidates=fit.candidates, reason=fit.reason)


@dataclass(frozen=True)
class Paper(_LikelihoodMethod):
    def em(self, source: Source, start: Posterior | Mixture, settings: Settings) -> Batch:
        return fit_paper(source, start, settings)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return paper_rule(mixture, mixture.weights.new_full((1,), penalty))[0]


@dataclass(frozen=True)
class Standard(_LikelihoodMethod):
    shared: bool

    def em(self, source: Source, start: Posterior | Mixture, settings: Settings) -> Batch:
        return fit_standard(source, start, settings, self.shared)

    def rule(self, mixture: Mixture, penalty: float) -> Rule | None:
        return Density.of(mixture).rule


def _starts(
    sample: Source, settings: Settings
) -> list[tuple[int, list[str], str, Posterior | Mixture]]:
    """For each K: the names of the starts, where they come from, and the starts."""
    if settings.previous is not None:
        mixture = settings.previous.mixture
        return [(settings.clusters[0], ["previous fit"], "from the previous fit", mixture)]
    init = "kmeans" if settings.init == "auto" else settings.init
    starts = starts_for(Prepared(sample, replace(settings, init=init), thrifty=False))
    found: list[tuple[int, list[str], str, Posterior | Mixture]] = []
    for k in settings.clusters:
        own = [start for start in starts if start.k == k]
        posterior = Posterior.from_labels(torch.stack([start.labels for start in own]), k)
        found.append((k, [start.name for start in own], own[0].origin, posterior))
    return found


def _picked(batch: Batch, i: int, settings: Settings) -> Fit:
    mixture, rule = take((batch.mixture, batch.rule), slice(i, i + 1))
    choices = batch.penalties[i], settings.shrinkage or 0.0, batch.n_iter[i], batch.converged[i]
    return Fit(mixture, rule, *choices, solved=batch.solved[i])
