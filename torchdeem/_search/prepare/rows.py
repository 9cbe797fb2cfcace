"""The rows that the methods search, and the linear views that they take of them.

They are the sample's distinct rows that have a say, each counted once. Their order depends on their
values alone, so the order of the data cannot change a fit, and any first few are a random sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._algebra.linalg import eigh, orthonormal
from ..._algebra.modes import Dims, Matrices, fibres, multiply, transposed
from ..._algebra.pca import Components, principal_components
from ..._algebra.records import Rule, take
from ..._data.source import PerRow, Source
from ..separation import GAP_ROWS

_NUMBERS, _HEAD_NUMBERS = 2**25, 2**23  # in all rows, and in the first few
_NEGLIGIBLE = 0.01  # a weight, as a share of the upper quartile
_FLOOR = 0.1  # of the mean variance, so that a nearly constant entry's noise is not blown up
LONGEST_WHITENED = 256  # The covariance of a longer mode would cost more than the search.
_PROBED = 2**20  # numbers from which the modes' covariances are estimated
_WIDEST = 100  # entries, or a tenth of all if that is more


@dataclass(frozen=True, eq=False)
class LinearMap:
    """Select entries, scale them, and multiply them along their modes. Each step is optional."""

    size: int  # of a row that goes in
    entries: Tensor | None = None
    scale: Tensor | None = None
    matrices: Matrices = ()

    def __call__(self, x: Tensor) -> Tensor:
        x = x if self.entries is None else x.index_select(-1, self.entries)
        x = x if self.scale is None else x * self.scale
        return multiply(x, self.matrices) if self.matrices else x

    def back(self, coef: Tensor) -> Tensor:
        """Turn coefficients (..., d) of the outputs into those of the inputs."""
        coef = multiply(coef, transposed(self.matrices)) if self.matrices else coef
        coef = coef if self.scale is None else coef * self.scale
        if self.entries is None:
            return coef
        return coef.new_zeros(*coef.shape[:-1], self.size).index_copy_(-1, self.entries, coef)


@dataclass(frozen=True, eq=False)
class View:
    """Linear features of some rows, with their principal components."""

    name: str
    rows: "Rows"
    features: Tensor  # (n, d)
    components: Components
    back: Callable[[Tensor], Tensor]  # from coefficients of the features to those of the entries


@dataclass(frozen=True, eq=False)
class Rows:
    """Centred rows in memory. They are `maps` of the sample's rows at `places`, less `centre`."""

    sample: Source
    places: Tensor  # (n,)
    x: Tensor  # (n, q)
    dims: Dims
    centre: Tensor  # (q,)
    maps: tuple[LinearMap, ...] = ()
    _views: dict[str, tuple[int, View]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, sample: Source) -> "Rows":
        """Gather the rows of the presented `sample`, with fewer entries if they are too many."""
        places = _in_canonical_order(sample)
        if len(places) * sample.p <= _NUMBERS:
            return cls._centred(sample, places, sample.map(lambda c: c.x)[places], sample.dims)
        most = _NUMBERS // 2 // len(places)  # Putting them in order takes a copy.
        linear, dims = _reduction(sample.dims, most, sample.variances())
        rows = cls._centred(sample, places, sample.map(lambda c: linear(c.x))[places], dims)
        return replace(rows, maps=(linear,))

    @classmethod
    def _centred(cls, sample: Source, places: Tensor, x: Tensor, dims: Dims) -> "Rows":
        centre = x[0] + (x - x[0]).mean(0)  # A constant entry becomes exactly 0.
        return cls(sample, places, x.sub_(centre), dims, centre)

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def per_row(self) -> PerRow:
        """What the user said about these rows, but for their weights."""
        return take(replace(self.sample.per_row, weight=None), self.places)

    @property
    def source(self) -> Source:
        """These rows as a source for EM."""
        counts = {"n": len(self), "total": float(len(self))}
        return replace(self.sample, held=self.x, dims=self.dims, per_row=self.per_row, **counts)

    @cached_property
    def variances(self) -> Tensor:
        """The (q,) variances of the entries."""
        return self.x.square().mean(0)

    @cached_property
    def scale(self) -> Tensor:
        """What standardises each of the (q,) entries. It is zero for constant ones."""
        variances = self.variances
        return (variances + _FLOOR * variances.mean()).rsqrt().where(variances > 0, 0)

    @cached_property
    def design(self) -> Tensor:
        """A (c, n) orthonormal basis of the constant and the covariates."""
        ones, z = torch.ones_like(self.x[:, :1]), self.per_row.covariates
        return (ones / len(self) ** 0.5 if z is None else orthonormal(torch.cat([ones, z], 1))).T

    @cached_property
    def head(self) -> "Rows":
        """The first few rows, small enough for work that is done in every view."""
        return self.some(slice(GAP_ROWS)).within(_HEAD_NUMBERS)

    def some(self, index: Tensor | slice) -> "Rows":
        """Select rows, and free them of their own mean and of the covariates."""
        places = self.places[index]
        if isinstance(index, slice) and len(places) == len(self):
            return self
        rows = Rows._centred(self.sample, places, self.x[index].clone(), self.dims)
        if rows.per_row.covariates is not None:
            rows.x.addmm_(rows.design.T, rows.design @ rows.x, alpha=-1)
        return replace(rows, centre=self.centre + rows.centre, maps=self.maps)

    def within(self, numbers: int) -> "Rows":
        """Reduce the entries until the rows hold about so many `numbers`."""
        if self.x.numel() <= numbers:
            return self
        return self.mapped(*_reduction(self.dims, numbers // len(self), self.variances))

    def mapped(self, linear: LinearMap, dims: Dims) -> "Rows":
        """Apply a map whose outputs have the shape `dims`."""
        x, centre = linear(self.x), linear(self.centre[None])[0]
        return Rows(self.sample, self.places, x, dims, centre, (*self.maps, linear))

    def lifted(self, rule: Rule) -> Rule:
        """Turn a rule for these rows into the same rule for the sample."""
        coef = rule.coef
        for linear in reversed(self.maps):
            coef = linear.back(coef)
        return Rule(coef, rule.intercept - rule.coef @ self.centre)

    def in_sample_order(self, labels: Tensor, default: int) -> Tensor:
        """Spread `labels` (..., m) of the first rows over the sample, with `default` elsewhere."""
        every = labels.new_full((*labels.shape[:-1], self.sample.n), default)
        return every.index_copy_(-1, self.places[: labels.shape[-1]], labels)

    def view(self, name: str, rank: int) -> View:
        """Take a view with at least `rank` components, as far as there are so many.

        It is "raw", "standardised", "half whitened" or "whitened" along the modes, or "widest".
        """
        if self._views.get(name, (0,))[0] < rank:
            self._views[name] = rank, self.view_by(name, self._map(name), rank)
        return self._views[name][1]

    def distinct(self, names: tuple[str, ...]) -> list[str]:
        """Drop the views that would be the same as a plainer one."""
        same = {"widest"} if self.x.shape[1] <= _WIDEST else set()
        same |= set() if any(self.modes) else {"half whitened", "whitened"}
        return [name for name in names if name not in same]

    def view_by(self, name: str, linear: LinearMap, rank: int) -> View:
        """Take the view whose features are `linear` in the entries."""
        features = linear(self.x)
        return View(name, self, features, principal_components(features, rank), linear.back)

    @cached_property
    def modes(self) -> list[tuple[Tensor, Tensor] | None]:
        """The eigenvalues and vectors of each mode's covariance, or None if it is not whitened.

        Each is estimated with the earlier modes whitened: one sweep of the flip-flop algorithm.
        """
        x = self.x[: max(8, _PROBED // self.x.shape[1])] * self.scale
        found: list[tuple[Tensor, Tensor] | None] = [None] * len(self.dims)
        for mode, size in enumerate(self.dims):
            if 1 < size <= LONGEST_WHITENED and size < x.shape[1]:
                columns = fibres(x, self.dims, mode)
                values, vectors = eigh(columns @ columns.T)
                values = (values.relu() / values.mean()).nan_to_num(1) + 1e-3
                found[mode] = values, vectors
                white = (vectors * values.rsqrt()).T
                x = multiply(x, [white if m == mode else d for m, d in enumerate(self.dims)])
        return found

    def _map(self, name: str) -> LinearMap:
        q = self.x.shape[1]
        if name == "raw":
            return LinearMap(q)
        if name == "widest":
            return LinearMap(q, self.variances.topk(min(q, max(_WIDEST, q // 10))).indices)
        if name == "standardised":
            return LinearMap(q, scale=self.scale)
        power = {"half whitened": -0.25, "whitened": -0.5}[name]
        pairs = zip(self.modes, self.dims, strict=True)
        matrices = [
            size if mode is None else (mode[1] * mode[0] ** power).T for mode, size in pairs
        ]
        return LinearMap(q, scale=self.scale, matrices=matrices)


def _in_canonical_order(sample: Source) -> Tensor:
    """Sort the rows that have a say by their length, then shuffle them in a fixed way."""
    order = sample.map(lambda chunk: chunk.x.norm(dim=1)).argsort(stable=True)
    if (weight := sample.per_row.weight) is not None:
        usual = weight[weight > 0].sort().values
        order = order[weight[order] > _NEGLIGIBLE * usual[len(usual) * 3 // 4]]
    shuffle = torch.randperm(len(order), generator=torch.Generator().manual_seed(0), device="cpu")
    return order[shuffle.to(order.device)]


def _reduction(dims: Dims, most: int, variances: Tensor) -> tuple[LinearMap, Dims]:
    """Make a map to at `most` so many entries: a vector's widest, or means of adjacent slices."""
    p, device = math.prod(dims), variances.device
    if max(dims) == p:
        return LinearMap(p, variances.topk(most).indices.sort().values), (most,)
    reduced = list(dims)
    while math.prod(reduced) > most:
        reduced[reduced.index(max(reduced))] = (max(reduced) + 1) // 2
    matrices: list[Tensor | int] = []
    for size, count in zip(dims, reduced, strict=True):
        bins = torch.arange(size, device=device) * count // size
        members = (bins == torch.arange(count, device=device)[:, None]).to(variances.dtype)
        matrices.append(size if count == size else members / members.sum(1, keepdim=True))
    return LinearMap(p, matrices=matrices), tuple(reduced)
