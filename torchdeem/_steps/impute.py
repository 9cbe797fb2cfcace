"""Conditional means of missing entries under a fitted model."""

import torch
from torch import Tensor

from .._kronecker import Factors, apply, diagonal, outer
from .._low_rank import Whitener, is_thin
from .._records import Model
from .covariance import precisions
from .density import decider

_ROUNDS = 3  # alternations between the responsibilities and the conditional means
_STEPS = 12  # conjugate-gradient steps a round


class Imputer:
    """Fills the NaN entries of rows (n, p), in the units of the data."""

    def __init__(self, model: Model) -> None:
        self.center, self.decider = model.center, decider(model)
        self.weights, self.means = model.mixture.weights[0], model.mixture.means[0]
        factors = model.mixture.factors
        self.precisions: Factors | Whitener = (
            Whitener.of(factors[0][0])
            if is_thin(factors)
            else tuple(p[0] for p in precisions(factors))
        )
        self.shared = model.mixture.shared

    def __call__(self, x: Tensor) -> Tensor:
        missing = x.isnan()
        filled = torch.where(missing, 0, x - self.center)
        shares = self.weights.expand(x.shape[0], -1)
        for attempt in range(_ROUNDS):
            if attempt:
                shares = self.decider.logits(filled)[0].T.softmax(1)
            if self.shared:  # The conditional mean is linear in the cluster's mean.
                filled = conditional_means(filled, missing, shares @ self.means, self.precisions)
            else:
                each = conditional_means(filled, missing, self.means[:, None], self.precisions)
                filled = (shares.T[..., None] * each).sum(0)
        return torch.where(missing, filled + self.center, x)


def conditional_means(
    x: Tensor, missing: Tensor, means: Tensor, inverse: Factors | Whitener, steps: int = _STEPS
) -> Tensor:
    """Minimise the Mahalanobis distance to `means` over the missing entries, starting from `x`."""
    if isinstance(inverse, Whitener):
        scale = missing * inverse.scale.square()
    else:
        scale = missing / outer([diagonal(factor) for factor in inverse])[..., None, :]

    def solve(rows: Tensor) -> Tensor:
        return inverse.solve(rows) if isinstance(inverse, Whitener) else apply(rows, inverse)

    residual = solve(means - x)
    direction = residual * scale
    size = (residual * direction).sum(-1, keepdim=True)
    settled = size.detach() * torch.finfo(x.dtype).eps ** 2
    for _ in range(steps):
        image = solve(direction)
        curvature = (direction * image).sum(-1, keepdim=True)
        live = (size > settled) & (curvature > 0)
        step = size * live / torch.where(live, curvature, 1)
        x, residual = x + step * direction, residual - step * image
        before, size = size, (residual * scale * residual).sum(-1, keepdim=True)
        direction = residual * scale + size * live / torch.where(live, before, 1) * direction
    return x
