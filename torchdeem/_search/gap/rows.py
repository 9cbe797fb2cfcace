"""The bounded part of the sample on which the gap search works."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import Dims, Factors, scatter
from ..._linalg import orthonormal
from ..._spectrum import Eigen

_NUMBERS = 2**23  # beyond this many, neighbouring slices are averaged
_LONGEST = 256  # a longer mode is not whitened: its covariance would cost more than the search
_PROBED = 2**20  # numbers from which the modes' covariances are estimated


@dataclass(frozen=True, eq=False)
class Rows:
    places: Tensor  # (n,) among the sample's rows
    x: Tensor  # (n, q) centred, and free of the covariates
    dims: Dims
    design: Tensor  # (c, n) an orthonormal basis of the constant and the covariates
    modes: tuple[Eigen | None, ...]  # the covariance of the standardised entries
    centre: Tensor  # (q,)
    scale: Tensor  # (q,) what standardises each entry
    averages: Factors | None  # each (qm, pm), if slices were averaged

    @classmethod
    def of(cls, sample: Source, places: Tensor, numbers: int = _NUMBERS) -> "Rows":
        x, dims, averages = _gathered(sample, places, numbers)
        centre, z = x.mean(0), sample.per_row.covariates
        ones = torch.ones_like(x[:, :1])
        design = orthonormal(ones if z is None else torch.cat([ones, z[places]], 1)).T
        x = x.sub_(centre) if z is None else x.addmm_(design.T, design @ x, alpha=-1)
        variances = x.square().mean(0)
        # The floor keeps the noise of nearly constant entries from being blown up.
        scale = (variances + 0.1 * variances.mean()).rsqrt().where(variances > 0, 0)
        modes = mode_covariances(x[: max(8, _PROBED // x.shape[1])] * scale, dims, flip_flop=True)
        return cls(places, x, dims, design, modes, centre, scale, averages)

    def for_sample(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """Coefficients (K, p) and offsets (K,) that do to the sample what `coef` does to `x`."""
        offsets = -(coef @ self.centre)
        if self.averages is not None:
            coef = along_modes(coef, self.dims, [each.T for each in self.averages])
        return coef, offsets


def along_modes(x: Tensor, dims: Dims, matrices: "list[Tensor | None] | list[Tensor]") -> Tensor:
    """Multiply each mode of the flat rows `x` by its matrix, if it has one."""
    before = len(x)
    for mode, (size, matrix) in enumerate(zip(dims, matrices, strict=True)):
        after = math.prod(dims[mode + 1 :])
        if matrix is not None and after == 1:
            x = x.reshape(-1, size) @ matrix.T
        elif matrix is not None:
            x = matrix @ x.reshape(-1, size, after)
    return x.reshape(before, -1)


def drawn_rows(sample: Source, most: int, generator: torch.Generator) -> Tensor:
    """At most `most` rows that have weight, in random order."""
    weight = sample.per_row.weight
    order = torch.randperm(sample.n, generator=generator, device="cpu").to(sample.device)
    return (order if weight is None else order[weight[order] > 0])[:most]


def _gathered(sample: Source, places: Tensor, numbers: int) -> tuple[Tensor, Dims, Factors | None]:
    dims = list(sample.dims)
    while len(places) * math.prod(dims) > numbers and 2 < max(dims) <= 8 * _LONGEST:
        dims[dims.index(max(dims))] = (max(dims) + 1) // 2
    if tuple(dims) == sample.dims or len(dims) == 1:
        return sample.map(lambda chunk: chunk.x)[places], sample.dims, None
    averages = []
    for size, count in zip(sample.dims, dims, strict=True):
        bins = torch.arange(size, device=sample.device) * count // size
        members = (bins == torch.arange(count, device=sample.device)[:, None]).to(sample.dtype)
        averages.append(members / members.sum(1, keepdim=True))
    x = sample.map(lambda chunk: along_modes(chunk.x, sample.dims, averages))
    return x[places], tuple(dims), tuple(averages)


def mode_covariances(x: Tensor, dims: Dims, flip_flop: bool) -> tuple[Eigen | None, ...]:
    """At a mean eigenvalue of one. A vector has none: ridge regression whitens it.

    One sweep of the `flip_flop` algorithm estimates each mode with the earlier ones whitened.
    """
    found: list[Eigen | None] = [None] * len(dims)
    x = x[: max(8, _PROBED * (1 if flip_flop else 4) // x.shape[1])]
    for mode, size in enumerate(dims):
        if 1 < size <= _LONGEST and size < x.shape[1]:
            found[mode] = e = Eigen.of(scatter(x, dims, mode)).shrunk(1e-3)
            if flip_flop and mode + 1 < len(dims):
                white = (e.basis * e.values.rsqrt()).T
                x = along_modes(x, dims, [white if m == mode else None for m in range(len(dims))])
    return tuple(found)


def powers(
    modes: tuple[Eigen | None, ...], power: float, shrinkage: float = 0.0
) -> list[Tensor | None]:
    """Each mode's covariance to a `power`, or None where it is taken to be the identity."""
    return [
        (e.basis * e.shrunk(shrinkage).values ** power) @ e.basis.T if e else None for e in modes
    ]
