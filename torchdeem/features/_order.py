"""Which modes of a tensor are ordered, as time and space are, and which merely list channels.

In an ordered mode, slices that lie close are more alike, or less, than slices taken at random.
That is tested against shuffled slices, as in Mantel's test.
"""

import math

import torch
from torch import Tensor

from .._algebra.modes import Dims

SHORTEST = 8  # slices, below which a mode has no room for a filter

_NUMBERS, _FEWEST_ROWS = 2**17, 16  # that are looked at
_LAGS = (1, 2)  # A wave with a period of four slices shows only at the second.
_SHUFFLED_PAIRS = 256
_CRITICAL = 4.5  # standard errors, which shuffled slices pass less than once in a hundred


def ordered_modes(x: Tensor) -> Dims:
    """List the modes of the samples `x` (n, p1, ..., pM) that are ordered, counting from 0."""
    x = x[: max(_FEWEST_ROWS, _NUMBERS // x[0].numel())]
    x = _centred(x / x.abs().amax().clamp_min(torch.finfo(x.dtype).tiny))
    variances = x.square().mean(0)
    x = x / (variances + 0.1 * variances.mean() + 1e-30).sqrt()
    both = torch.stack([x, _centred(x.abs())])  # A burst of noise shows only in the magnitudes.
    long = (mode for mode, size in enumerate(x.shape[1:]) if size >= SHORTEST)
    return tuple(m for m in long if _evidence(both.movedim(m + 2, 0).flatten(2)) > _CRITICAL)


def _centred(x: Tensor) -> Tensor:
    return x - x.mean(0)


def _evidence(slices: Tensor) -> float:
    """Return by how many standard errors close `slices` (size, 2, m) differ from random pairs."""
    size, generator = len(slices), torch.Generator().manual_seed(0)
    slices = slices.contiguous()

    def products(rows: Tensor, lag: int) -> Tensor:
        return (rows[lag:] * rows[:-lag]).mean(2)

    if size <= _SHUFFLED_PAIRS:  # All pairs cost less than a few shuffles.
        first, second = torch.triu_indices(size, size, 1, device="cpu").to(slices.device)
        every = slices.transpose(0, 1) @ slices.permute(1, 2, 0) / slices.shape[2]
        chance = every[:, first, second].T
    else:
        order = torch.randperm(size, generator=generator, device="cpu").to(slices.device)
        chance = torch.cat([products(slices[order], lag) for lag in (1, 2, 3, 4)])
    close = torch.stack([products(slices, lag).mean(0) for lag in _LAGS])
    error = chance.std(0) * math.sqrt(1 / size + 1 / len(chance))
    return float(((close - chance.mean(0)).abs() / error.clamp_min(1e-6)).amax())
