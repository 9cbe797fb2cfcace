"""Whether a frozen model's clusters show again in a new cohort."""

from typing import Any

import numpy as np
import torch

from .._algebra.held_out import Fold
from .._algebra.random import Seed
from .._data.arrays import to_numpy
from .._data.row_ids import by_row_id
from .._estimators.base import MixtureEstimator
from ._cohort import open_cohort
from ._evidence import Significance, can_be_tested, numpy_generator, require_rule, weigh
from ._permutation import patients_score_higher
from ._refits import require_same_controls
from ._subject_means import SubjectMeans


def replication(
    model: MixtureEstimator,
    X: Any,
    *,
    reference: Any = None,
    covariates: Any = None,
    subjects: Any = None,
    random_state: Seed = None,
) -> Significance:
    """Test a fitted model's clusters in samples that it has never seen. Nothing is refitted.

    On the samples of the model's own fit the p-values mean nothing: use `significance` for those.

    Args:
        model: A fitted `DEEM`, or a `TensorGMM` with a shared covariance.
        X: The new cohort.
        reference: (n,) true for its controls, if it has any and the model was fitted with some.
            `p_reference` then tests whether its patients have higher severities than they do.
        covariates: Those of the new samples, if the model was fitted with covariates.
        subjects: (n,) ids. The rows of one subject count once.
        random_state: The seed of the permutations, and of the choice among a subject's rows.

    Returns:
        A `Significance` in which every row is held out.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM
        >>> X = torch.randn(180, 4, 5) + 6 * (torch.arange(180) % 2)[:, None, None]
        >>> replication(DEEM(2).fit(X[:90]), X[90:]).p_value < 0.05
        True
    """
    require_rule(model)
    if controlled := reference is not None:
        require_same_controls(model, controlled)
    k, rng = model.n_clusters_, numpy_generator(random_state)
    covariates = by_row_id(covariates, X, "covariates")
    study = {"reference": reference, "covariates": covariates, "subjects": subjects}
    cohort = open_cohort(model, X, rng, **study)
    leads = cohort.draw_leads(rng)
    means = SubjectMeans.of(cohort, leads)
    if not can_be_tested(means.labels, k, controlled):
        return weigh(means, leads, [], k, 1.0 if controlled else None)

    adjusted = {} if covariates is None else {"covariates": covariates}
    severities, p_reference = None, None
    with torch.no_grad():
        logits = to_numpy(model(cohort.X, **adjusted)).astype(float)
        if controlled:
            severities = to_numpy(model.severity(cohort.X, **adjusted)).astype(float)
            p_reference = patients_score_higher(means, severities, rng)
    everyone = Fold(
        np.arange(len(logits)), logits.argmax(1), logits, severities, np.ones((k, k), bool)
    )
    return weigh(means, leads, [everyone], k, p_reference)
