"""Algebra with Kronecker products that are only ever held as their factors.

A tensor of shape `dims` is stored flattened, in row-major order, as the last axis of an array.
A factor is `(pm, pm)`, or `(R, pm, pm)` for R candidates; R then leads the array too.

This is the only module that imports TensorLy. `apply` and `scatters` run in every iteration and
bypass it, because its mode product copies once per mode and takes no batch of factors.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tensorly as tl
import torch
from tensorly.tenalg.core_tenalg import multi_mode_dot
from torch import Tensor

Dims = tuple[int, ...]
Factors = tuple[Tensor, ...]

tl.backend.load_backend("pytorch")  # At import, so that no thread meets it half registered.


@contextmanager
def _torch_backend() -> Iterator[None]:
    """Use TensorLy's PyTorch backend in this thread, and leave no trace of it."""
    # TensorLy's own context manager resets the backend of the whole process on exit, and its
    # public calls cannot return a thread to "no choice of its own".
    choice = vars(tl.backend._THREAD_LOCAL_DATA)
    before = dict(choice)
    tl.set_backend("pytorch", local_threadsafe=True)
    try:
        yield
    finally:
        choice.clear()
        choice.update(before)


def mode_products(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply `x` of shape (n, p1, ..., pM) by one matrix along each of its M modes."""
    with _torch_backend():
        return multi_mode_dot(x, list(factors), modes=list(range(1, x.ndim)))


def fibres(x: Tensor, dims: Dims, mode: int) -> Tensor:
    """Unfold `x` of shape (n, p) to (pm, n * p / pm): one column for each fibre of the mode."""
    with _torch_backend():
        return tl.unfold(x.reshape(-1, *dims), mode + 1)


def indian_pines() -> Any:
    """TensorLy's copy of the Indian Pines scene, read as torch tensors."""
    from tensorly.datasets import load_indian_pines

    with _torch_backend():
        return load_indian_pines()


def apply(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply the last axis of `x` by the Kronecker product of `factors`."""
    shape, p = x.shape, x.shape[-1]
    lead = shape[:1] if factors[0].ndim == 3 else ()
    for factor in reversed(factors):  # Contract the last mode, then rotate it to the front.
        size = factor.shape[-1]
        x = x.reshape(*lead, -1, size) @ factor.mT
        x = x.reshape(-1, p // size, size).mT
    return x.reshape(shape)


def scatters(x: Tensor, dims: Dims) -> Factors:
    """Sum of outer products of each mode's fibres, over the mode's q = p / pm fibres a sample.

    `x` is (..., count, p) and each result is (..., pm, pm).
    """
    return tuple(scatter(x, dims, mode) for mode in range(len(dims)))


def scatter(x: Tensor, dims: Dims, mode: int, change: Tensor | None = None) -> Tensor:
    """One mode of `scatters`, with its fibres multiplied by `change`."""
    lead, size, after = x.shape[:-2], dims[mode], math.prod(dims[mode + 1 :])
    rows = x.reshape(*lead, -1, size, after).mT.reshape(*lead, -1, size)
    rows = rows if change is None else rows @ change.mT
    return (rows.mT @ rows).mul_(size / x.shape[-1])


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """Kronecker product of vectors (..., pm), as (..., p)."""
    product = vectors[-1]
    for vector in reversed(vectors[:-1]):
        product = (vector[..., :, None] * product[..., None, :]).flatten(-2)
    return product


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
