"""The explicit M-step as a module."""

from numbers import Real

import torch
from torch import Tensor, nn

from .._kronecker import slice_means
from .._precision import full_precision
from .._steps.covariance import floors, stabilised
from .._steps.m_step import normalised, residual_sums, weighted_sums, within_sums
from .._steps.moments import PlainMoments
from ._mixture import TensorNormalMixture
from ._tensors import compute_dtype, flat_batch, require_tensor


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

    def forward(self, X: Tensor, responsibilities: Tensor) -> TensorNormalMixture:
        """The mixtures for `X` (n, p1, ..., pM) under `responsibilities` (..., n, K).

        The sum of a sample's responsibilities, which is usually 1, is its weight.
        """
        _check(X, responsibilities)
        dims, batch = tuple(X.shape[1:]), responsibilities.shape[:-2]
        dtype = compute_dtype(X, responsibilities)
        x, shares = X.flatten(1).to(dtype), flat_batch(responsibilities.to(dtype), batch, 2).mT
        with full_precision(x.device):
            center = (x[0] + (x - x[0]).mean(0)).detach()  # A constant entry becomes exactly 0.
            x, weight = x - center, shares.sum(1).clamp_min(torch.finfo(dtype).tiny ** 0.5)
            total = weight.sum(1, keepdim=True)
            weights, means = normalised(*weighted_sums(x, shares), total)
            moments = PlainMoments(dims, self.shrinkage, by_first_entry=True)
            sums = residual_sums(x, shares / weight[:, None], weight, means, moments)
            within = tuple(part / total[..., None] for part in within_sums(sums, means, moments))
            variances = x.detach().square().mean(0)
            least = floors([*slice_means(variances, dims), variances[:1]])
            factors = moments.factors(stabilised(within, least))
        return TensorNormalMixture(
            weights.reshape(*batch, -1),
            (means + center).reshape(*batch, -1, *dims),
            [factor.reshape(*batch, *factor.shape[1:]) for factor in factors],
        )

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage:g}"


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
