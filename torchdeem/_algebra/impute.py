"""Conditional means and draws of missing entries under a normal model."""

import torch
from torch import Tensor

from .covariance import Covariance, Kronecker, covariance_of
from .density import decider
from .modes import multiply
from .random import normal_like
from .records import Model
from .tracing import can_read

_ROUNDS = 3  # alternations between the responsibilities and the conditional means
_STEPS = 12  # conjugate-gradient steps a round


class Imputer:
    """Fills the NaN entries of rows (n, p) under a model, in the units of the data."""

    def __init__(self, model: Model) -> None:
        self.center, self.decider = model.center, decider(model)
        self.weights, self.means = model.mixture.weights[0], model.mixture.means[0]
        self.covariance = covariance_of([factor[0] for factor in model.mixture.factors])
        self.shared = model.mixture.shared

    def __call__(self, x: Tensor) -> Tensor:
        missing = x.isnan()
        filled = torch.where(missing, 0, x - self.center)
        shares = self.weights.expand(x.shape[0], -1)
        for attempt in range(_ROUNDS if len(self.weights) > 1 else 1):
            if attempt:
                shares = self.decider.logits(filled)[0].T.softmax(1)
            if self.shared:  # The conditional mean is linear in the cluster's mean.
                means = shares @ self.means
                filled = conditional_means(filled, missing, means, self.covariance, _STEPS)
            else:
                means = self.means[:, None]
                each = conditional_means(filled, missing, means, self.covariance, _STEPS)
                filled = (shares.T[..., None] * each).sum(0)
        return torch.where(missing, filled + self.center, x)


def conditional_draws(x: Tensor, missing: Tensor, covariance: Kronecker, steps: int) -> Tensor:
    """Replace the `missing` entries of centred `x` by draws, given its other entries.

    About a draw of all entries, the conditional mean is a conditional draw (Matheron's rule).
    """
    noise = normal_like(x, x.shape, torch.Generator().manual_seed(0))
    draws = multiply(noise, covariance.roots)
    return conditional_means(draws.where(missing, x), missing, draws, covariance, steps)


def conditional_means(
    x: Tensor, missing: Tensor, means: Tensor, covariance: Covariance, steps: int
) -> Tensor:
    """Minimise the Mahalanobis distance to `means` over the `missing` entries, starting from `x`.

    This takes at most `steps` of preconditioned conjugate gradients.
    """
    scale = missing * covariance.conditional_variances()[..., None, :]
    residual = covariance.solve(means - x)
    direction = residual * scale
    size = (residual * direction).sum(-1, keepdim=True)
    settled = size.detach() * (10 * torch.finfo(x.dtype).eps) ** 2
    for _ in range(steps):
        live = size > settled
        if can_read(live) and not live.any():
            break
        image = covariance.solve(direction)
        curvature = (direction * image).sum(-1, keepdim=True)
        live = live & (curvature > 0)
        step = size * live / torch.where(live, curvature, 1)
        x, residual = x + step * direction, residual - step * image
        before, size = size, (residual * scale * residual).sum(-1, keepdim=True)
        direction = residual * scale + size * live / torch.where(live, before, 1) * direction
    return x
