"""Undo the small departures from the model that instruments make, for the search alone.

They are skew, a scale for each entry, a few dense patterns, and a scale for each sample. All are
estimated from residuals: from the rows themselves, they would take the signal with them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._kronecker import Dims, Factors, apply, diagonal, outer
from ..._linalg import eigh, orthonormal
from ..._steps.covariance import add_diagonal, floors, shrink, stabilised, whiteners
from ..._steps.moments import PlainMoments

_ROUNDS = 3
_PATTERNS = 6
_SPARSE = 6.0  # the kurtosis of a pattern's filter, above which it is taken for a sparse signal
_EDGE = 1.5  # how far a pattern must exceed the largest eigenvalue that noise would have
_SLACK = 1.2  # how far scales must spread beyond their sampling noise
_SUPPRESSORS = 4  # entries that a rule may use to cancel each pattern


@dataclass(frozen=True, eq=False)
class Corrected:
    x: Tensor  # (n, p), centred
    scales: Tensor  # (n, 1) what the rows were divided by
    suppressors: Tensor  # (p,) true for the entries in which the patterns show most


def corrected(x: Tensor, dims: Dims, labels: Tensor, k: int, weight: Tensor) -> Corrected:
    """`x` (n, p) as near to tensor normal within the clusters of `labels` as these steps get it."""
    members = (labels == torch.arange(k, device=x.device)[:, None]) * weight
    members = members / members.sum(1, keepdim=True).clamp_min(1e-30)
    share = weight / weight.sum()
    roots = (share * len(x)).sqrt()[:, None]
    for _ in range(2):
        x = _unskewed(x, x - (members @ x)[labels], share)
    within = rest = x - (members @ x)[labels]
    units, scales = torch.ones_like(x[0]), torch.ones_like(roots)
    if len(dims) == 1:  # A vector's one factor holds any patterns and entry scales already.
        z = apply(within, whiteners(_kronecker(within * roots, dims)))
        return _finished(x, _row_scales(z), share, units == 0)
    for _ in range(_ROUNDS):  # Each part is estimated anew, given the others.
        factors = _kronecker(rest / units * (roots / scales), dims)
        white, variances = whiteners(factors), outer([diagonal(factor) for factor in factors])
        z = apply(within / units, white)
        filters = _pattern_filters(z * (roots / _row_scales(z)), white) / units[:, None]
        scores = within @ filters
        taught = scores.T * (share / scales[:, 0].square())
        slopes = torch.linalg.solve_ex(add_diagonal(taught @ scores, 1e-6), taught).result
        patterns = slopes @ within
        rest, scales = within - scores @ patterns, _row_scales(z - scores @ (slopes @ z))
        squares = (rest / scales).square_()
        second = share @ squares
        noise = (share @ squares.square_() / second.square() - 1).nanmedian() / len(x)
        units = _shrunken_scales(second / variances, noise)
    top = (patterns.square() / second).nan_to_num(0).topk(min(_SUPPRESSORS, x.shape[1]))
    suppressors = torch.zeros_like(patterns).scatter_(1, top.indices, top.values).any(0)
    return _finished((x - x @ filters @ patterns) / units, scales, share, suppressors)


def _finished(x: Tensor, scales: Tensor, share: Tensor, suppressors: Tensor) -> Corrected:
    x = x / scales
    return Corrected(x - share @ x, scales, suppressors)


def _row_scales(z: Tensor) -> Tensor:
    """(n, 1) for whitened residuals."""
    return _shrunken_scales(z.square().mean(1), 2 / z.shape[1])[:, None]


def _unskewed(x: Tensor, within: Tensor, share: Tensor) -> Tensor:
    """`x` through the one logarithm, log(1 + c z) / c, that undoes its entries' median skewness."""
    squares = within.square()
    sd = (share @ squares).sqrt()
    skew = (share @ (squares * within) / sd**3).nanmedian().nan_to_num(0)
    bend = (skew / 3).clamp(-0.5, 0.5)
    bend = torch.where(bend.abs() < 1e-3, 1e-3, bend) / sd.clamp_min(1e-18)
    bent = x * bend
    inside = bent.clamp_min(-0.75)  # Beyond this, it goes on as a line.
    x = (inside.log1p() + 4 * (bent - inside)) / bend
    return x - share @ x


def _kronecker(rows: Tensor, dims: Dims) -> Factors:
    plain = PlainMoments(dims)
    found = tuple(part / len(rows) for part in plain(rows))
    factors = plain.factors(stabilised(found, floors(map(diagonal, found))))
    loads = (min(0.5, size * size / rows.numel()) for size in dims)
    return tuple(map(shrink, factors, loads))


def _pattern_filters(z: Tensor, white: Factors) -> Tensor:
    """(p, patterns) filters for the dense directions in which whitened `z` is far too wide."""
    n, p = z.shape
    basis = z[: _PATTERNS + 2].T
    for _ in range(3):
        basis = orthonormal(z.T @ (z @ basis))
    values, turn = eigh((z @ basis).T @ (z @ basis) / n)
    values, directions = values[-_PATTERNS:], (basis @ turn[:, -_PATTERNS:]).T
    noise = (z.square().sum() / n - values.sum()) / max(1, p - _PATTERNS)
    filters = apply(directions, [w.T for w in white])
    precision = outer([w.square().sum(0) for w in white])
    squares = filters.square() / precision
    dense = squares.square().mean(1) < _SPARSE * squares.mean(1).square()
    wide = values > _EDGE * noise * (1 + math.sqrt(p / n)) ** 2
    return (filters * ((dense & wide) / values.clamp_min(1e-18).sqrt())[:, None]).T


def _shrunken_scales(variances: Tensor, noise: Tensor | float) -> Tensor:
    """Scales for `variances`, less the part of their logs' spread that is sampling `noise`."""
    logs = variances.log().nan_to_num(torch.nan, torch.nan, torch.nan)
    logs = logs - logs.nanmedian()
    spread = (logs.abs().nanmedian() * 1.48).square()
    return (logs * (1 - _SLACK * noise / spread).relu() / 2).nan_to_num(0, 0, 0).exp()
