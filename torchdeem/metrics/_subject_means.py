"""One row for each subject and one column for each distinct entry: what a regression may count."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data.arrays import to_numpy
from ._cohort import Cohort
from ._design import standardised_residuals, with_constant

MOST_GATHERED = 1000  # subjects whose rows are held in memory together
_MOST_NUMBERS = 2**24
_FILLING_PASSES = 8


@dataclass(frozen=True, eq=False)
class SubjectMeans:
    """The mean of each subject's rows, for m subjects at e entries.

    Of a subject whose rows fall into several groups, only those of one group are used. Of a
    symmetric matrix, only one triangle is.
    """

    cohort: Cohort
    owners: np.ndarray  # (n,) the subject of each row from 0 to m - 1, or -1 if it is not used
    labels: np.ndarray  # (m,)
    entries: np.ndarray  # (e,) flat positions
    fill: np.ndarray | None = None  # (1 + r, e) predicts missing entries from the `basis`

    @classmethod
    def of(cls, cohort: Cohort, leads: np.ndarray) -> "SubjectMeans":
        """`leads` (m,) holds a row of each subject, which decides the subject's group."""
        numbers = np.full(cohort.subjects.max() + 2, -1)  # The last is that of subject -1.
        numbers[cohort.subjects[leads]] = np.arange(len(leads))
        owners, labels = numbers[cohort.subjects], cohort.labels[leads]
        owners[cohort.labels != labels[owners]] = -1
        inside = np.ones(cohort.reader.dims, bool) if cohort.mask is None else cohort.mask
        if cohort.symmetric:
            inside = inside & ~np.tril(inside.T, -1)
        means = cls(cohort, owners, labels, np.flatnonzero(inside))
        return means._with_fill() if cohort.has_missing else means

    def only(self, rows: np.ndarray) -> "SubjectMeans":
        """Return the same subjects, each as the one row that it has among `rows`."""
        kept = np.isin(np.arange(len(self.owners)), rows)
        single = replace(self, owners=np.where(kept, self.owners, -1), fill=None)
        return single._with_fill() if self.cohort.has_missing else single

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return the subjects' means (m, q) of `values` (n, q)."""
        used = self.owners >= 0
        sums = np.zeros((len(self.labels), values.shape[1]))
        np.add.at(sums, self.owners[used], values[used])
        return sums / np.bincount(self.owners[used])[:, None]

    def basis(self) -> np.ndarray:
        """Return an orthonormal basis (m, 1 + r) of the constant and the subjects' covariates."""
        # Averaging must not leave rounding errors in a column that is constant.
        return with_constant(self.average(self.cohort.covariates - self.cohort.covariates[0]))

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers (b,) of some subjects and their means (b, e), each subject once."""
        basis = None if self.fill is None else self.basis()
        for subjects, x in self._means():
            yield (
                subjects,
                x if basis is None else np.where(np.isnan(x), basis[subjects] @ self.fill, x),
            )

    def residuals(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `standardised_residuals` of the sorted subjects `chosen`, and their basis.

        Where the entries are too many for memory, runs of them are summed.
        """
        run = math.ceil(len(chosen) * len(self.entries) / _MOST_NUMBERS)
        starts = np.arange(0, len(self.entries), run)
        gathered = np.empty((len(chosen), len(starts)))
        for subjects, x in self.chunks():
            wanted = np.isin(subjects, chosen)
            sums = x[wanted] if run == 1 else np.add.reduceat(x[wanted], starts, 1)
            gathered[chosen.searchsorted(subjects[wanted])] = sums
        basis = with_constant(self.basis()[chosen, 1:])
        return standardised_residuals(gathered, basis), basis

    def as_maps(self, values: np.ndarray) -> np.ndarray:
        """Put `values` (K, e) in their places in (K, p1, ..., pM), with zero outside the mask."""
        dims, mask = self.cohort.reader.dims, self.cohort.mask
        maps = np.zeros((len(values), *dims), values.dtype)
        if self.cohort.symmetric:
            rows, columns = np.unravel_index(self.entries, dims)
            maps[:, columns, rows] = values
        maps.reshape(len(values), -1)[:, self.entries] = values
        return maps if mask is None else maps * mask

    def _means(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Only the subjects of whom some rows are still to come are kept in memory."""
        from scipy.sparse import csr_matrix

        counts = np.bincount(self.owners[self.owners >= 0])
        waiting, sums, seen = np.empty(0, int), np.empty((0, len(self.entries))), 0 * counts
        for rows, chunk in self.cohort.chunks():
            used = self.owners[rows] >= 0
            owners = self.owners[rows][used]
            x = to_numpy(chunk.flatten(1))[used].take(self.entries, 1).astype(float)
            if counts.max() == 1:
                yield owners, x
                continue
            np.add.at(seen, owners, 1)
            waiting, places = np.unique(np.r_[waiting, owners], return_inverse=True)
            adding = (np.ones(len(places)), (places, np.arange(len(places))))
            sums = csr_matrix(adding, (len(waiting), len(places))) @ np.r_[sums, x]
            done = seen[waiting] == counts[waiting]
            yield waiting[done], sums[done] / counts[waiting[done], None]
            waiting, sums = waiting[~done], sums[~done]

    def _with_fill(self) -> "SubjectMeans":
        """Predict missing entries from the covariates alone, by EM, which favours no group."""
        basis, total, count = self.basis(), 0.0, 0
        for _, x in self._means():
            total, count = total + np.nansum(x, 0), count + np.isfinite(x).sum(0)
        filled = replace(self, fill=np.outer(basis.sum(0), total / np.maximum(count, 1)))
        for _ in range(_FILLING_PASSES if basis.shape[1] > 1 else 0):
            products = (basis[subjects].T @ x for subjects, x in filled.chunks())
            filled = replace(self, fill=sum(products, np.zeros((1, 1))))
        return filled
