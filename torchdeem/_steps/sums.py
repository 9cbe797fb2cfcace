"""The sums that an M-step takes from a data source."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._kronecker import Factors, diagonal
from .._records import Mixture, Rule
from .covariance import floors, stabilised
from .density import Density, responsibilities
from .m_step import Squares, normalised, residual_sums, weighted_sums, within_sums
from .moments import Moments


@dataclass(frozen=True, eq=False)
class Posterior:
    """The responsibilities (R, K, b) of any chunk."""

    of: Callable[[Chunk], Tensor]
    count: int  # R
    width: int  # numbers that it takes a row

    @classmethod
    def by(cls, decider: Rule | Density) -> "Posterior":
        """By the logits of a rule or a density, except where labels are known."""
        if isinstance(decider, Rule):
            count, width = len(decider.intercept), decider.intercept.numel()
        else:
            count, width = len(decider.peaks), decider.width
        return cls(lambda c: responsibilities(c.anchor(decider.logits(c.x))), count, width)

    @classmethod
    def from_labels(cls, labels: Tensor | None, k: int) -> "Posterior":
        """Certain of `labels` (R, n), or without them of the user's starting labels."""

        def certain(chunk: Chunk) -> Tensor:
            given = chunk.per_row.start if labels is None else labels[:, chunk.rows]
            assert given is not None
            if chunk.per_row.known is not None:
                given = torch.where(chunk.per_row.known < 0, given, chunk.per_row.known)
            clusters = torch.arange(k, device=given.device)[:, None]
            return (given.view(-1, 1, len(chunk.x)) == clusters).to(chunk.x.dtype)

        count = 1 if labels is None else len(labels)
        return cls(certain, count, count * k)


def cluster_sums(chunk: Chunk, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes (R, K) and sums (R, K, p) under responsibilities `shares` (R, K, b)."""
    return weighted_sums(chunk.x, chunk.weigh(shares))


def cluster_means(source: Source, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Weights (R, K) and means (R, K, p), from one pass."""
    sizes, sums = source.sum(lambda c: cluster_sums(c, posterior.of(c)), posterior.width)
    return normalised(sizes, sums, source.total)


def entry_variances(source: Source) -> Tensor:
    """(p,) mean squares about the centre."""
    return source.sum(lambda c: [c.add_rows(c.x.square())])[0] / source.total


def total_scatter(source: Source, squares: Squares) -> Factors:
    """Mean squares about the centre."""
    sums = source.sum(lambda chunk: squares(chunk.root_weigh(chunk.x)))
    return tuple(s / source.total for s in sums)


def residual_scatter(
    source: Source, posterior: Posterior, means: Tensor, squares: Squares
) -> Factors:
    """Mean squares within the clusters, from a pass over residuals: nothing cancels."""

    def sums(chunk: Chunk) -> Factors:
        return residual_sums(chunk.x, posterior.of(chunk), chunk.per_row.weight, means, squares)

    found = source.sum(sums, posterior.count * source.p + posterior.width)
    return tuple(part / source.total for part in within_sums(found, means, squares))


def separate_scatter(
    source: Source, posterior: Posterior, weights: Tensor, means: Tensor, squares: Squares
) -> Factors:
    """Mean squares within each cluster on its own, as (R * K, pm, pm)."""

    def sums(chunk: Chunk) -> Factors:
        roots = chunk.weigh(posterior.of(chunk)).sqrt()[..., None]
        return squares(((chunk.x - means[:, :, None]) * roots).flatten(0, 1))

    sizes = weights.reshape(-1, 1, 1) * source.total
    return tuple(part / sizes for part in source.sum(sums, means.numel()))


@dataclass(frozen=True, eq=False)
class MStep:
    """The explicit covariance M-step: the total scatter, made once, less the between scatter."""

    source: Source
    moments: Moments
    total: Factors  # with room for the rounding error of the subtraction
    least: Factors
    by_residuals: bool = False

    @classmethod
    def of(cls, source: Source, moments: Moments, total: Factors | None = None) -> "MStep":
        total = total or total_scatter(source, moments)
        least = floors(map(diagonal, total))
        return cls(source, moments, stabilised(total, least), least)

    def within(self, posterior: Posterior, weights: Tensor, means: Tensor) -> Factors:
        """Mean squares within the clusters, whose `weights` and `means` come from `posterior`."""
        if self.by_residuals:
            found = residual_scatter(self.source, posterior, means, self.moments)
            return stabilised(found, self.least)
        return self._subtracted(weights, means)

    def _subtracted(self, weights: Tensor, means: Tensor) -> Factors:
        between = self.moments(means * weights.sqrt()[..., None])
        return tuple(total - b for total, b in zip(self.total, between, strict=True))

    def cancels(self, within: Factors) -> bool:
        """Whether the subtraction that gave `within` lost too many digits."""
        if self.by_residuals:
            return False
        least = 0.05 if self.source.dtype == torch.float32 else 1e-3
        kept = torch.cat([diagonal(w) for w in within], 1)
        whole = torch.cat([diagonal(total) for total in self.total])
        return bool(self.source.ranks.agree(~(kept >= whole * least).all()))

    def safely(
        self, posterior: Posterior, weights: Tensor, means: Tensor
    ) -> tuple["MStep", Factors]:
        """`within`, and the M-step to go on with: by residuals if the clusters lie far apart."""
        within = self.within(posterior, weights, means)
        if not self.cancels(within):
            return self, within
        return replace(self, by_residuals=True).safely(posterior, weights, means)

    def start(self, posterior: Posterior) -> tuple["MStep", Mixture]:
        """A whole M-step, made `safely`."""
        weights, means = cluster_means(self.source, posterior)
        scatter, within = self.safely(posterior, weights, means)
        return scatter, Mixture(weights, means, self.moments.factors(within))

    def unsafe_for(self, mixture: Mixture) -> bool:
        """Whether clusters have moved so far apart that the subtraction fails them."""
        if self.by_residuals:
            return False
        return self.cancels(self._subtracted(mixture.weights, mixture.means))
