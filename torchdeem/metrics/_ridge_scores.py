"""A second held-out score for each fold: ridge regression on the refit's labels.

A sparse rule keeps only the entries that it needs for its own rows. Where whole samples differ, as
those of two scanners do, all entries together show a much wider gap in new rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._algebra.held_out import Fold
from ._subject_means import MOST_GATHERED, SubjectMeans


def ridge_folds(means: SubjectMeans, leads: np.ndarray, folds: Sequence[Fold]) -> list[Fold]:
    """Return the `folds` with ridge scores in place of their logits, for one row of each subject.

    The ridge is the mean eigenvalue of the Gram matrix, so there is nothing to tune.
    """
    chosen = np.flatnonzero(means.labels >= 0)[:MOST_GATHERED]
    x, _ = means.only(leads).residuals(chosen)
    if not x.size:
        return []
    gram, rows, found = (x @ x.T).astype(float), leads[chosen], []
    for fold in folds:
        assert fold.taught is not None
        taught = np.flatnonzero(fold.taught[rows] >= 0)
        _, places, held_out = np.intersect1d(fold.rows, rows, return_indices=True)
        targets = np.eye(len(fold.found))[fold.taught[rows[taught]]]
        system = gram[np.ix_(taught, taught)] + gram.diagonal().mean() * np.eye(len(taught))
        scores = gram[np.ix_(held_out, taught)] @ np.linalg.solve(system, targets - targets.mean(0))
        found.append(replace(fold.part(places), logits=scores))
    return found
