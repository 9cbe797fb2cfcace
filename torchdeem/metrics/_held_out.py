"""Scores of rows by refits that never saw them. Only those can show whether a gap is real."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._algebra.held_out import FOLDS, Fold, same_borders
from .._data.arrays import to_numpy
from .._errors import FitWarning
from .._estimators.base import MixtureEstimator
from .._search.gap.subtypes import FEWEST_A_SUBTYPE as FEWEST_A_SUBTYPE
from .._search.gap.subtypes import FEWEST_CONTROLS as FEWEST_CONTROLS
from ._cohort import Cohort
from ._design import orthonormal, spanning
from ._matching import best_matching, contingency

_MOST_SUBJECTS, _MOST_A_CLUSTER = 6000, 20


def cross_fitted(
    model: MixtureEstimator,
    cohort: Cohort,
    leads: np.ndarray,
    rounds: Iterable[int],
    rng: np.random.Generator,
    known_labels: Any = None,
) -> list[Fold]:
    """Refit the model from scratch without each fold, and score that fold.

    `leads` holds a row of each subject, in random order. A fold has whole subjects, and its share
    of each cluster and of the controls. With controls everyone is scored, to get a severity.
    """
    if cohort.controls is None:
        leads = leads[: max(_MOST_SUBJECTS, _MOST_A_CLUSTER * model.n_clusters_)]
    leads = leads[cohort.labels[leads].argsort(kind="stable")]
    fold_of_subject = np.full(cohort.subjects.max() + 2, -1)  # The last is that of subject -1.
    fold_of_subject[cohort.subjects[leads]] = np.arange(len(leads)) % FOLDS
    folds = fold_of_subject[cohort.subjects]
    used = folds >= 0
    z = orthonormal(cohort.covariates[used])
    covariates = np.zeros((len(folds), z.shape[1]))
    covariates[used] = z * np.sqrt(len(z))

    scored = []
    for fold in rounds:
        taught = used.copy()
        taught[used] = spanning(folds[used] != fold, cohort.subjects[used], z)
        if (held_out := used & ~taught).any():
            seed = int(rng.integers(2**62))
            refit = _refit(model, cohort, taught, covariates, known_labels, seed)
            scored.append(_scored(refit, cohort, taught, held_out, covariates))
    return scored


def _refit(
    model: MixtureEstimator,
    cohort: Cohort,
    taught: np.ndarray,
    covariates: np.ndarray,
    known_labels: Any,
    seed: int,
) -> MixtureEstimator:
    """Fit a new model with the same arguments to the rows `taught`, from its own start."""
    k, arguments = model.n_clusters_, model.get_params()
    arguments |= {"n_clusters": k, "warm_start": False, "verbose": False, "random_state": seed}
    if "min_cluster_size" in arguments:
        arguments["min_cluster_size"] = None
    if "smooth_covariates" in arguments:  # These covariates hold their splines already.
        arguments["smooth_covariates"] = False
    given = {
        "sample_weight": cohort.weight * taught,
        "known_labels": known_labels,
        "reference": cohort.controls,
        "mask": cohort.mask,
        "covariates": covariates if covariates.size else None,
    }

    def fitted(init: Any) -> MixtureEstimator:
        with warnings.catch_warnings():  # A refit that finds no clusters shows in the p-value.
            warnings.simplefilter("ignore", FitWarning)
            return type(model)(**arguments | {"init": init}).fit(cohort.X, **given)

    def agreement(labels: Any) -> int:
        table = _overlap(cohort, taught, labels, k)
        return int(table[best_matching(table)].sum())

    refit = fitted(model.init if isinstance(model.init, str) else "auto")
    # Of several true groupings, the refit may have put another first.
    others = [each["labels"] for each in refit.alternatives_ if each["n_clusters"] == k]
    nearest = max(others, key=agreement, default=None)
    if nearest is not None and agreement(nearest) > agreement(refit.labels_):
        return fitted(nearest)
    return refit


def _scored(
    refit: MixtureEstimator,
    cohort: Cohort,
    taught: np.ndarray,
    held_out: np.ndarray,
    covariates: np.ndarray,
) -> Fold:
    table = _overlap(cohort, taught, refit.labels_, refit.n_clusters_)
    order = best_matching(table)[1]
    logits = cohort.evaluate(refit, held_out, covariates)[:, order]
    severities = None
    if cohort.controls is not None:
        severities = cohort.evaluate(refit.severity, held_out, covariates)
    own = np.where(taught & (cohort.labels >= 0), order.argsort()[to_numpy(refit.labels_)], -1)
    found = same_borders(table[:, order])
    return Fold(np.flatnonzero(held_out), logits.argmax(1), logits, severities, found, own)


def _overlap(cohort: Cohort, taught: np.ndarray, labels: Any, k: int) -> np.ndarray:
    """Count the training rows (K, K) by their tested cluster and their cluster in `labels`."""
    compared = taught & (cohort.labels >= 0)
    return contingency(cohort.labels[compared], to_numpy(labels)[compared], (k, k))
