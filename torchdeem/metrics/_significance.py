"""Whether a model's clusters are real in the data that it was fitted to, and where they differ."""

from collections.abc import Iterable
from typing import Any

from .._algebra.held_out import FOLDS
from .._algebra.random import Seed
from .._data.row_ids import by_row_id
from .._estimators.base import MixtureEstimator
from ._cohort import open_cohort
from ._evidence import Significance, can_be_tested, numpy_generator, require_rule, weigh
from ._held_out import cross_fitted
from ._permutation import patients_differ
from ._refits import require_same_controls
from ._subject_means import SubjectMeans


def significance(
    model: MixtureEstimator,
    X: Any,
    *,
    subjects: Any = None,
    random_state: Seed = None,
    **fit_arguments: Any,
) -> Significance:
    """Test whether the clusters of a fitted model are distinct in `X`, and find where they differ.

    The model is refitted from scratch on two thirds of the subjects, three times, and only the
    scores of the other third are tested. The model's `verbose` decides whether progress is shown.

    Args:
        model: A fitted `DEEM`, or a `TensorGMM` with a shared covariance.
        X: The samples that it was fitted to.
        subjects: (n,) ids. The rows of one subject stay together and count once, as copies of a
            row always do. Without ids, the rows must be independent.
        random_state: The seed of the folds, the refits and the permutations.
        **fit_arguments: Those of the model's own fit, such as `covariates` and `reference`.

    Returns:
        The p-values, the maps and the held-out scores, as a `Significance`.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> significance(DEEM(2).fit(X), X).p_value < 0.05
        True
    """
    from tqdm import tqdm

    automatic = model.verbose == "auto"
    hidden = not model.verbose or (None if automatic else False)  # None: unless on a terminal.
    with tqdm(range(FOLDS), "Testing", unit="fit", disable=hidden, leave=not automatic) as bar:
        return _significance(model, X, bar, random_state, subjects=subjects, **fit_arguments)


def _significance(
    model: MixtureEstimator,
    X: Any,
    rounds: Iterable[int],
    random_state: Seed,
    *,
    group: Any = None,
    known_labels: Any = None,
    **study: Any,
) -> Significance:
    """Refit once for each of `rounds`, which may show progress as they are taken."""
    require_rule(model)
    if group is not None:
        raise ValueError("significance takes no group. Call it on one rank, with a sample of X.")
    controlled = study.get("reference") is not None
    require_same_controls(model, controlled)
    k, rng = model.n_clusters_, numpy_generator(random_state)
    cohort = open_cohort(model, X, rng, **study)
    leads = cohort.draw_leads(rng)
    means = SubjectMeans.of(cohort, leads)
    if not can_be_tested(means.labels, k, controlled):
        return weigh(means, leads, [], k, 1.0 if controlled else None)
    known_labels = by_row_id(known_labels, X, "known_labels")
    folds = cross_fitted(model, cohort, leads, rounds, rng, known_labels)
    return weigh(means, leads, folds, k, patients_differ(means, rng) if controlled else None)
