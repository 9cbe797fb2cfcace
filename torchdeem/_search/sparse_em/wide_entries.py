"""Starts that can see a signal in a few entries, which k-means on all of them cannot."""

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import Dims, Factors, apply, diagonal, outer, submatrix
from ..._linalg import eigh
from ..._steps.covariance import precisions, root
from ..._steps.kmeans import affordable_runs, best_run, kmeans_runs
from ..grouping import Start
from ..settings import Settings
from .model_check import Searchable

_SIZES = (4, 16)  # entries in the views by variance
_PARTIAL, _SKEWED = 8, 5
_LLOYD_STEPS = 8
MOST_CLUSTERS = 12  # beyond this, a few entries cannot give a start


def wide_entry_starts(searchable: Searchable, settings: Settings) -> list[Start]:
    """k-means on the K - 1 leading components of each view."""
    generator = settings.generator
    wanted = [k for k in settings.clusters if 1 < k <= MOST_CLUSTERS]
    if not wanted:
        return []
    weight, found = searchable.view.per_row.weight, []
    names, views = _views(searchable.view, searchable.fit.factors)
    for k in wanted:
        leading = views[..., : k - 1].contiguous()
        if k == 2:  # EM soon moves a cut on a line to its place. A skewed line is cut in its tail.
            line = leading[..., 0]
            line = line * line.pow(3).sum(1, keepdim=True).sign()
            cuts, skewed = torch.zeros_like(line[:, :1]), names.index("skewed entries")
            cuts[skewed] = line[skewed].square().mean().sqrt()
            labels = (line > cuts).long()
        else:
            runs = min(3, affordable_runs(leading, k))
            labels = best_run(*kmeans_runs(leading, k, generator, runs, weight, _LLOYD_STEPS))
        pairs = zip(names, labels, strict=True)
        found += [Start(name, "from a few entries", k, row, broad=False) for name, row in pairs]
    return found


def _views(sample: Source, factors: Factors) -> tuple[list[str], Tensor]:
    """Principal components (V, n, d) of the few entries that depart most from the Kronecker fit."""
    sizes = sorted({min(size, sample.p) for size in _SIZES})
    inverse = precisions(factors) if factors[1:] else ()

    def powers(chunk: Chunk) -> list[Tensor]:
        squares = chunk.x * chunk.x
        sums = [chunk.add_rows(squares), chunk.add_rows(squares.mul_(chunk.x))]
        return sums + ([chunk.add_rows(apply(chunk.x, inverse).square_())] if inverse else [])

    second, third, *partial = (part / sample.total for part in sample.sum(powers))
    # One factor fits any variances, so for vectors only their size is a hint.
    excess = second / (_variances(factors) if inverse else second.median())
    # A small cluster shows as much in an entry's skewness as in its variance.
    skewed = (excess - 1).relu().square() * 3 + (third.square() / second**3).nan_to_num(0)

    def view(score: Tensor, covariance: Factors, change: Factors = ()) -> Tensor:
        top = score.nan_to_num(0).topk(sizes[-1]).indices
        x = sample.map(lambda c: (apply(c.x, change) if change else c.x).index_select(1, top))
        if not inverse:
            return x / diagonal(factors[0])[top].sqrt()
        lower = root(submatrix(covariance, top[None])[0])
        return torch.linalg.solve_triangular(lower.T, x, upper=True, left=False)

    wide = view(excess, factors)
    views = [(f"{size} wide entries", size, wide) for size in sizes]
    views.append(("skewed entries", _SKEWED, view(skewed, factors)))
    if inverse:  # Given all others, an entry shows a shift that correlated noise hides.
        given = view(partial[0] / _variances(inverse), inverse, inverse)
        views.append(("partial entries", _PARTIAL, given))
        views.append(("neighbouring entries", 8, view(_pooled(excess, sample.dims), factors)))
    # Whitening by a Cholesky factor is nested: the first columns whiten the first entries.
    columns, weight = torch.arange(sizes[-1], device=sample.device), sample.per_row.weight
    stack = torch.stack([x * (columns < size) for _, size, x in views]).nan_to_num_(0, 0, 0)
    weighted = stack.mT if weight is None else stack.mT * weight
    turn = eigh(weighted @ stack)[1].flip(2)
    return [name for name, _, _ in views], stack @ turn


def _variances(factors: Factors) -> Tensor:
    return outer([diagonal(factor) for factor in factors])


def _pooled(excess: Tensor, dims: Dims) -> Tensor:
    """Each entry's excess, raised by that of the best fibre through it."""
    grid = (excess - 1).view(dims)
    fibres = [grid.sum(m, keepdim=True).expand(dims) / size**0.5 for m, size in enumerate(dims)]
    return (grid + torch.stack(fibres).amax(0)).flatten()
