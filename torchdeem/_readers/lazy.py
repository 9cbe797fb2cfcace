"""Arrays that are read, or made dense, only a few samples at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class LazyArray:
    """Gives a NumPy array for a slice of its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[slice, int], np.ndarray]  # From a slice, and the axis that it cuts.

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.take(rows, 0)

    def transpose(self, axes: Sequence[int]) -> "LazyArray":
        return replace(
            self,
            shape=tuple(self.shape[axis] for axis in axes),
            take=lambda at, axis: self.take(at, axes[axis]).transpose(axes),
        )

    def reshape(self, n: int, *shape: int) -> "LazyArray":
        """Fold each of the `n` samples. The sample axis cannot be moved afterwards."""
        return replace(self, shape=(n, *shape), take=lambda at, _: self[at].reshape(-1, *shape))


Array = np.ndarray | LazyArray


def from_sparse(matrix: Any) -> LazyArray:
    """Present a SciPy sparse matrix as a dense one."""
    rows = matrix.tocsr()
    return LazyArray(
        rows.shape, rows.dtype, lambda at, axis: (rows[:, at] if axis else rows[at]).toarray()
    )


def mapped(x: Array, change: Callable[[np.ndarray], np.ndarray]) -> LazyArray:
    """Change the samples as they are read. The sample axis cannot be moved afterwards."""
    first = change(x[:1])
    return LazyArray((len(x), *first.shape[1:]), first.dtype, lambda at, _: change(x[at]))


def chunks(x: Array) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield `(rows, x[rows])` in order, with the samples flat and a bounded number of entries."""
    size = math.prod(x.shape[1:])
    step = max(1, _CHUNK_ENTRIES // size)
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        yield rows, x[rows].reshape(-1, size)
