"""The linear effects of covariates, which a source takes out of its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .coding import constant
from .ranks import Ranks

_COLLINEAR = 1e-6  # the least eigenvalue of the covariates' correlations


@dataclass(frozen=True, eq=False)
class Regression:
    """Sample i has the mean of its cluster, plus (z_i - center) @ effects."""

    center: Tensor  # (q,)
    covariance: Tensor  # (q, q), of the covariates
    effects: Tensor  # (q, p)

    def centred(self, z: Tensor) -> Tensor:
        """Covariates (n, q) less their centre, in their own precision, then on our device."""
        return (z - self.center.to(z.device)).to(self.center.dtype).to(self.center.device)

    def residuals(self, x: Tensor, centred: Tensor) -> Tensor:
        return x.addmm(centred, self.effects, alpha=-1)


def covariate_moments(
    z: Tensor, weight: Tensor | None, names: list[str], ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `z` (n, q) over all ranks, if each column has a say of its own."""
    weight = torch.ones_like(z[:, 0]) if weight is None else weight.cpu().double()

    def added(part: Tensor) -> Tensor:
        return z.new_tensor(ranks.gather(part.tolist())).sum(0)

    total = added(weight.sum())
    mean = added(weight @ z) / total
    covariance = added((z - mean).T * weight @ (z - mean)) / total
    sd = covariance.diagonal().sqrt()
    for name, flat in zip(names, (sd <= 1e-12 * mean.abs()).tolist(), strict=True):
        if flat:
            raise ValueError(constant(name))
    values, vectors = torch.linalg.eigh(covariance / sd / sd[:, None])
    if values[0] < _COLLINEAR:
        tied = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 1e-2]
        raise ValueError(
            f"The covariates {tied} are collinear: one follows from the others, so their effects "
            "cannot be told apart. Drop one of them."
        )
    return mean, covariance
