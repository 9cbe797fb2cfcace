"""Algebra with Kronecker products that are only ever held as their factors.

A tensor of shape `dims` is stored flattened, in row-major order, as the last axis of an array.
A factor is `(pm, pm)`, or `(R, pm, pm)` for R candidates; R then leads the array too.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._tensorly import multi_mode_dot, partial_unfold, unfold

Dims = tuple[int, ...]
Factors = tuple[Tensor, ...]


def mode_products(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply `x` of shape (n, p1, ..., pM) by one matrix along each of its M modes."""
    return multi_mode_dot(x, factors, modes=range(1, x.ndim))


def fibres(x: Tensor, dims: Dims, mode: int) -> Tensor:
    """Unfold `x` of shape (n, p) to (pm, n * p / pm): one column for each fibre of the mode."""
    return unfold(x.reshape(-1, *dims), mode + 1)


def apply(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply the last axis of `x` by the Kronecker product of `factors`."""
    shape, p, dims = x.shape, x.shape[-1], [factor.shape[-1] for factor in factors]
    if len(dims) == 1:
        return x @ factors[0].mT
    if factors[0].shape[:-2].numel() == 1:
        matrices = [factor.reshape(size, size) for factor, size in zip(factors, dims, strict=True)]
        return mode_products(x.reshape(-1, *dims), matrices).reshape(shape)
    # By hand, because TensorLy's mode product takes no batch of factors.
    for factor in reversed(factors):  # Contract the last mode, then rotate it to the front.
        size = factor.shape[-1]
        x = x.reshape(shape[0], -1, size) @ factor.mT
        x = x.reshape(-1, p // size, size).mT
    return x.reshape(shape)


def scatters(x: Tensor, dims: Dims) -> Factors:
    """Sum of outer products of each mode's fibres, over the mode's q = p / pm fibres a sample.

    `x` is (..., count, p) and each result is (..., pm, pm).
    """
    return tuple(scatter(x, dims, mode) for mode in range(len(dims)))


def scatter(x: Tensor, dims: Dims, mode: int, change: Tensor | None = None) -> Tensor:
    """One mode of `scatters`, with its fibres multiplied by `change`."""
    lead = x.shape[:-2]
    columns = partial_unfold(x.unflatten(-1, dims), mode + 1, skip_begin=len(lead))
    columns = columns if change is None else change @ columns
    return (columns @ columns.mT).mul_(dims[mode] / x.shape[-1])


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """Kronecker product of vectors (..., pm), as (..., p)."""
    product = vectors[-1]
    for vector in reversed(vectors[:-1]):
        product = (vector[..., :, None] * product[..., None, :]).flatten(-2)
    return product


def slice_means(values: Tensor, dims: Dims) -> list[Tensor]:
    """The mean of (..., p) over each slice of each mode, as (..., pm)."""
    lead = values.shape[:-1]
    return [
        values.view(*lead, math.prod(dims[:m]), size, -1).mean((-3, -1))
        for m, size in enumerate(dims)
    ]


def diagonal(factor: Tensor) -> Tensor:
    """The diagonal of (..., pm, pm)."""
    return factor.diagonal(dim1=-2, dim2=-1)


def submatrix(factors: Sequence[Tensor], entries: Tensor) -> Tensor:
    """Rows and columns `entries` (R, w) of the products of `factors` (R, pm, pm), as (R, w, w)."""
    product = None
    count, width = entries.shape
    for factor in reversed(factors):
        size = factor.shape[-1]
        index, entries = entries % size, entries // size
        rows = factor.expand(count, size, size).gather(1, index[:, :, None].expand(-1, -1, size))
        block = rows.gather(2, index[:, None].expand(-1, width, -1))
        product = block if product is None else product * block
    assert product is not None
    return product


def log_determinant(roots: Sequence[Tensor]) -> Tensor:
    """Log-determinant of the product whose factors have the Cholesky factors `roots`."""
    p = math.prod([root.shape[-1] for root in roots])
    terms = [diagonal(root).log().sum(-1) * (2 * p / root.shape[-1]) for root in roots]
    return sum(terms[1:], terms[0])


def identity_like(factor: Tensor) -> Tensor:
    """The (pm, pm) identity with the dtype and device of `factor`."""
    return torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)


def invert_root(root: Tensor) -> Tensor:
    """Inverse of a lower triangular factor: it whitens along its mode."""
    return torch.linalg.solve_triangular(root, identity_like(root), upper=False)
