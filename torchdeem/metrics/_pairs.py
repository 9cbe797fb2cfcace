"""What the dip tests of all pairs say together, and a test for the pairs that show no dip.

Of clusters that overlap, the most that can be said is that their held-out score is not normal.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._algebra.held_out import Fold, contrast

LEVEL = 0.05
_FEWEST_FOR_KURTOSIS = 20


def distinct_groups(per_pair: np.ndarray) -> np.ndarray:
    """Return a number for each cluster (K,), which those that are not distinct share."""
    return np.unique((per_pair >= LEVEL).argmax(1), return_inverse=True)[1]


def normality_test(folds: Sequence[Fold], per_pair: np.ndarray) -> float:
    """Return the largest p-value of any pair against one normal cloud.

    D'Agostino and Pearson's test judges the skewness and kurtosis, and leaves the variance free.
    A part of a normal cloud is not normal, so each pair is tested along with all clusters that are
    not distinct from it. A distinct pair keeps the p-value of its dip, which refutes a normal law.
    """
    from scipy.stats import normaltest

    groups, p_values = distinct_groups(per_pair), []
    for a, b in combinations(range(len(per_pair)), 2):
        if groups[a] != groups[b]:
            p_values.append(per_pair[a, b])
            continue
        cloud = np.flatnonzero(groups == groups[a]).tolist()
        scores = contrast([fold for fold in folds if fold.found[a, b]], a, b, cloud)[1]
        p_values.append(normaltest(scores).pvalue if len(scores) >= _FEWEST_FOR_KURTOSIS else 1.0)
    return float(max(p_values, default=1.0))
