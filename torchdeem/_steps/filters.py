"""Matched filters for a blob at every place of a grid, against the background's own covariance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kronecker import Dims, apply, mode_products, scatters
from .._linalg import orthonormal
from .._spectrum import Eigen
from .cuts import standardised

_WIDTHS = (0.03, 0.06, 0.11)  # shares of a side
_SHORTEST_SIDE = 12  # a mode with fewer slices, such as colour, is taken as part of a longer one
# Two models of the background, a Kronecker product and a few dense patterns: how much of the
# product is used, and how many patterns are faded.
_BACKGROUNDS = ((0.5, 0), (0.0, 10))


@dataclass(frozen=True, eq=False)
class Filters:
    """F filters."""

    responses: Tensor  # (F, n), standardised
    excess: Tensor  # (F,) the log of their variance, over the median one of their kind
    places: Tensor  # (F, M) as `positions` gives them
    widths: Tensor  # (F,)
    shapes: list[Dims]  # the grids of the kinds, which follow one another

    def peaks(self, values: Tensor) -> Tensor:
        """Whether each of `values` (F,) is the largest among its neighbours."""
        parts = values.split([torch.Size(shape).numel() for shape in self.shapes])
        pairs = zip(parts, self.shapes, strict=True)
        return values >= torch.cat([dilated(part[None], shape)[0] for part, shape in pairs])


def positions(dims: Dims, like: Tensor) -> list[Tensor]:
    """Where each mode's slices lie, as shares of its side."""
    steps = (torch.arange(size, dtype=like.dtype, device=like.device) for size in dims)
    return [step / max(len(step), _SHORTEST_SIDE) for step in steps]


def lattice(axes: list[Tensor]) -> Tensor:
    """(entries, M) all combinations, in row-major order."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


def dilated(values: Tensor, dims: Dims) -> Tensor:
    """The largest of `values` (C, entries) within one step along every mode."""
    values = values.view(-1, *dims)
    for mode, size in enumerate(dims, 1):
        padded = torch.cat([values.narrow(mode, 0, 1), values, values.narrow(mode, -1, 1)], mode)
        values = padded.narrow(mode, 0, size).maximum(padded.narrow(mode, 2, size)).maximum(values)
    return values.flatten(1)


def matched_filters(x: Tensor, dims: Dims) -> Filters:
    """For centred `x` (n, entries). There is about one filter for each width along a mode."""
    n, axes, spectra = len(x), positions(dims, x), [Eigen.of(s) for s in scatters(x, dims)]
    blurs = [[_blur(axis, width) for axis in axes] for width in _WIDTHS]
    responses, shapes, places, widths = [], [], [], []
    for share, patterns in _BACKGROUNDS:
        white = [(e.basis * e.shrunk(1 - share).values.rsqrt()) @ e.basis.T for e in spectra]
        z = _faded(apply(x, white) if share else x, min(patterns, n // 4))
        for width, blur in zip(_WIDTHS, blurs, strict=True):
            kernels = [kernel @ w for (kernel, _), w in zip(blur, white, strict=True)]
            found = mode_products(z.view(n, *dims), kernels)
            responses.append(found.movedim(0, -1).reshape(-1, n))
            shapes.append(tuple(found.shape[1:]))
            places.append(lattice([kept for _, kept in blur]))
            widths.append(torch.full_like(places[-1][:, 0], width))
    excess = []
    for part in responses:
        variance = part.square().mean(1)
        typical = variance.where(variance > 1e-4 * variance.mean(), torch.nan).nanmedian()
        excess.append((variance / typical).nan_to_num(1).clamp(0.2, 5).log())
    bank = standardised(torch.cat(responses))
    return Filters(bank, torch.cat(excess), torch.cat(places), torch.cat(widths), shapes)


def _blur(axis: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """Gaussian kernels of unit length along one mode, and their places."""
    side = max(len(axis), _SHORTEST_SIDE)
    slices = max(width * len(axis), 0.45)
    step = max(1, round(slices))
    kept = axis[(len(axis) - 1) % step // 2 :: step]
    kernels = (((kept[:, None] - axis) * (side / slices)).square() / -2).clamp_min(-30).exp()
    return kernels / kernels.norm(dim=1, keepdim=True), kept


def _faded(x: Tensor, patterns: int) -> Tensor:
    """`x` (S + ridge)⁻¹ for its scatter S, with the ridge at the eigenvalue after `patterns`."""
    gram = x @ x.T
    block = gram[:, :: max(1, len(x) // (2 * patterns + 6))]
    for _ in range(3):  # Subspace iteration: the ridge needs no precision.
        basis = orthonormal(block)
        block = gram @ basis
    values = Eigen.of(basis.T @ block).values
    ridge = values[-1 - patterns].maximum(values[-1] * 1e-5).clamp_min(1e-18)
    gram.div_(ridge).diagonal().add_(1)
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(gram).L) @ x
