"""The neighbour-graph start for pictures and signals: k-means on a diffusion map."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._linalg import eigh, orthonormal
from ..._steps.kmeans import affordable_runs, best_run, kmeans_runs
from ..grouping import Start
from .graph import Graph

_MOST_EIGENVECTORS = 192


def diffusion_starts(
    graph: Graph, counts: list[int], generator: torch.Generator, weight: Tensor | None
) -> list[Start]:
    diffusion = Diffusion.of(graph, max(counts), generator)
    return [
        Start("diffusion", "from neighbours", k, diffusion.labels(k, generator, weight)[0])
        for k in counts
    ]


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Coordinates in which the rows that a random walk links lie close together."""

    vectors: Tensor  # (n, c)
    values: Tensor | None  # (c,) eigenvalues, largest first, unless `vectors` are already faded

    @classmethod
    def of(cls, graph: Graph, k: int, generator: torch.Generator) -> "Diffusion":
        """For up to `k` clusters."""
        n, scale = len(graph.degree), graph.degree.rsqrt()
        width = min(n, 3 * k + 6, _MOST_EIGENVECTORS)
        draws = torch.randn(n, width, generator=generator, dtype=torch.float32, device="cpu")
        block = draws.to(scale.device, scale.dtype)

        def walk(columns: Tensor) -> Tensor:
            return graph.times(columns * scale).mul_(scale)

        if width < min(n, 1.5 * k):  # Too many eigenvectors: a random projection of the walk.
            for _ in range(30):
                block = walk(block).lerp_(block, 0.2)
                if block.square().sum() < k * width:
                    break
            return cls(block, None)
        for _ in range(4):  # Subspace iteration, with a Chebyshev filter on -0.6 to 0.8.
            before, block = block, walk(block).mul_(1.4).sub_(block, alpha=0.15)
            for _ in range(9 if n > 10 * width else 2):
                before, block = block, walk(block).mul_(2.8).sub_(block, alpha=0.3).sub_(before)
            block = orthonormal(block).contiguous()
        values, turn = eigh(block.T @ walk(block))
        return cls(block @ turn.flip(1), values.flip(0))

    def labels(self, k: int, generator: torch.Generator, weight: Tensor | None) -> Tensor:
        """(1, n) labels by k-means, after as long a walk as leaves about `k` directions."""
        points = self.vectors
        if self.values is not None:
            edge = self.values[k].clamp_min(0.05)
            fade = (self.values.relu() / edge) ** (0.75 / (1 - edge).clamp_min(1e-3))
            points = (points * fade)[:, : 3 * k]
        points = normalize(points, eps=1e-30)
        points = points - points.mean(0)
        runs = affordable_runs(points, k)
        return best_run(*kmeans_runs(points[None], k, generator, runs, weight))
