"""Two tests, on held-out scores, of the hypothesis that two clusters are really one.

Only a dip in the score speaks for distinct groups. A wide spread does not, since a continuum has
one too. Of clusters that overlap, the most that can be said is that the score is not normal.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._algebra.dip import border_p_value, untied
from ._held_out import Fold

LEVEL = 0.05
_FEWEST_SCORES = 3  # in a fold
_FEWEST_FOR_KURTOSIS = 20


def dip_tests(scorings: Sequence[Sequence[Fold]], k: int) -> np.ndarray:
    """Return the p-values (K, K) against a single mode, for folds of independent rows.

    Each of the `scorings` of the folds gets a test, with Bonferroni's correction for their number.
    The far ends of one cloud have a gap between them, where its middle was cut out. So a pair is
    no more distinct than the best chain of clusters that links it, as in single linkage.
    """
    p_values = np.ones((k, k))
    for a, b in combinations(range(k), 2):
        least = min(_dip_at_the_border(folds, a, b) for folds in scorings)
        p_values[a, b] = p_values[b, a] = min(1, least * len(scorings))
    for link in range(k):
        p_values = np.maximum(p_values, np.minimum(p_values[:, [link]], p_values[link]))
    return p_values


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


def contrast(
    folds: Sequence[Fold], a: int, b: int, clusters: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows in `clusters`, their scores from `a` to `b`, and which are in `b`."""
    parts = [(np.empty(0, int), np.empty(0), np.empty(0, bool))]
    for fold in folds:
        inside = np.isin(fold.labels, clusters)
        scores = fold.logits[inside, b] - fold.logits[inside, a]
        if len(scores) >= _FEWEST_SCORES and np.ptp(scores) > 0:
            parts.append(
                (fold.rows[inside], _standardised(untied(scores)), fold.labels[inside] == b)
            )
    rows, scores, in_b = map(np.concatenate, zip(*parts, strict=True))
    return rows, scores, in_b


def _standardised(scores: np.ndarray) -> np.ndarray:
    """Put a refit's scores on a scale that all share, and that no far value can set."""
    low, high = np.quantile(scores, [0.25, 0.75])
    reach = 3 * (high - low)
    tamed = scores.clip(low - reach, high + reach)  # Tukey's outer fences.
    return (scores - tamed.mean()) / tamed.std()


def _dip_at_the_border(folds: Sequence[Fold], a: int, b: int) -> float:
    _, scores, in_b = contrast([fold for fold in folds if fold.found[a, b]], a, b, [a, b])
    return border_p_value(scores, in_b)
