"""Mode products: algebra with a Kronecker product that is only ever held as its factors.

A tensor of shape `dims` is stored flattened, in row-major order, as the last axis of an array.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .tensorly import multi_mode_dot, partial_unfold
from .tracing import is_traced

Dims = tuple[int, ...]
Factors = tuple[Tensor, ...]
Matrices = Sequence[Tensor | int]  # one for each mode; a number is the identity of that size

_NARROW = 8  # columns, below which one large product beats many small ones


def mode_products(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply `x` of shape (n, p1, ..., pM) by one matrix along each of its M modes."""
    return multi_mode_dot(x, matrices, modes=range(1, x.ndim))


def multiply(x: Tensor, matrices: Matrices) -> Tensor:
    """Multiply the last axis of `x` by the Kronecker product of `matrices`.

    The matrices may be rectangular, and may have batch dimensions, which then lead `x` too. This
    is `mode_products` for flat rows. It is written out because TensorLy takes no batch of matrices,
    and copies the data once for each mode.
    """
    depth = max([0, *(each.ndim - 2 for each in matrices if isinstance(each, Tensor))])
    rows = x.shape[depth:-1]
    before, after = math.prod(rows), x.shape[-1]
    entries = 1
    for matrix in _with_last_joined(matrices, before):
        outputs, size = (matrix, matrix) if isinstance(matrix, int) else matrix.shape[-2:]
        after //= size
        if isinstance(matrix, Tensor):
            slabs = x.reshape(*x.shape[:depth], before, size, after)
            if after < _NARROW:
                x = (slabs.mT.flatten(-3, -2) @ matrix.mT).unflatten(-2, (before, after)).mT
            else:
                x = (matrix.unsqueeze(-3) if matrix.ndim > 2 else matrix) @ slabs
        before *= outputs
        entries *= outputs
    return x.reshape(*x.shape[:depth], *rows, entries)


def _with_last_joined(matrices: Matrices, rows: int) -> Matrices:
    """Form the product of the last two matrices, if it is small and many `rows` would pay for it.

    Otherwise the mode before a narrow last one costs two copies of the data.
    """
    if len(matrices) < 2 or is_traced():  # A trace must hold for any number of rows.
        return matrices
    *rest, a, b = matrices
    if isinstance(a, int) or isinstance(b, int) or b.shape[-1] >= _NARROW:
        return matrices
    size = a.shape[-1] * b.shape[-1]
    if size > _NARROW**2 or rows < size:
        return matrices
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return [*rest, product.flatten(-2).flatten(-3, -2)]


def transposed(matrices: Matrices) -> list[Tensor | int]:
    """Transpose each of `matrices`, and so their Kronecker product."""
    return [each if isinstance(each, int) else each.mT for each in matrices]


def fibres(x: Tensor, dims: Dims, mode: int) -> Tensor:
    """Unfold rows (..., n, p) to (..., pm, n * p / pm), with a column for each fibre of a mode."""
    return partial_unfold(x.unflatten(-1, dims), mode + 1, skip_begin=x.ndim - 2)


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """Return the Kronecker product of vectors (..., pm), as (..., p)."""
    product = vectors[-1]
    for vector in reversed(vectors[:-1]):
        product = (vector[..., :, None] * product[..., None, :]).flatten(-2)
    return product


def slice_means(values: Tensor, dims: Dims) -> list[Tensor]:
    """Average (..., p) over each slice of each mode, which gives (..., pm) for each mode."""
    lead = values.shape[:-1]
    return [
        values.reshape(*lead, math.prod(dims[:mode]), size, -1).mean((-3, -1))
        for mode, size in enumerate(dims)
    ]


def with_best_fibre(scores: Tensor, dims: Dims) -> Tensor:
    """Raise each of the standard `scores` (..., p) by that of the best fibre through its entry."""
    grid = scores.unflatten(-1, dims)
    axes = enumerate(dims, -len(dims))
    sums = [grid.sum(axis, keepdim=True).expand_as(grid) / size**0.5 for axis, size in axes]
    return (grid + torch.stack(sums).amax(0)).reshape(scores.shape)


def submatrix(factors: Sequence[Tensor], entries: Tensor) -> Tensor:
    """Gather rows and columns `entries` (R, w) of the products of `factors` (R, pm, pm)."""
    count, width = entries.shape
    blocks = []
    for factor in reversed(factors):
        size = factor.shape[-1]
        index, entries = entries % size, entries // size
        rows = factor.expand(count, size, size).gather(1, index[:, :, None].expand(-1, -1, size))
        blocks.append(rows.gather(2, index[:, None].expand(-1, width, -1)))
    product = blocks[0]
    for block in blocks[1:]:
        product = product * block
    return product
