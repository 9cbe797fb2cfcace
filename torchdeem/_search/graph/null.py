"""Whether a cut is better than those of data without clusters, by a rotation test.

If the rows were draws from one Gaussian, of any covariance, a random rotation of them would be as
likely as they are (Langsrud, 2005). So a cut's conductance is compared with the best in rotated
copies. Each copy's rows get the lengths of the real ones, which allows for heavy tails.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.linalg import orthonormal
from ..._algebra.neighbours import Graphs
from ..._algebra.random import normal_like
from . import cuts

FLAT = math.log(12 / (2 * math.pi)) / 2  # how much thinner a flat continuum is in the middle

_ROWS, _ROWS_A_CLUSTER = 500, 40  # that are compared, and that each cluster should have of them
_PSEUDO_ROWS = 4  # whose edges every cut is taken to lose, since few rows have breaks by chance
_CRITICAL = 3.0  # Under one in twenty sets without clusters goes beyond this.
_DOUBT = 7.5  # how far from that one copy may put the statistic by chance
_COPIES = (1, 6)  # at first, and more if the answer is in doubt


def beyond_chance(
    scores: Tensor,
    labels: Tensor,
    k: int,
    gap: float,
    link: Callable[[Tensor], Graphs],
    generator: torch.Generator,
) -> bool:
    """Test `labels` of the principal component `scores` (n, d), of which `link` makes graphs.

    The cut's `gap` counts too: the thin end of a skewed cloud has a low conductance, but no gap.
    Where the clusters are too many for the rows that are compared, a coarser cut stands in.
    """
    if len(labels) < 2 * k + 4:
        return True
    is_too_fine = min(k * _ROWS_A_CLUSTER, len(labels)) > _ROWS
    scores, labels = scores[:_ROWS], labels[:_ROWS]
    scores = (scores - scores.mean(0))[:, : len(scores) - 1]
    graph, rotated = link(scores[None]), []
    if is_too_fine:
        k, gap = _ROWS // _ROWS_A_CLUSTER, 0.0
        labels = _cut(graph, k, generator)[0]
    own = _conductance(graph, labels[None], k)[0]
    for count in _COPIES:
        graphs = link(_rotated(scores, count, generator))
        rotated += _conductance(graphs, _cut(graphs, k, generator), k)
        floor = _PSEUDO_ROWS / len(scores)
        ratio = (sum(rotated) / len(rotated) + floor) / (own + floor)
        statistic = (math.log(ratio) - FLAT) * math.sqrt(len(scores) * (k - 1)) + gap / 2
        if abs(statistic - _CRITICAL) > _DOUBT:
            break
    return statistic > _CRITICAL


def _cut(graphs: Graphs, k: int, generator: torch.Generator) -> Tensor:
    return cuts.by_kmeans(cuts.diffusion_map(graphs, k, generator), k, generator, 4)


def _conductance(graphs: Graphs, labels: Tensor, k: int) -> list[float]:
    """Return the mean share of their edges that the clusters `labels` (V, n) lose, once settled."""
    within, touching = cuts.volumes(graphs, cuts.settled(graphs, labels[:, None], k), k)
    return (1 - within / touching.clamp_min(1e-9)).mean((1, 2)).tolist()


def _rotated(scores: Tensor, count: int, generator: torch.Generator) -> Tensor:
    draws = normal_like(scores, (count, *scores.shape), generator)
    copies = orthonormal(draws - draws.mean(1, keepdim=True)) * scores.norm(dim=0)
    ranks = copies.norm(dim=2).argsort().argsort()
    return normalize(copies, dim=2, eps=1e-30) * scores.norm(dim=1).sort().values[ranks, None]
