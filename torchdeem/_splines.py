"""Natural cubic splines, for covariates whose effect is curved, as that of age often is.

A natural spline is cubic between its knots and straight beyond the outer two, so it stays tame for
a new sample that lies outside the fitted range (Hastie, Tibshirani and Friedman, 2009, 5.2.1).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_ROWS_A_COLUMN = 5  # Curves get fewer knots where they would leave less than this.


@dataclass(frozen=True, eq=False)
class Splines:
    """c splines as polynomials. Piece 0 ends at knot 0, and piece i + 1 starts at knot i."""

    knots: Tensor  # (c, k), in order; a spline with fewer repeats its last
    pieces: Tensor  # (c, k + 1, 4) coefficients, from the constant to the cube

    @classmethod
    def through(cls, knots: np.ndarray, heights: np.ndarray) -> "Splines":
        """Make the natural splines that have the `heights` (k, c) at the `knots` (k,)."""
        from scipy.interpolate import CubicSpline

        cubic = CubicSpline(knots, heights, bc_type="natural")
        ends = np.zeros((4, 2, heights.shape[1]))
        ends[0], ends[1] = heights[[0, -1]], cubic(knots[[0, -1]], nu=1)
        pieces = np.concatenate([ends[:, :1], cubic.c[::-1], ends[:, 1:]], 1).T
        shared = np.tile(knots.astype(float), (len(pieces), 1))
        return cls(torch.from_numpy(shared), torch.from_numpy(pieces.copy()))

    def padded(self, count: int) -> "Splines":
        """Return the same splines with `count` knots."""
        last = self.knots.shape[1] - 1
        places = torch.arange(count + 1, device=self.knots.device)
        knots = self.knots[:, places[:-1].clamp_max(last)]
        return Splines(knots, self.pieces[:, places.clamp_max(last + 1)])

    def __call__(self, values: Tensor) -> Tensor:
        """Evaluate each spline at its own column of `values` (n, c), differentiably."""
        each = torch.arange(len(self.knots), device=values.device)
        passed = (values[:, :, None] >= self.knots).sum(2)
        offset = values - self.knots[each, (passed - 1).clamp_min(0)]
        constant, linear, square, cube = self.pieces[each, passed].unbind(2)
        return constant + offset * (linear + offset * (square + offset * cube))


def knot_count(rows: int, curved: int, straight: int) -> int:
    """Say how many knots each of so many `curved` covariates gets, beside `straight` columns.

    The knots grow as the fifth root of the rows, which is the usual rate. Two knots give a line.
    """
    room = (rows // _ROWS_A_COLUMN - straight) // max(curved, 1)
    return max(2, min(round(2 * rows**0.2), room + 1))


def quantile_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` knots at evenly spaced quantiles of `values`, both ends included.

    Each knot is one of the values, so a covariate with few values gets few knots.
    """
    return np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))


def natural_basis(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return (n, knots - 1) columns that span the natural splines, together with a constant.

    Column j is the spline that is 1 at knot j + 1 and 0 at all others.
    """
    splines = Splines.through(knots, np.eye(len(knots))[:, 1:])
    return splines(torch.from_numpy(np.tile(values[:, None], len(knots) - 1))).numpy()
