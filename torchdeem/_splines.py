"""Natural cubic splines, for covariates whose effect is curved, as that of age often is.

A natural spline is cubic between its knots and straight beyond the outer two, so it stays tame for
a new sample that lies outside the fitted range (Hastie, Tibshirani and Friedman, 2009, 5.2.1).
"""

import numpy as np


def quantile_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` knots at evenly spaced quantiles of `values`, both ends included.

    Each knot is one of the values, so a covariate with few values gets few knots.
    """
    return np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))


def natural_basis(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return (n, knots - 1) columns that span the natural splines, together with a constant.

    Column j is the spline that is 1 at knot j + 1 and 0 at all others. Two knots give a line.
    """
    from scipy.interpolate import CubicSpline

    splines = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = values.clip(knots[0], knots[-1])
    return splines(inside) + splines(inside, nu=1) * (values - inside)[:, None]
