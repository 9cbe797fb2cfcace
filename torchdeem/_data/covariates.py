"""The effects of covariates, which a source takes out of its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._splines import Splines
from .coding import constant
from .ranks import Ranks

_COLLINEAR = 1e-6  # the least eigenvalue of the covariates' correlations


@dataclass(frozen=True, eq=False)
class Curves:
    """c further columns for a regression, each a spline of one of its d coded covariates."""

    origin: Tensor  # (d,)
    loadings: Tensor  # (c, d): each row picks a covariate, and divides by its standard deviation
    splines: Splines

    def appended(self, z: Tensor) -> Tensor:
        """Return the covariates `z` (n, d) and then the curves, as precise as `z` or more so."""
        z = z.to(torch.promote_types(z.dtype, self.origin.dtype))
        standard = _centred(z, self.origin) @ self.loadings.T
        return torch.cat([z, self.splines(standard).to(z.device).to(z.dtype)], 1)


@dataclass(frozen=True, eq=False)
class Regression:
    """Sample i has the mean of its cluster, plus (z_i - center) @ effects.

    The q columns of z_i are the coded covariates, and then any `curves` of them.
    """

    center: Tensor  # (q,)
    covariance: Tensor  # (q, q), of the covariates
    effects: Tensor  # (q, p)
    curves: Curves | None = None

    def centred(self, z: Tensor) -> Tensor:
        """Return the (n, q) centred columns for the coded covariates `z`."""
        return _centred(z if self.curves is None else self.curves.appended(z), self.center)

    def residuals(self, x: Tensor, centred: Tensor) -> Tensor:
        return x.addmm(centred, self.effects, alpha=-1)


def _centred(z: Tensor, center: Tensor) -> Tensor:
    """Subtract in the precision of `z`, then go to the dtype and the device of `center`."""
    return (z - center.to(z.device)).to(center.dtype).to(center.device)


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
