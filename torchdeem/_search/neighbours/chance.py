"""Whether the graph's partition is more than the graph finds in data without clusters.

If the rows were draws from one Gaussian, of any covariance, a random rotation of them would be as
likely as they are. So the partition's cut is compared with the best cut of rotated copies. Each
copy's rows get the lengths of the real ones, which allows for heavy tails.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._linalg import orthonormal
from ..prepare.prepared import Prepared
from .diffusion import Diffusion
from .graph import Graph

_ROWS, _ROWS_A_CLUSTER = 500, 40  # that are compared, and that each cluster should have of them
_FLAT = math.log(12 / (2 * math.pi)) / 2  # how much thinner a flat continuum is in the middle
_LUCK = 5.0  # about one in twenty sets without clusters goes beyond this


def beyond_chance(prepared: Prepared, labels: Tensor, k: int, gap: float) -> bool:
    """The partition's `gap` counts too: the thin end of a skewed cloud has a small cut, but no gap.

    Too many clusters for the rows that are compared get the benefit of the doubt.
    """
    if min(k * _ROWS_A_CLUSTER, len(labels)) > _ROWS or len(labels) < 2 * k + 4:
        return True
    generator, diffuse = prepared.settings.generator, prepared.diffuse
    points = prepared.denoised
    if (weight := prepared.sample.per_row.weight) is not None:
        points, labels = points[weight > 0], labels[weight > 0]
    if len(points) > _ROWS:
        rows = torch.randperm(len(points), generator=generator, device="cpu")[:_ROWS]
        points, labels = points[rows.to(points.device)], labels[rows.to(points.device)]
    points = (points - points.mean(0))[:, : len(points) - 1]
    own, copies = _cut(Graph.of(points, k, diffuse), labels[None], k), []
    for _ in range(8):
        graph = Graph.of(_rotated(points, generator), k, diffuse)
        copies.append(_cut(graph, Diffusion.of(graph, k, generator).labels(k, generator, None), k))
        ratio = max(sum(copies) / len(copies), 1e-4) / max(own, 1e-4)
        evidence = (math.log(ratio) - _FLAT) * math.sqrt(len(points) * (k - 1)) + gap / 2
        if abs(evidence - _LUCK) * len(copies) > 1.5 * _LUCK:  # More would not change the answer.
            break
    return evidence > _LUCK


def _cut(graph: Graph, labels: Tensor, k: int) -> float:
    """The mean share of their edges that the clusters lose, once their rows have settled."""
    kept, volumes = graph.volumes(graph.smoothed(labels, k), k)
    return float((1 - kept / volumes.clamp_min(1e-9)).mean())


def _rotated(points: Tensor, generator: torch.Generator) -> Tensor:
    draws = torch.randn(points.shape, generator=generator, dtype=torch.float32, device="cpu")
    draws = draws.to(points.device, points.dtype)
    copy = orthonormal(draws - draws.mean(0)) * points.norm(dim=0)
    ranks = copy.norm(dim=1).argsort().argsort()
    return normalize(copy, eps=1e-30) * points.norm(dim=1).sort().values[ranks, None]
