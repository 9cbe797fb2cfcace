"""From held-out scores to a `Significance`: what `significance` and `replication` share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._algebra.held_out import Fold, contrast, dip_tests
from .._algebra.random import Seed, make_generator
from .._errors import FitWarning
from .._estimators.base import MixtureEstimator
from ._cohort import Cohort
from ._differences import compare_groups, discoveries
from ._held_out import FEWEST_CONTROLS
from ._pairs import LEVEL, distinct_groups, least_distinct, normality_test
from ._ridge_scores import ridge_folds
from ._subject_means import SubjectMeans

_FEWEST_SUBJECTS, _FEWEST_A_CLUSTER = 24, 8


@dataclass(frozen=True, eq=False)
class Significance:
    """The result of `significance` or `replication`. Arrays are of the kind that `predict` gives.

    Attributes:
        p_value: Against the hypothesis that some pair of clusters has one peak, whatever the law.
        per_pair: (K, K) the same for each pair.
        p_reference: With controls, against the hypothesis that the patients are like them.
        effects: (K, p1, ..., pM) each cluster's difference from the rest, or from the controls, in
            standard deviations within clusters.
        differs_per_cluster: (K, p1, ..., pM) where a cluster differs, at a false discovery rate of
            5%. Clusters that are not distinct are tested as one group, and share its map.
        differs: (p1, ..., pM) their union, which has that rate too.
        test: "dip", or "none" if no pair was tested.
        held_out_scores: (m,) between the least distinct pair, or with controls the severities.
        held_out_labels: (m,) the cluster that each of those rows was given, or -1 for a control.
        p_normal: Against the narrower hypothesis that some pair is one normal cloud. If only this
            one is small, there are overlapping clusters or a continuum.
        held_out_rows: (m,) the row of `X` of each held-out score.
        symmetric: Whether the samples are symmetric matrices, whose edges were each tested once.

    Examples:
        >>> X = torch.randn(60, 4, 5) + 4 * (torch.arange(60) % 2)[:, None, None]
        >>> test = metrics.significance(DEEM(2).fit(X), X)
        >>> test.p_value < 0.05, test.differs.shape
        (True, torch.Size([4, 5]))
    """

    p_value: float
    per_pair: Any
    p_reference: float | None
    effects: Any
    differs_per_cluster: Any
    differs: Any
    test: str
    held_out_scores: Any
    held_out_labels: Any
    p_normal: float = 1.0
    held_out_rows: Any = None
    symmetric: bool = False


def numpy_generator(random_state: Seed) -> np.random.Generator:
    """Return a NumPy generator for any seed that an estimator takes."""
    seed = torch.randint(2**62, (), generator=make_generator(random_state), device="cpu")
    return np.random.default_rng(int(seed))


def require_rule(model: MixtureEstimator) -> None:
    model._require_fit()
    if not hasattr(model, "coef_"):
        raise ValueError(
            'The tests need a linear rule, and covariance="separate" has none. Fit with '
            'covariance="shared".'
        )


def can_be_tested(labels: np.ndarray, k: int, controlled: bool) -> bool:
    """Whether there is something to test and enough subjects for it. `labels` has one for each."""
    if k == 1 and not controlled:
        return False
    have, need = int((labels >= 0).sum()), max(_FEWEST_SUBJECTS, _FEWEST_A_CLUSTER * k)
    what = "patients" if controlled else "samples"
    if have >= need and controlled:
        have, need, what = int((labels < 0).sum()), 2 * FEWEST_CONTROLS, "controls"
    if have < need:
        warnings.warn(
            f"{have} distinct {what} are too few to tell whether the clusters are real: that takes "
            f"at least {need}, and the rows of one subject count once. The p-values are 1.",
            FitWarning,
            stacklevel=4,
        )
    return have >= need


def weigh(
    means: SubjectMeans, leads: np.ndarray, folds: Sequence[Fold], k: int, p_reference: float | None
) -> Significance:
    """Test each pair of clusters on the `leads`, one row a subject, and map the groups."""
    cohort = means.cohort
    tested = leads[means.labels >= 0]
    independent = [fold.part(np.isin(fold.rows, tested)) for fold in folds]
    scorings = [independent]
    if k > 1 and (refits := [fold for fold in independent if fold.taught is not None]):
        scorings.append(ridge_folds(means, leads, refits))
    per_pair = dip_tests(scorings, k)
    a, b = least_distinct(independent, per_pair)
    effects, differs = _maps(means, distinct_groups(per_pair), p_reference)
    rows, scores, labels = _held_out(cohort, folds, a, b)
    order, like_input = rows.argsort(), cohort.like_input
    precision = np.float64 if cohort.samples.dtype == torch.float64 else np.float32
    return Significance(
        p_value=float(per_pair[a, b]),
        per_pair=like_input(per_pair),
        p_reference=p_reference,
        effects=like_input(effects.astype(precision)),
        differs_per_cluster=like_input(differs),
        differs=like_input(np.asarray(differs.any(0))),
        test="dip" if folds and k > 1 else "none",
        held_out_scores=like_input(scores[order]),
        held_out_labels=like_input(labels[order]),
        p_normal=normality_test(independent, per_pair),
        held_out_rows=like_input(cohort.places[rows[order]]),
        symmetric=cohort.symmetric,
    )


def _maps(
    means: SubjectMeans, groups: np.ndarray, p_reference: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters' effects, and where their `groups` (K,) differ.

    Two parts of one cloud differ wherever their rule looks, if only by the noise that put each row
    on its side. So only groups that are distinct are compared.
    """
    k, count = len(groups), groups.max() + 1
    effects, p_values = compare_groups(means, means.labels, k)
    differs = np.zeros(effects.shape, bool)
    if count > 1 if p_reference is None else p_reference < LEVEL:
        if count < k:
            p_values = compare_groups(means, np.r_[groups, -1][means.labels], count)[1]
        differs = discoveries(p_values)[groups]
    return means.as_maps(effects), means.as_maps(differs)


def _held_out(
    cohort: Cohort, folds: Sequence[Fold], a: int, b: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rows, scores and labels: the severities, or else the scores between `a` and `b`."""
    if cohort.controls is None or not folds:
        rows, scores, in_b = contrast(folds, a, b, [a, b])
        return rows, scores, np.where(in_b, b, a)
    rows = np.concatenate([fold.rows for fold in folds])
    severities = np.concatenate([fold.severities for fold in folds if fold.severities is not None])
    nearest = np.concatenate([fold.labels for fold in folds])
    return rows, severities, np.where(cohort.controls[rows], -1, nearest)
