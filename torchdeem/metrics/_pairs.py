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


def least_distinct(folds: Sequence[Fold], per_pair: np.ndarray) -> tuple[int, int]:
    """Return the pair with the largest p-value, and of several such the one that lies closest.

    The far ends of one cloud share the p-value of the chain between them, but their scores would
    show the gap where its middle was cut out.
    """

    def separation(pair: tuple[int, int]) -> float:
        _, scores, in_b = contrast(folds, *pair, pair)
        if in_b.all() or not in_b.any():
            return np.inf
        return float(np.quantile(scores[in_b], 0.25) - np.quantile(scores[~in_b], 0.75))

    pairs = list(combinations(range(len(per_pair)), 2)) or [(0, 0)]
    largest = max(per_pair[pair] for pair in pairs)
    return min((pair for pair in pairs if per_pair[pair] == largest), key=separation)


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
