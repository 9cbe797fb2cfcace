"""The search of the paper's two algorithms: k-means starts, and BIC to choose among the results."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._records import Mixture, take
from .._steps.density import Density
from .loop import Run, State
from .m_step import Posterior
from .settings import Fit, Settings, candidate
from .starts import kmeans_start, respecting_known


def deviance(source: Source, mixture: Mixture) -> Tensor:
    """(R,) minus twice the log-likelihood, on the host in float64."""
    density = Density.of(mixture)

    def sums(chunk: Chunk) -> list[Tensor]:
        # Less the bulk of each term, so that float32 keeps the differences between candidates.
        joint = chunk.anchor(density.log_joint(chunk.x)).logsumexp(1) - typical[:, None]
        return [chunk.weigh(joint).sum(1)]

    typical = density.peaks.amax(1) - source.p / 2
    excess, typical = torch.stack([source.sum(sums, density.width)[0], typical]).cpu().double()
    scale = source.scaling.scale if source.scaling else 1.0
    return -2 * (excess + source.total * (typical + source.p * math.log(scale)))


class LikelihoodSearch:
    """A `Method` that runs every start with every penalty, and keeps the lowest BIC."""

    robust = False

    def run(
        self,
        source: Source,
        start: Posterior | Mixture,
        settings: Settings,
    ) -> tuple[Run, list[float]]:
        """Run each start with each penalty, the latter varying fastest; also give each run's λ."""
        raise NotImplementedError

    def parameters(self, state: State) -> Tensor:
        """(R,) how many parameters BIC charges for."""
        raise NotImplementedError

    def solved(self, state: State) -> bool:
        return True

    def search(self, sample: Source, settings: Settings, last: bool) -> Fit:
        if not last:  # The user's limits are for the passes over all of the data.
            settings = replace(settings, max_iter=None, tol=None)
        fits = [
            self._fit(sample, *self._starts(sample, k, settings), settings)
            for k in settings.clusters
        ]
        rows = [row for fit in fits for row in fit.candidates]
        best = min(fits, key=lambda fit: min(row["value"] for row in fit.candidates))
        min(best.candidates, key=lambda row: row["value"])["chosen"] = True
        reason = f"the lowest BIC of {len(rows)} candidates" if rows[1:] else "the only candidate"
        return replace(best, candidates=rows, reason=reason)

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        start: Posterior | Mixture = fit.mixture
        if settings.previous is not None:
            start = settings.previous.mixture
        elif source.per_row.start is not None:
            start = Posterior.from_labels(None, fit.mixture.weights.shape[1])
        result, penalties = self.run(source, start, replace(settings, penalties=(fit.penalty,)))
        return self._picked(fit, result, 0, penalties[0])

    def _starts(
        self, sample: Source, k: int, settings: Settings
    ) -> tuple[list[str], Posterior | Mixture]:
        if settings.previous is not None:
            return ["previous fit"], settings.previous.mixture
        if sample.per_row.start is not None:
            return ["given labels"], Posterior.from_labels(None, k)
        starts = respecting_known(kmeans_start(sample, k, settings), sample, k)
        return starts.names, Posterior.from_labels(starts.labels, k)

    def _fit(
        self, sample: Source, names: Sequence[str], start: Posterior | Mixture, settings: Settings
    ) -> Fit:
        result, penalties = self.run(sample, start, settings)
        state, shrinkage = result.state, settings.shrinkage or 0.0
        cost = math.log(max(sample.total, 1)) * self.parameters(state).cpu().double()
        values = (deviance(sample, state.mixture) + cost).nan_to_num(math.inf).tolist()
        pairs = [(names[i * len(names) // len(values)], p) for i, p in enumerate(penalties)]
        k = state.mixture.weights.shape[1]
        rows = [
            candidate(k, name, penalty, shrinkage, "bic", value)
            for (name, penalty), value in zip(pairs, values, strict=True)
        ]
        best = values.index(min(values))
        blank = Fit(state.mixture, None, 0.0, shrinkage, 0, False, rows, "")
        return self._picked(blank, result, best, pairs[best][1])

    def _picked(self, fit: Fit, result: Run, row: int, penalty: float) -> Fit:
        state = take(result.state, slice(row, row + 1)) if result.n_iter[1:] else result.state
        return replace(
            fit,
            mixture=state.mixture,
            rule=state.rule,
            penalty=penalty,
            n_iter=result.n_iter[row],
            converged=result.converged[row],
            solved=self.solved(state),
        )
