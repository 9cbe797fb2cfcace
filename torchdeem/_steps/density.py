"""The density of a tensor normal mixture, and its posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kronecker import Factors, apply, invert_root, log_determinant
from .._low_rank import Whitener, is_thin
from .._records import Mixture, Model, Rule
from .covariance import root


def responsibilities(logits: Tensor) -> Tensor:
    """Softmax of (R, K, n) logits. Tiny values become zero: as denormals they would stall a CPU."""
    return torch.threshold_(logits.softmax(1), 1e-20, 0)


@dataclass(frozen=True, eq=False)
class Density:
    """A mixture with its factors inverted, ready for any number of chunks."""

    mixture: Mixture
    whiteners: Factors | Whitener
    peaks: Tensor  # (R, K) log of the weight times the density at the mean
    rule: Rule | None  # the exact posterior, where the covariance is shared

    @classmethod
    def of(cls, mixture: Mixture, roots: Sequence[Tensor] = ()) -> "Density":
        """`roots` are the Cholesky factors, if they are at hand."""
        log_weights, p, rule = mixture.weights.log(), mixture.means.shape[-1], None
        whiteners: Factors | Whitener
        if is_thin(mixture.factors):
            whiteners = Whitener.of(mixture.factors[0])
            volume, coef = whiteners.log_determinant(), whiteners.solve(mixture.means)
            rule = Rule(coef, log_weights - whiteners(mixture.means).square().sum(2) / 2)
        else:
            roots = roots or [root(factor) for factor in mixture.factors]
            whiteners, volume = tuple(map(invert_root, roots)), log_determinant(roots)
            if mixture.shared:
                white = apply(mixture.means, whiteners)
                coef = apply(white, [w.mT for w in whiteners])
                rule = Rule(coef, log_weights - white.square().sum(2) / 2)
        volume = volume.reshape(len(log_weights), -1) + p * math.log(2 * math.pi)
        return cls(mixture, whiteners, log_weights - volume / 2, rule)

    @property
    def width(self) -> int:
        """How many numbers a chunk needs for each of its rows."""
        count, k, p = self.mixture.means.shape
        return count * (p + k if self.mixture.shared else p * k)

    def logits(self, x: Tensor) -> Tensor:
        """(R, K, n) log joint densities of centred `x` (n, p), up to a term of x alone."""
        if self.rule is not None:
            return self.rule.logits(x)
        return self.peaks[..., None] - self._separate_distances(x) / 2

    def whitened(self, rows: Tensor) -> Tensor:
        """(R, n, p) `rows` in units where the shared covariance is the identity."""
        w = self.whiteners
        return w(rows) if isinstance(w, Whitener) else apply(rows, w)

    def distances(self, x: Tensor, labels: Tensor) -> Tensor:
        """(R, n) squared Mahalanobis distances of `x` from its clusters `labels` (R, n)."""
        if self.rule is None:
            return self._separate_distances(x).gather(1, labels[:, None])[:, 0]
        candidate = torch.arange(len(labels), device=x.device)[:, None]
        return self.whitened(x - self.mixture.means[candidate, labels]).square().sum(2)

    def _separate_distances(self, x: Tensor) -> Tensor:
        """(R, K, n), where each cluster has its own covariance."""
        assert isinstance(self.whiteners, tuple)
        residuals = (x - self.mixture.means[:, :, None]).flatten(0, 1)
        white = apply(residuals, [w.flatten(0, 1) for w in self.whiteners])
        # A collapsed cluster may be further off than a float can say. Bad input stays NaN.
        distance = white.square().sum(2).clamp_max(torch.finfo(x.dtype).max / 4) + x.sum(1) * 0
        return distance.unflatten(0, self.peaks.shape)

    def log_joint(self, x: Tensor) -> Tensor:
        """(R, K, n) log joint densities."""
        logits = self.logits(x)
        if self.rule is None:
            return logits
        # Measure from the likeliest mean: the distance from the centre would cancel.
        top, nearest = logits.max(1)
        anchor = self.peaks.gather(1, nearest) - self.distances(x, nearest) / 2
        return logits - top[:, None] + anchor[:, None]


def decider(model: Model) -> Rule | Density:
    """What gives the `logits` by which `model` predicts."""
    return Density.of(model.mixture) if model.rule is None else model.rule
