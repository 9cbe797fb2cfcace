"""Matched filters for a blob at every place, and for every single entry.

A small difference is lost among all entries, but it makes the response of its filter bimodal. The
filters work against two models of the background: a Kronecker product, and a few dense patterns.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.covariance import Kronecker
from ..._algebra.linalg import mean_diagonal
from ..._algebra.modes import Dims, Matrices, fibres, multiply, transposed
from ..._algebra.moments import shrunk
from ..._algebra.pca import principal_components
from ..._algebra.ridge import Ridge
from ..prepare.rows import LONGEST_WHITENED, Rows, View
from ..starts import COMPONENTS

_WIDTHS = (0.04, 0.1)  # of the blobs, as shares of a side
_MOST_FILTERS = 3000  # in a bank
_PATTERNS = 10
_RIDGE = 0.002  # Neighbouring filters are nearly collinear, and their differences are what is used.
_SHRINKAGE = 0.1  # of the modes' covariances
_PROBED = 2**22  # numbers from which those are estimated


@dataclass(frozen=True, eq=False)
class _Bank:
    """Filters of one shape, on a grid of places."""

    matrices: Matrices
    faded: bool  # whether the dense patterns are taken out first
    kept: Tensor  # (F,) the places that have a filter
    scale: Tensor  # (F,) what standardised their responses

    @property
    def grid(self) -> Dims:
        return tuple(each if isinstance(each, int) else len(each) for each in self.matrices)


@dataclass(frozen=True, eq=False)
class Filters:
    """All banks of filters, with their responses to some rows."""

    rows: Rows
    responses: Tensor  # (F, n), standardised
    excess: Tensor  # (F,) the log of their variance, over the median one in their bank
    banks: list[_Bank]
    patterns: Tensor  # (r, q): x − x Pᵀ P fades them

    @classmethod
    def of(cls, rows: Rows) -> "Filters":
        """Apply each bank to `rows`."""
        patterns, precisions = _dense_patterns(rows), _precisions(rows)
        whitened = any(isinstance(each, Tensor) for each in precisions)
        designs = [(precisions, not whitened)]
        for blurs in (_blurs(rows.dims, width, rows.x) for width in _WIDTHS):
            if any(isinstance(each, Tensor) for each in blurs):
                designs += [(list(map(_product, blurs, precisions)), False)] * whitened
                designs.append((blurs, True))
        loadings, found = rows.x @ patterns.T, []
        for matrices, faded in designs:
            outputs = multiply(rows.x, matrices)
            if faded:
                outputs = outputs.addmm(loadings, multiply(patterns, matrices), alpha=-1)
            found.append(_widest(outputs, matrices, faded))
        banks, responses, excess = zip(*found, strict=True)
        return cls(rows, torch.cat(responses), torch.cat(excess), list(banks), patterns)

    def view(self, chosen: Tensor) -> View:
        """Take the responses of the `chosen` filters as features."""
        features = self.responses[chosen].T

        def back(coef: Tensor) -> Tensor:
            every = coef.new_zeros(len(coef), len(self.responses)).index_copy_(1, chosen, coef)
            parts = zip(self.banks, every.split(self._counts, 1), strict=True)
            return torch.stack([self._on_entries(*part) for part in parts]).sum(0)

        return View("filters", self.rows, features, principal_components(features), back)

    def peaks_first(self, values: Tensor) -> Tensor:
        """Raise `values` (F,) above all others where no adjacent filter has a larger one."""
        largest = []
        for bank, part in zip(self.banks, values.split(self._counts), strict=True):
            grid = part.new_full((math.prod(bank.grid),), -torch.inf)
            grid = grid.index_copy_(0, bank.kept, part).view(bank.grid)
            for _ in bank.grid:  # Each mode comes last in turn.
                grid = pad(grid, (1, 1), value=-torch.inf).unfold(-1, 3, 1).amax(-1).movedim(-1, 0)
            largest.append(grid.flatten()[bank.kept])
        return values + (values >= torch.cat(largest)) * (values.max() - values.min())

    def around(self, seeds: Tensor, count: int) -> Tensor:
        """List the (S, count) filters nearest to each of `seeds` (S,), within its bank."""
        places = self._places
        apart = torch.cdist(places[seeds], places, compute_mode="donot_use_mm_for_euclid_dist")
        count = min(count, len(places), len(self.rows) // 4)
        return apart.topk(count, largest=False, sorted=False).indices

    def regressions(self, seeds: Tensor, count: int) -> Ridge:
        """Make a ridge regression on the `count` filters around each of `seeds`."""
        windows = self.responses[self.around(seeds, count)]
        return Ridge.of_features(windows, _RIDGE * len(self.rows), self.rows.design)

    @cached_property
    def _places(self) -> Tensor:
        places = torch.cat([_on_grid(bank, number) for number, bank in enumerate(self.banks)])
        return places.to(self.responses.dtype)

    @property
    def _counts(self) -> list[int]:
        return [len(bank.kept) for bank in self.banks]

    def _on_entries(self, bank: _Bank, coef: Tensor) -> Tensor:
        grid = coef.new_zeros(len(coef), math.prod(bank.grid))
        found = multiply(
            grid.index_copy_(1, bank.kept, coef * bank.scale), transposed(bank.matrices)
        )
        return found - found @ self.patterns.T @ self.patterns if bank.faded else found


def _on_grid(bank: _Bank, number: int) -> Tensor:
    """Return (F, M + 1) coordinates on the grid. The last one keeps the banks far apart."""
    strides = [math.prod(bank.grid[mode + 1 :]) for mode in range(len(bank.grid))]
    axes = [bank.kept // stride % size for stride, size in zip(strides, bank.grid, strict=True)]
    return torch.stack([*axes, torch.full_like(bank.kept, number * 2**20)], 1)


def _widest(outputs: Tensor, matrices: Matrices, faded: bool) -> tuple[_Bank, Tensor, Tensor]:
    """Make a bank of the `outputs` that vary most. Return it, its responses and their excess."""
    variances = outputs.square().mean(0)
    typical = variances.where(variances > 1e-4 * variances.mean(), torch.nan).nanmedian()
    kept = variances.topk(min(_MOST_FILTERS, len(variances))).indices.sort().values
    ratios = (variances[kept] / typical).nan_to_num(0)
    scale = variances[kept].rsqrt().where(ratios > 1e-4, 0)
    responses = outputs.index_select(1, kept).mul_(scale).T
    return _Bank(matrices, faded, kept, scale), responses, ratios.clamp(1e-4, 1e4).log()


def _dense_patterns(rows: Rows) -> Tensor:
    """Return the leading principal axes, each scaled so that it fades as in a ridge inverse."""
    count = min(_PATTERNS, len(rows) // 4, rows.x.shape[1] // 4)
    components = rows.view("raw", COMPONENTS).components
    squares = components.squares[:count]
    fading = (squares / (squares + components.squares[count])).sqrt().nan_to_num(0)
    return components.leading(count).axes(rows.x) * fading[:, None]


def _precisions(rows: Rows) -> list[Tensor | int]:
    """Invert each mode's shrunken covariance, but for a vector's or a very long one."""
    x = rows.x[: max(8, _PROBED // rows.x.shape[1])]
    found: list[Tensor | int] = []
    for mode, size in enumerate(rows.dims):
        if 1 < size <= LONGEST_WHITENED and size < x.shape[1]:
            columns = fibres(x, rows.dims, mode)
            scatter = shrunk(columns @ columns.T, _SHRINKAGE)
            found.append(Kronecker([scatter / mean_diagonal(scatter)]).precisions[0])
        else:
            found.append(size)
    return found


def _blurs(dims: Dims, width: float, like: Tensor) -> list[Tensor | int]:
    """Make Gaussian kernels along each mode, about one to a width, and wider if too many."""
    while math.prod(min(size, round(1 / width)) for size in dims) > _MOST_FILTERS:
        width *= 1.1
    found: list[Tensor | int] = []
    for size in dims:
        slices, count = torch.arange(size, device=like.device), min(size, round(1 / width))
        centres = (slices[:count].to(like.dtype) + 0.5) * (size / count) - 0.5
        distances = (centres[:, None] - slices) / (width * size)
        kernels = (distances.square() / -2).exp().where(distances.abs() < 4, 0)
        found.append(kernels if width * size > 0.4 else size)
    return found


def _product(blur: Tensor | int, precision: Tensor | int) -> Tensor | int:
    if isinstance(blur, int):
        return precision
    return blur if isinstance(precision, int) else blur @ precision
