"""Whether clusters stay apart in rows that their rule never saw.

Only a dip in the score speaks for distinct groups. A wide spread does not, since a continuum has
one too. The tests of `metrics` and the count of subtypes both ask this, and so they agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .dip import MOST_VALUES, dip_p_value, untied

FOLDS = 3

_FEWEST_SCORES = 3  # in a fold


@dataclass(frozen=True, eq=False)
class Fold:
    """What a model says of m rows that it never saw, with its clusters numbered as those tested."""

    rows: np.ndarray  # (m,)
    labels: np.ndarray  # (m,)
    logits: np.ndarray  # (m, K)
    severities: np.ndarray | None  # (m,), with controls
    found: np.ndarray  # (K, K) whether it has the tested border between two clusters
    taught: np.ndarray | None = None  # (n,) a refit's labels of its own rows, and -1 elsewhere

    def part(self, places: np.ndarray) -> "Fold":
        """Return the fold with only the rows at `places` among its own."""
        return replace(
            self,
            rows=self.rows[places],
            labels=self.labels[places],
            logits=self.logits[places],
            severities=None if self.severities is None else self.severities[places],
        )


def same_borders(overlap: np.ndarray) -> np.ndarray:
    """Tell which pairs (K, K) a refit found again, from the counts of rows by both their labels.

    Each of the two must keep half of its rows, and under a quarter may change sides.
    """
    kept = overlap.diagonal()
    survives = kept > overlap.sum(1) / 2
    return survives & survives[:, None] & (kept + kept[:, None] > 3 * (overlap + overlap.T))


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
    """Test the scores of the smaller cluster, and as many of the nearest from the larger.

    The dip is at most half the share of the smaller mode, so a large cluster would hide a small
    one. These scores fill an interval, and a law with one mode has only one in any interval. But
    the fit put the border where it saw a gap, so Bonferroni's correction counts the intervals of
    that size which cover all scores, each overlapping half of the next.
    """
    _, scores, in_b = contrast([fold for fold in folds if fold.found[a, b]], a, b, [a, b])
    smaller, larger = sorted([int(in_b.sum()), int((~in_b).sum())])
    if not smaller:
        return 1.0
    window = np.sort(-scores if in_b.sum() == smaller else scores)[: 2 * smaller]
    # The null law is tabled up to some size. A fixed seed makes the choice among more repeatable.
    window = np.random.default_rng(0).permutation(window)[:MOST_VALUES]
    return dip_p_value(window) * larger / smaller
