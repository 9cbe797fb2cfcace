"""Starts that can see a signal in a few entries, which k-means on all of them cannot.

A difference between clusters adds variance, or skew, to its entries. So each start clusters the
leading components of a few entries that depart most from the Kronecker fit, as the diagonal
thresholding of Johnstone and Lu (2009) does for sparse principal components.
"""

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.kmeans import affordable_runs, kmeans
from ..._algebra.linalg import cholesky, eigh
from ..._algebra.modes import submatrix, with_best_fibre
from ..grouping import Grouping

MOST_CLUSTERS = 12  # Beyond this, a few entries cannot give a start.

_FEW, _MANY, _SKEWED, _SOME = 4, 16, 5, 8  # entries in each view
_LLOYD_STEPS = 8


def wide_entry_starts(
    x: Tensor, covariance: Kronecker, counts: list[int], generator: torch.Generator
) -> list[Grouping]:
    """Run k-means on the K - 1 leading components of each view of `x` (n, q)."""
    counts = [k for k in counts if 1 < k <= MOST_CLUSTERS]
    if not counts:
        return []
    (names, views), found = _views(x, covariance), []
    for k in counts:
        leading = views[..., : k - 1].contiguous()
        if k == 2:
            labels = _cut_lines(leading[..., 0], names.index("skewed entries"))
        else:
            runs = affordable_runs(leading, k, 3)
            labels = kmeans(leading, k, generator, runs, max_iter=_LLOYD_STEPS)[:, 0]
        found += [
            Grouping("sparse EM", name, k, row) for name, row in zip(names, labels, strict=True)
        ]
    return found


def _cut_lines(lines: Tensor, skewed: int) -> Tensor:
    """Cut (V, n) lines at their mean, but the `skewed` one in its tail. EM soon moves a cut."""
    lines = lines * lines.pow(3).sum(1, keepdim=True).sign()
    cuts = torch.zeros_like(lines[:, :1])
    cuts[skewed] = lines[skewed].square().mean().sqrt()
    return (lines > cuts).long()


def _views(x: Tensor, covariance: Kronecker) -> tuple[list[str], Tensor]:
    """Name each view, and give its (V, n, d) principal components."""
    is_tensor, width = len(covariance.factors) > 1, min(_MANY, x.shape[1])
    squares = x.square()
    second, third = squares.mean(0), squares.mul_(x).mean(0)
    # One factor fits any variances, so for vectors only their size is a hint.
    excess = second / (covariance.variances() if is_tensor else second.median())
    # A small cluster shows as much in an entry's skewness as in its variance.
    skewed = (excess - 1).relu().square() * 3 + (third.square() / second**3).nan_to_num(0)

    def whitened(score: Tensor, values: Tensor = x, own: Kronecker = covariance) -> Tensor:
        top = score.nan_to_num(0).topk(width).indices
        if not is_tensor:
            return values[:, top] / own.variances()[top].sqrt()
        lower = cholesky(submatrix(own.factors, top[None])[0])
        return torch.linalg.solve_triangular(lower.T, values[:, top], upper=True, left=False)

    wide = whitened(excess)
    views = [(f"{size} wide entries", size, wide) for size in sorted({min(_FEW, width), width})]
    views.append(("skewed entries", _SKEWED, whitened(skewed)))
    if is_tensor:  # Given all others, an entry shows a shift that correlated noise hides.
        inverse, dims = Kronecker(covariance.precisions), tuple(map(len, covariance.factors))
        partial = inverse.times(x)
        given = whitened(partial.square().mean(0) / inverse.variances(), partial, inverse)
        views.append(("partial entries", _SOME, given))
        views.append(("neighbouring entries", _SOME, whitened(with_best_fibre(excess - 1, dims))))
    # Whitening by a Cholesky factor is nested: the first columns whiten the first entries.
    columns = torch.arange(width, device=x.device)
    stack = torch.stack([white * (columns < size) for _, size, white in views]).nan_to_num_(0, 0, 0)
    return [name for name, _, _ in views], stack @ eigh(stack.mT @ stack)[1]
