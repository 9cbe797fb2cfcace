"""The scan: a small region that differs between the clusters, under far larger variation.

Every matched filter's response is cut in two, and the best cuts are sharpened with the filters
around them. A local difference is a wide gap that the rest of the sample cannot predict.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._linalg import orthonormal
from ..._records import take
from ..._steps.cuts import distinct, first_cuts, gaps, rough_cuts, sharpened, standardised
from ..._steps.filters import Filters, dilated, lattice, matched_filters, positions
from ..._steps.kmeans import kmeans
from ..._steps.ridge import ridge_rule
from ..sample.grid import Grid, roughness
from ..sample.overview import Overview
from ..start import Start

_FEWEST_ROWS, _MOST_ROWS = 20, 400
_ENOUGH_ROWS, _LUCK = 64, 2.0  # with fewer rows, the best of many cuts gains this over √n by luck
_MOST_CLUSTERS = 6
_ORDERED, _SMOOTH = 0.97, 0.6  # roughness below which a mode has some order, and a clear one
_PEAKS, _SEEDS = 64, 20  # filters that are cut exactly, and cuts that are sharpened
_NEARBY, _TERMS = 160, 10  # filters that may sharpen a cut, and how many do
_REACH, _LEAST_REACH = 3.0, 0.2  # "the rest" begins this many widths, or shares of a side, away
_EXCESS = 0.1  # a difference adds variance: the worth of a filter's log excess of it
_CORE, _MARGIN = 0.5, 2  # a region's edge, as a share of its peak, and the steps beyond it
_ELSEWHERE = 0.6  # the share of that peak at which another place joins the region
_ASKED_ROWS, _COMPARED_ENTRIES, _NEIGHBOURS = 128, 384, 3  # in the vote of neighbours
_LEAST_CELL = 0.06  # the share of the samples that makes a combination of cuts a cluster


@dataclass(frozen=True, eq=False)
class _Cuts:
    sides: Tensor  # (C, n) zeros and ones
    scores: Tensor  # (C, n)
    evidence: Tensor  # (C,)
    near: Tensor  # (C, entries) whether each is within reach of the cut's first filter


def propose(overview: Overview) -> list[Start]:
    sample, settings = overview.sample, overview.settings
    asked = settings.init == "scan"
    wanted = [k for k in settings.clusters if k > 1 and (asked or k <= _MOST_CLUSTERS)]
    if not wanted or sample.n < _FEWEST_ROWS or sample.p < 2:
        return []
    # Where the model holds, the sparse search needs the scan only for a smooth signal.
    if not asked and min(roughness(sample)) > (_SMOOTH if overview.normal else _ORDERED):
        return []
    grid, weight = overview.grid, sample.per_row.weight
    rows = (
        torch.arange(sample.n, device=sample.device) if weight is None else weight.nonzero()[:, 0]
    )
    if len(rows) > _MOST_ROWS:
        drawn = torch.randperm(len(rows), generator=settings.generator, device="cpu")
        rows = rows[drawn[:_MOST_ROWS].to(sample.device)]
    x, z = grid.x[rows], sample.per_row.covariates
    z = x[:, :0].T if z is None else orthonormal(z[rows] - z[rows].mean(0)).T
    x = (x - x.mean(0)).addmm_(z.T, z @ x, alpha=-1)
    cuts, found = _best_cuts(x, z, grid), []
    for k in wanted:
        used = take(cuts, slice(_needed(cuts.sides, k)))
        spread = (used.scores - _side_means(used)).norm(dim=1, keepdim=True).clamp_min(1e-9)
        some = kmeans((used.scores / spread).T.contiguous(), k, settings.generator, 4)
        region, labels = _region(x, used, grid), torch.zeros_like(grid.x[:, 0], dtype=torch.long)
        if len(rows) < sample.n:  # The other rows follow a rule that these teach.
            labels = ridge_rule(grid.x[rows][:, region], some, k).logits(grid.x[:, region])[0]
            labels = labels.argmax(0)
        labels[rows] = some
        evidence = tuple(used.evidence.tolist())
        start = Start("scan", "in a local region", k, labels, broad=False)
        found.append(replace(start, region=region, evidence=evidence))
    return found


def _best_cuts(x: Tensor, z: Tensor, grid: Grid) -> _Cuts:
    """Cuts that do not resemble each other, best first. `x` is orthogonal to the covariates `z`."""
    n, filters = len(x), matched_filters(x, grid.dims)
    variances = x.square().mean(0)
    even = x / (variances + 0.1 * variances.mean()).sqrt().clamp_min(1e-18)
    promise = rough_cuts(filters.responses, z) + _EXCESS * filters.excess
    seeds = (promise + filters.peaks(promise)).topk(min(_PEAKS, len(promise))).indices
    sides = first_cuts(filters.responses[seeds], z)
    apart = torch.cdist(filters.places[seeds], lattice(positions(grid.dims, x)))
    near = apart <= (_REACH * filters.widths[seeds, None]).clamp_min(_LEAST_REACH)
    merits = _surprise(_explained_by_means(sides, even, near))
    merits -= _surprise(promise[seeds].clamp_max(0.99))
    kept = torch.tensor(distinct(merits, sides, _SEEDS), device=x.device)
    seeds, near = seeds[kept], near[kept]

    terms = max(2, min(_TERMS, n // 15))
    scores, sides = sharpened(filters.responses[_nearby(filters, seeds)], sides[kept], terms, z)
    chance = 0.5 / (n * sides.var(1)).sqrt().clamp_min(1e-3)  # A small side is a noisy one.
    evidence = (gaps(scores, sides).square() / 4).log1p() / 2 - chance
    evidence += _EXCESS * filters.excess[seeds]
    explained = _explained_by_means(sides, even, near)
    # Some backgrounds have gaps everywhere, such as strokes of ink.
    usual = (evidence + _surprise(explained)).median()
    evidence += _surprise(explained.maximum(_explained_by_neighbours(sides, even, near))) - usual
    evidence -= _LUCK * max(0, n**-0.5 - _ENOUGH_ROWS**-0.5)
    order = torch.tensor(distinct(evidence, sides, _SEEDS), device=x.device)
    return take(_Cuts(sides, scores, evidence, near), order)


def _nearby(filters: Filters, seeds: Tensor) -> Tensor:
    """(C, m) the filters of any kind that overlap each seed most."""
    apart = torch.cdist(filters.places[seeds], filters.places).square()
    apart /= filters.widths[seeds, None].square() + filters.widths.square()
    return apart.topk(min(_NEARBY, apart.shape[1]), largest=False).indices


def _surprise(explained: Tensor) -> Tensor:
    """The log of the deviation that is left, once a share of the variance is `explained`."""
    return (1 - explained).clamp_min(1e-4).log() / 2


def _explained_by_means(sides: Tensor, x: Tensor, near: Tensor) -> Tensor:
    """(C,) the share of each cut's variance that the nearer mean explains, beyond `near`.

    The sample itself is left out of the means.
    """
    target, far = standardised(sides), (~near).to(x.dtype)
    predicted = (target @ x * far) @ x.T - target * (far @ x.square().T)
    return (standardised(predicted) * target).mean(1).relu().square()


def _explained_by_neighbours(sides: Tensor, x: Tensor, near: Tensor) -> Tensor:
    """(C,) likewise for the vote of the nearest samples, which know a person by their face."""
    n, p = x.shape
    count = min(p, _COMPARED_ENTRIES)  # Multiples of the golden ratio spread over any grid.
    entries = torch.arange(count, device=x.device)
    entries = entries if count == p else (entries * 0.618034 % 1 * p).long()
    asked = slice(None, None, math.ceil(n / _ASKED_ROWS))
    x, far = x[:, entries], ~near[:, None, entries]
    closeness = (x[asked] * far) @ x.T - far.to(x.dtype) @ x.square().T / 2
    rows = torch.arange(n, device=x.device)
    nearest = closeness.masked_fill_(rows[asked, None] == rows, -torch.inf).topk(_NEIGHBOURS)[1]
    votes = sides.gather(1, nearest.flatten(1)).view_as(nearest).sum(2)
    return (standardised(votes) * standardised(sides[:, asked])).mean(1).relu().square()


def _needed(sides: Tensor, k: int) -> int:
    """How many of the best cuts make `k` clusters: two that cross make four."""
    cells = torch.zeros_like(sides[0])
    for count, cut in enumerate(sides[: k - 1], 1):
        cells = 2 * cells + cut
        if count >= math.log2(k):
            sizes = (cells == cells[:, None]).sum(1).to(cells.dtype)
            if float(((sizes >= _LEAST_CELL * len(cells)) / sizes).sum()) > k - 0.5:
                break
    return count


def _side_means(cuts: _Cuts) -> Tensor:
    """(C, n) the mean score on each sample's side."""
    sides = torch.stack([cuts.sides, 1 - cuts.sides])
    means = (sides * cuts.scores).sum(2, keepdim=True) / sides.sum(2, keepdim=True).clamp_min(1)
    return (sides * means).sum(0)


def _region(x: Tensor, cuts: _Cuts, grid: Grid) -> Tensor:
    """The entries of the grid that differ across a cut around its peaks, with a margin."""
    differs = (standardised(cuts.sides) @ standardised(x.T).T / len(x)).abs()
    peak = (differs * cuts.near).amax(1, keepdim=True)
    inside = (differs > (_CORE * peak).clamp_min(3 / len(x) ** 0.5)).to(x.dtype)
    chance = (math.sqrt(2 * math.log(x.shape[1])) + 1) / len(x) ** 0.5
    elsewhere = differs > (_ELSEWHERE * peak).clamp_min(chance)
    region = (((differs == peak) & cuts.near) | elsewhere).to(x.dtype)
    for _ in range(max(grid.dims) // 3):
        region = region.maximum(dilated(region, grid.dims) * inside)
    for _ in range(_MARGIN):  # The surroundings tell what the background would have been.
        region = dilated(region, grid.dims)
    return (region.any(0) & (x.any(0) | ~x.any())).nonzero()[:, 0]
