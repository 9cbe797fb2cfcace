"""The density of a normal mixture, and its posterior."""

import math

import torch
from torch import Tensor

from .covariance import Covariance
from .records import Mixture, Model, Rule


def responsibilities(logits: Tensor) -> Tensor:
    """Take the softmax of (R, K, n) logits.

    Tiny values become zero, because their products would be denormal numbers, which stall a CPU.
    """
    return torch.threshold_(logits.softmax(1), 1e-15, 0)


class Density:
    """R mixtures with their covariances decomposed, ready for any number of chunks."""

    def __init__(self, mixture: Mixture, covariance: Covariance | None = None) -> None:
        self.mixture, self.covariance = mixture, covariance or mixture.covariance
        log_weights, p = mixture.weights.log(), mixture.means.shape[-1]
        volume = self.covariance.logdet().reshape(len(log_weights), -1) + p * math.log(2 * math.pi)
        self.peaks = log_weights - volume / 2  # (R, K): the log joint density at each mean
        self.rule: Rule | None = None  # the exact posterior, where the covariance is shared
        if mixture.shared:
            lengths = self.covariance.whiten(mixture.means).square().sum(2)
            self.rule = Rule(self.covariance.solve(mixture.means), log_weights - lengths / 2)

    @property
    def width(self) -> int:
        """How many numbers a chunk needs for each of its rows."""
        count, k, p = self.mixture.means.shape
        return count * (p + k if self.mixture.shared else p * k)

    def logits(self, x: Tensor) -> Tensor:
        """Return the (R, K, n) log joint densities of centred `x` (n, p), up to a term of x."""
        if self.rule is not None:
            return self.rule.logits(x)
        return self.peaks[..., None] - self._separate_distances(x) / 2

    def distances(self, x: Tensor, labels: Tensor) -> Tensor:
        """Return the (R, n) squared Mahalanobis distances of `x` from its clusters `labels`."""
        if self.rule is None:
            return self._separate_distances(x).gather(1, labels[:, None])[:, 0]
        candidate = torch.arange(len(labels), device=x.device)[:, None]
        return self.covariance.whiten(x - self.mixture.means[candidate, labels]).square().sum(2)

    def log_joint(self, x: Tensor) -> Tensor:
        """Return the (R, K, n) log joint densities."""
        logits = self.logits(x)
        if self.rule is None:
            return logits
        # Measure from the likeliest mean: the distance from the centre would cancel.
        top, nearest = logits.max(1)
        anchor = self.peaks.gather(1, nearest) - self.distances(x, nearest) / 2
        return logits - top[:, None] + anchor[:, None]

    def _separate_distances(self, x: Tensor) -> Tensor:
        """Return the (R, K, n) distances where each cluster has its own covariance."""
        white = self.covariance.whiten(x - self.mixture.means[:, :, None])
        # A collapsed cluster may be further off than a float can say. Bad input stays NaN.
        return white.square().sum(3).clamp_max(torch.finfo(x.dtype).max / 4) + x.sum(1) * 0


def decider(model: Model) -> Rule | Density:
    """Return what gives the `logits` by which `model` predicts."""
    return Density(model.mixture) if model.rule is None else model.rule
