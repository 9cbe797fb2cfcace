"""The explicit M-step as a module."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .._kronecker import Dims, Factors, diagonal, slice_means
from .._precision import full_precision
from .._records import Mixture
from .._steps.covariance import floors, stabilised
from .._steps.m_step import normalised, residual_sums, weighted_sums, within_sums
from .._steps.moments import Moments, PlainMoments, WhitenedMoments
from .._steps.sums import MStep, Posterior, cluster_means
from ._mixture import TensorNormalMixture
from ._tensors import compute_dtype, flat_batch, require_tensor


@dataclass(frozen=True, eq=False)
class Shares:
    """What a fit's EM loop passes for responsibilities, which it makes chunk by chunk."""

    posterior: Posterior
    factors: Factors | None  # the covariance to keep, if it is not to be renewed


class MomentMStep(nn.Module):
    """The M-step of Mai, Zhang, Pan and Deng: weights, means and mode covariances in closed form.

    Args:
        shrinkage: how far, from 0 to 1, to pull each covariance toward a multiple of the identity.
    """

    def __init__(self, shrinkage: float = 0.0) -> None:
        super().__init__()
        if isinstance(shrinkage, bool) or not isinstance(shrinkage, Real):
            raise TypeError(f"shrinkage is {shrinkage!r}; pass a number from 0 to 1.")
        if not 0 <= shrinkage <= 1:
            raise ValueError(f"shrinkage is {shrinkage}; it must be from 0 to 1.")
        self.shrinkage: float = float(shrinkage)

    def forward(self, X: Any, responsibilities: Tensor | Shares) -> Any:
        """The mixtures for `X` (n, p1, ..., pM) under `responsibilities` (..., n, K).

        The sum of a sample's responsibilities, which is usually 1, is its weight. A fit passes
        its rows in chunks, with their scatter and its own shrinkage, and gets plain tensors.
        """
        if isinstance(responsibilities, Shares):
            return _of_chunks(X, responsibilities)
        _check(X, responsibilities)
        dims, batch = tuple(X.shape[1:]), responsibilities.shape[:-2]
        dtype = compute_dtype(X, responsibilities)
        x, shares = X.flatten(1).to(dtype), flat_batch(responsibilities.to(dtype), batch, 2).mT
        with full_precision(x.device):
            center = (x[0] + (x - x[0]).mean(0)).detach()  # A constant entry becomes exactly 0.
            x, weight = x - center, shares.sum(1).clamp_min(torch.finfo(dtype).tiny ** 0.5)
            total = weight.sum(1, keepdim=True)
            weights, means = normalised(*weighted_sums(x, shares), total)
            moments = self._moments(x, dims)
            sums = residual_sums(x, shares / weight[:, None], weight, means, moments)
            within = tuple(part / total[..., None] for part in within_sums(sums, means, moments))
            least = self._floors(x.detach(), dims, moments)
            factors = moments.factors(stabilised(within, least))
        return TensorNormalMixture(
            weights.reshape(*batch, -1),
            (means + center).reshape(*batch, -1, *dims),
            [factor.reshape(*batch, *factor.shape[1:]) for factor in factors],
        )

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage:g}"

    def _moments(self, x: Tensor, dims: Dims) -> Moments:
        return PlainMoments(dims, self.shrinkage, by_first_entry=True)

    def _floors(self, x: Tensor, dims: Dims, moments: Moments) -> Factors:
        variances = x.square().mean(0)
        return floors([*slice_means(variances, dims), variances[:1]])


class WhitenedMStep(MomentMStep):
    """The M-step of `method="auto"`: each mode's covariance with the other modes whitened.

    That is far less noisy where the modes are strongly correlated. The whitening is by the plain
    covariance of `X` as one cluster, and no gradient flows through it.

    Args:
        shrinkage: as for `MomentMStep`.
    """

    def _moments(self, x: Tensor, dims: Dims) -> Moments:
        plain = PlainMoments(dims)
        total = tuple(part / len(x) for part in plain(x.detach()))
        first = plain.factors(stabilised(total, floors(map(diagonal, total))))
        return WhitenedMoments.by(first, self.shrinkage)

    def _floors(self, x: Tensor, dims: Dims, moments: Moments) -> Factors:
        return floors(diagonal(part) / len(x) for part in moments(x))


def _of_chunks(rows: MStep, shares: Shares) -> Mixture:
    weights, means = cluster_means(rows.source, shares.posterior)
    factors = shares.factors or rows.moments.factors(rows.within(shares.posterior, weights, means))
    return Mixture(weights, means, factors)


def _check(X: Tensor, responsibilities: Tensor) -> None:
    require_tensor("X", X)
    require_tensor("responsibilities", responsibilities)
    if X.ndim < 2 or not X.numel():
        raise ValueError(
            f"X has shape {tuple(X.shape)}. Pass at least one sample, as (n, p1, ..., pM)."
        )
    shape = tuple(responsibilities.shape)
    if shape[-2:-1] != X.shape[:1] or not responsibilities.numel():
        raise ValueError(
            f"responsibilities has shape {shape}, but X holds {len(X)} samples. Pass "
            f"(..., {len(X)}, K); for labels, use torch.nn.functional.one_hot."
        )
    sums = responsibilities.sum((-2, -1))
    flags = X.isfinite().all(), (responsibilities < 0).any(), (sums.isfinite() & (sums > 0)).all()
    finite, negative, massive = torch.stack(flags).tolist()
    if not finite:
        raise ValueError("X holds NaN or inf. Remove or replace those values.")
    if negative:
        raise ValueError(
            "responsibilities holds negative values. If they are logarithms, as the E-step gives "
            "them, pass their .exp()."
        )
    if not massive:
        raise ValueError("responsibilities holds NaN or inf, or only zeros. Pass probabilities.")
