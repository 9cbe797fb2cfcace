"""The scan: matched filters for a blob at every place, and for every single entry.

A small difference is lost among all entries, but it makes the response of its filter bimodal. The
filters work against two models of the background: a Kronecker product, and a few dense patterns.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._kronecker import Dims
from ..._linalg import eigh, orthonormal
from .cuts import standardised
from .rows import Rows, along_modes, mode_covariances, powers

_WIDTHS = (0.04, 0.1)  # of the blobs, as shares of a side
_MOST_FILTERS = 3000  # of each kind
_PATTERNS = 10
_SHRINKAGE = 0.1  # of the modes' covariances

Matrices = list[Tensor | None]  # one for each mode, or None to leave it as it is


@dataclass(frozen=True, eq=False)
class _Kind:
    matrices: Matrices
    shape: Dims  # of their outputs
    faded: bool  # whether the dense patterns are taken out first
    kept: Tensor  # the outputs that are filters, in order
    scale: Tensor  # what standardised them

    @property
    def places(self) -> Tensor:
        """(M, F) of its filters, among its outputs."""
        strides = (math.prod(self.shape[mode + 1 :]) for mode in range(len(self.shape)))
        pairs = zip(strides, self.shape, strict=True)
        return torch.stack([self.kept // stride % size for stride, size in pairs])


@dataclass(frozen=True, eq=False)
class Lattice:
    """The sample at the places of the narrowest blobs."""

    values: Tensor  # (G, n) small local means, standardised
    filters: slice  # the matched filters at those places
    shape: Dims


@dataclass(frozen=True, eq=False)
class Filters:
    responses: Tensor  # (F, n), standardised
    excess: Tensor  # (F,) the log of their variance, over the median one of their kind
    kinds: list[_Kind]
    patterns: Tensor  # (r, q): x - x Pᵀ P fades them
    lattice: Lattice | None  # unless all modes are too short for a blob

    @classmethod
    def of(cls, rows: Rows) -> "Filters":
        x, dims = rows.x, rows.dims
        patterns = _dense_patterns(x)
        loadings = x @ patterns.T
        precisions = powers(mode_covariances(x, dims, flip_flop=False), -1, _SHRINKAGE)
        whitened = any(each is not None for each in precisions)
        designs = [(precisions, not whitened)]
        for width in _WIDTHS:
            blurs = _blurs(dims, width, x)
            if any(blur is not None for blur in blurs):
                designs += [(list(map(_product, blurs, precisions)), False)] * whitened
                designs.append((blurs, True))
        found = []
        for matrices, faded in designs:
            outputs = along_modes(x, dims, matrices)
            if faded:
                outputs = outputs.addmm(loadings, along_modes(patterns, dims, matrices), alpha=-1)
            found.append(_kept(outputs, dims, matrices, faded))
        kinds, responses, excess = zip(*found, strict=True)
        lattice = None
        if len(kinds) > 1 and math.prod(kinds[1].shape) == len(kinds[1].kept):
            narrow = [blur if blur is None else blur**4 for blur in _blurs(dims, _WIDTHS[0], x)]
            values = standardised(along_modes(x, dims, narrow).T.contiguous())
            first = len(responses[0])
            if len(values) == len(responses[1]):
                lattice = Lattice(values, slice(first, first + len(values)), kinds[1].shape)
        return cls(torch.cat(responses), torch.cat(excess), list(kinds), patterns, lattice)

    def on_entries(self, coef: Tensor) -> Tensor:
        """Coefficients (K, q) of the entries, for coefficients (K, F) of the responses."""
        total = coef.new_zeros(len(coef), self.patterns.shape[1])
        parts = coef.split(self._counts, 1)
        for kind, part in zip(self.kinds, parts, strict=True):
            outputs = coef.new_zeros(len(coef), math.prod(kind.shape))
            outputs.index_copy_(1, kind.kept, part * kind.scale)
            back = [None if matrix is None else matrix.T for matrix in kind.matrices]
            found = along_modes(outputs, kind.shape, back)
            total += found - found @ self.patterns.T @ self.patterns if kind.faded else found
        return total

    def peaks_first(self, values: Tensor) -> Tensor:
        """`values` (F,), raised above all others where no adjacent filter has a larger one."""
        largest = []
        for kind, part in zip(self.kinds, values.split(self._counts), strict=True):
            grid = part.new_full((math.prod(kind.shape),), -torch.inf)
            grid = grid.index_copy_(0, kind.kept, part).view(kind.shape)
            for _ in kind.shape:  # Each mode comes last in turn.
                grid = pad(grid, (1, 1), value=-torch.inf).unfold(-1, 3, 1).amax(-1).movedim(-1, 0)
            largest.append(grid.flatten()[kind.kept])
        return values + (values >= torch.cat(largest)) * (values.max() - values.min())

    def around(self, seeds: Tensor, count: int) -> Tensor:
        """(S, count) the filters nearest to each of `seeds` (S,), among those of its kind."""
        places = torch.cat([kind.places for kind in self.kinds], 1).to(self.responses.dtype)
        kinds = torch.cat([torch.full_like(each.kept, i) for i, each in enumerate(self.kinds)])
        apart = places.new_zeros(len(seeds), len(kinds))
        for mode in places:
            apart += (mode[seeds, None] - mode).square_()
        apart.masked_fill_(kinds[seeds, None] != kinds, torch.inf)
        return apart.topk(min(count, len(kinds)), largest=False, sorted=False).indices

    @property
    def _counts(self) -> list[int]:
        return [len(kind.kept) for kind in self.kinds]


def _kept(
    outputs: Tensor, dims: Dims, matrices: Matrices, faded: bool
) -> tuple[_Kind, Tensor, Tensor]:
    """One kind of filter, its responses and their excess. Of too many, the widest are kept."""
    variances = outputs.square().mean(0)
    typical = variances.where(variances > 1e-4 * variances.mean(), torch.nan).nanmedian()
    kept = variances.topk(min(_MOST_FILTERS, len(variances))).indices.sort().values
    ratios = (variances[kept] / typical).nan_to_num(0)
    scale = variances[kept].rsqrt().where(ratios > 1e-4, 0)
    sizes = zip(matrices, dims, strict=True)
    shape = tuple(size if matrix is None else len(matrix) for matrix, size in sizes)
    responses = outputs.index_select(1, kept).mul_(scale).T
    return _Kind(matrices, shape, faded, kept, scale), responses, ratios.clamp(1e-4, 1e4).log()


def _dense_patterns(x: Tensor) -> Tensor:
    """The leading principal axes, each scaled so that it fades as in a ridge inverse."""
    count = min(_PATTERNS, len(x) // 4, x.shape[1] // 4)
    axes = x[: min(2 * count + 2, x.shape[1])]
    for _ in range(2):  # Subspace iteration: the fading needs no precision.
        axes = orthonormal(x @ axes.T).T @ x
    values, turn = eigh(axes @ axes.T)
    leading = slice(len(values) - count, None)
    scale = (values[leading] + values[-count - 1]).rsqrt().nan_to_num(0, 0)
    return (turn[:, leading] * scale).T @ axes


def _blurs(dims: Dims, width: float, like: Tensor) -> Matrices:
    """Gaussian kernels along each mode, about one to a width, and wider if they are too many."""
    while math.prod(min(size, round(1 / width)) for size in dims) > _MOST_FILTERS:
        width *= 1.1
    found: Matrices = []
    for size in dims:
        slices, count = torch.arange(size, device=like.device), min(size, round(1 / width))
        centres = (slices[:count].to(like.dtype) + 0.5) * (size / count) - 0.5
        distances = (centres[:, None] - slices) / (width * size)
        kernels = (distances.square() / -2).exp().where(distances.abs() < 4, 0)
        found.append(kernels if width * size > 0.4 else None)
    return found


def _product(blur: Tensor | None, precision: Tensor | None) -> Tensor | None:
    if blur is None or precision is None:
        return precision if blur is None else blur
    return blur @ precision
