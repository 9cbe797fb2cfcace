"""The sample on a coarse grid, where the order of its slices means something."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import Dims, Factors, mode_products

_MOST_SLICES, _MOST_ENTRIES = 32, 6000
_PROBED_NUMBERS, _FEWEST_PROBES = 2**18, 16


@dataclass(frozen=True, eq=False)
class Grid:
    """Each coarse slice is a weighted mean of the slices around it."""

    x: Tensor  # (n, entries), at a mean variance of one
    dims: Dims
    averages: Factors  # each (coarse size, pm)

    @classmethod
    def of(cls, sample: Source) -> "Grid":
        dims = [min(size, _MOST_SLICES) for size in sample.dims]
        while math.prod(dims) > _MOST_ENTRIES:
            dims[dims.index(max(dims))] -= 1
        averages = []
        for size, count in zip(sample.dims, dims, strict=True):
            at = torch.arange(size, dtype=sample.dtype, device=sample.device)
            hats = (1 - (at[:count, None] - ((at + 0.5) * (count / size) - 0.5)).abs()).relu()
            averages.append(hats / hats.sum(1, keepdim=True))
        x = sample.map(lambda c: mode_products(c.x.view(-1, *sample.dims), averages).flatten(1))
        spread = x.square().mean().sqrt().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        return cls(x / spread, tuple(dims), (averages[0] / spread, *averages[1:]))

    def expanded(self, coef: Tensor) -> Tensor:
        """Coefficients (K, p) that do to the sample what `coef` does to the grid."""
        return mode_products(coef.reshape(-1, *self.dims), [a.T for a in self.averages]).flatten(1)


def roughness(sample: Source) -> list[float]:
    """Von Neumann's ratio along each mode: 1 if neighbours differ as much as any two slices."""
    rows = max(_FEWEST_PROBES, _PROBED_NUMBERS // sample.p)
    x = next(sample.chunks()).x[:rows]
    x = x - x.mean(0)
    x = (x * x.square().mean(0).rsqrt()).nan_to_num_(0, 0, 0).view(-1, *sample.dims)
    ratios = []
    for mode, size in enumerate(sample.dims, 1):
        steps = x.diff(dim=mode).square_().mean()
        scatter = x.square().mean() - x.mean(mode).square_().mean()
        ratios.append(steps / scatter * ((size - 1) / size / 2))
    return torch.stack(ratios).nan_to_num(1, 1).tolist()
