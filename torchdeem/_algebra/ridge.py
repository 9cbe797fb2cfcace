"""Ridge regression with leave-one-out predictions, from one principal component analysis.

With more entries than samples, any labels can be fitted exactly, so a partition is judged only by
predictions for rows that were left out. Those have a closed form (Allen, 1974), and every target
and every penalty share the decomposition.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import cholesky, identity_like
from .pca import Components

_RANKS = (5, 20)  # The stronger penalties are the eigenvalues at these ranks.
_UNREACHED = 0.01  # of the scatter that one feature explains by chance


@dataclass(frozen=True, eq=False)
class Ridge:
    """Regressions on the same n rows, for any batch of features and penalties.

    The fitted values of a target t are t Bᵀ B + t Dᵀ D. The design D is not penalised: it spans
    the constant and any covariates, and the features must be orthogonal to it.
    """

    basis: Tensor  # (..., r, n): B
    design: Tensor  # (c, n): D, whose rows are orthonormal
    leverage: Tensor  # (..., 1, n): the weight of each row's target in its own fitted value

    @classmethod
    def of(cls, basis: Tensor, design: Tensor) -> "Ridge":
        """Make the regression whose fitted values are those of `basis` and `design`."""
        leverage = basis.square().sum(-2, keepdim=True) + design.square().sum(0)
        return cls(basis, design, leverage)

    @classmethod
    def of_components(cls, components: Components, penalties: Tensor, design: Tensor) -> "Ridge":
        """Make a regression on `components` (..., n, r) for each of `penalties` (..., L)."""
        squares = components.squares[..., None, :]
        kept = (squares / (squares + penalties[..., None])).sqrt()
        return cls.of(components.vectors.mT[..., None, :, :] * kept[..., None], design)

    @classmethod
    def of_features(cls, features: Tensor, penalty: float, design: Tensor) -> "Ridge":
        """Make a regression on each of many small sets of `features` (..., r, n), by Cholesky."""
        gram = features @ features.mT
        lower = cholesky(gram.add_(identity_like(gram), alpha=penalty))
        return cls.of(torch.linalg.solve_triangular(lower, features, upper=False), design)

    def fitted(self, targets: Tensor) -> Tensor:
        """Return the fitted values of `targets` (..., C, n), less the design's part."""
        return targets @ self.basis.mT @ self.basis

    def left_out(self, targets: Tensor) -> Tensor:
        """Predict each row's `targets` (..., C, n) from the other rows, less the design's part."""
        free = free_of(targets, self.design)
        residuals = free - self.fitted(free)
        return free - residuals / (1 - self.leverage).clamp_min(1e-3)

    def left_out_jointly(self, targets: Tensor) -> Tensor:
        """Predict `targets` (K, n) as `left_out` does, for a use that combines them.

        With fewer features than targets, some combinations would hold nothing but the mark of a
        row's own absence, which gives its target away. Those are projected out.
        """
        free = free_of(targets, self.design)
        slopes = free @ self.basis.mT
        gram = slopes @ slopes.mT
        slack = free.square().mean() * _UNREACHED + torch.finfo(gram.dtype).tiny ** 0.5
        lower = cholesky(gram + slack * identity_like(gram))
        return torch.cholesky_solve(gram, lower) @ self.left_out(targets)


def free_of(values: Tensor, design: Tensor) -> Tensor:
    """Remove from `values` (..., n) their least-squares fit by the orthonormal `design` (c, n)."""
    return values - values @ design.T @ design


def restored(scores: Tensor, targets: Tensor, design: Tensor) -> Tensor:
    """Give `scores` (..., n) back the part of their targets that went out with the covariates.

    That is the adjustment of the analysis of covariance. Covariates that explain most of a target
    keep their part.
    """
    if len(design) == 1:
        return scores
    targets = targets - targets.mean(-1, keepdim=True)
    lost = targets @ design.T @ design
    whole, free = (part.square().sum(-1, keepdim=True) for part in (targets, targets - lost))
    slope = (scores * (targets - lost)).sum(-1, keepdim=True) / free
    return scores + torch.where(free > whole / 2, slope, 0) * lost


def penalty_ladder(components: Components) -> Tensor:
    """Return (..., 3) penalties that leave about 5, about 20 and most of the components."""
    squares = components.squares
    n, rank = components.vectors.shape[-2:]
    least = squares.where(squares > 0, torch.inf).amin(-1, keepdim=True).nan_to_num(1, 1)
    places = [min(place, n // 3) for place in (*_RANKS, n)]
    ladder = [squares[..., at] if at < rank else squares[..., 0] * 0 for at in places]
    return torch.stack(ladder, -1).maximum(least / 10)
