"""The bounded part of the sample on which the gap search works."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import Dims, scatter
from ..._linalg import orthonormal
from ..._spectrum import Eigen
from ..._steps.sums import entry_variances
from .cuts import LEAST_SHARE

_NUMBERS = 2**23  # beyond this many, slices are averaged; a vector may have twice as many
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
    spread: Callable[[Tensor], Tensor]  # takes coefficients (K, q) back to the sample's entries

    @classmethod
    def of(cls, sample: Source, places: Tensor, numbers: int = _NUMBERS) -> "Rows":
        x, dims, spread = _gathered(sample, places, numbers)
        x = _dithered(x)
        centre, z = x.mean(0), sample.per_row.covariates
        ones = torch.ones_like(x[:, :1])
        design = orthonormal(ones if z is None else torch.cat([ones, z[places]], 1)).T
        x = x.sub_(centre) if z is None else x.addmm_(design.T, design @ x, alpha=-1)
        variances = x.square().mean(0)
        # The floor keeps the noise of nearly constant entries from being blown up.
        scale = (variances + 0.1 * variances.mean()).rsqrt().where(variances > 0, 0)
        modes = mode_covariances(x[: max(8, _PROBED // x.shape[1])] * scale, dims, flip_flop=True)
        return cls(places, x, dims, design, modes, centre, scale, spread)

    def for_sample(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """Coefficients (K, p) and offsets (K,) that do to the sample what `coef` does to `x`."""
        return self.spread(coef), -(coef @ self.centre)


def along_modes(x: Tensor, dims: Dims, matrices: "list[Tensor | None] | list[Tensor]") -> Tensor:
    """Multiply each mode of the flat rows `x` by its matrix, if it has one."""
    rows, sizes = len(x), list(dims)
    for mode, (size, matrix) in enumerate(zip(dims, matrices, strict=True)):
        after = math.prod(dims[mode + 1 :])
        if matrix is not None and after == 1:
            x = x.reshape(-1, size) @ matrix.T
        elif matrix is not None:
            x = matrix @ x.reshape(-1, size, after)
        sizes[mode] = size if matrix is None else len(matrix)
    return x.reshape(rows, math.prod(sizes))


def drawn_rows(sample: Source, most: int, generator: torch.Generator) -> Tensor:
    """At most `most` rows that have weight, in random order."""
    weight = sample.per_row.weight
    order = torch.randperm(sample.n, generator=generator, device="cpu").to(sample.device)
    return (order if weight is None else order[weight[order] > 0])[:most]


def _gathered(
    sample: Source, places: Tensor, numbers: int
) -> tuple[Tensor, Dims, Callable[[Tensor], Tensor]]:
    """The rows in about so many `numbers`: a vector's widest entries, or means of slices."""
    if len(sample.dims) == 1 and len(places) * sample.p > 2 * numbers:
        kept = entry_variances(sample).topk(2 * numbers // len(places)).indices.sort().values
        x = sample.map(lambda chunk: chunk.x.index_select(1, kept))[places]
        return x, (len(kept),), lambda c: c.new_zeros(len(c), sample.p).index_copy_(1, kept, c)
    dims = list(sample.dims)
    while len(places) * math.prod(dims) > numbers and 2 < max(dims) <= 8 * _LONGEST:
        dims[dims.index(max(dims))] = (max(dims) + 1) // 2
    if tuple(dims) == sample.dims or len(dims) == 1:
        return sample.map(lambda chunk: chunk.x)[places], sample.dims, torch.clone
    averages = []
    for size, count in zip(sample.dims, dims, strict=True):
        bins = torch.arange(size, device=sample.device) * count // size
        members = (bins == torch.arange(count, device=sample.device)[:, None]).to(sample.dtype)
        averages.append(members / members.sum(1, keepdim=True))
    x = sample.map(lambda chunk: along_modes(chunk.x, sample.dims, averages))
    back = [each.T for each in averages]
    return x[places], tuple(dims), partial(along_modes, dims=tuple(dims), matrices=back)


def _dithered(x: Tensor) -> Tensor:
    """With each two-valued entry spread evenly over its step, so that alone it has no gap.

    Only such an entry reaches Bhatia and Davis's bound on the variance. One whose rarer value is
    too rare for a cut is left as it is.
    """
    low, mean, high = x.amin(0), x.mean(0), x.amax(0)
    bound, steps = (high - mean) * (mean - low), high - low
    two_valued = x.square().mean(0) - mean.square() > 0.999 * bound
    steps = steps * (two_valued & (bound > steps.square() * LEAST_SHARE / 2))
    if not steps.any():
        return x
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(x.shape, generator=generator, dtype=torch.float32, device="cpu") - 0.5
    return x.addcmul_(noise.to(x.device, x.dtype), steps)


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
