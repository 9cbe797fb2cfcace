"""Whether a model's clusters are real, and where they differ."""

import copy
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch

from .._algebra.random import Seed, make_generator
from .._algebra.records import Model
from .._data.coding import encode
from .._data.names import arranged_batch
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.sampling import draw_sample
from .._data.source import Source
from .._errors import FitWarning
from .._estimators import fitting
from .._estimators.base import MixtureEstimator
from .._estimators.prediction import check_dims
from .._search.controls import FEWEST_CONTROLS
from .._search.evidence import ROWS
from .._search.settings import Settings
from . import _pairs
from ._differences import against_controls, entry_tests
from ._held_out import FOLDS, Fold, centred, cross_fitted, logits_of
from ._refits import require_same_controls

LEVEL = 0.05
_FEWEST_ROWS, _FEWEST_A_CLUSTER = 24, 8


@dataclass(frozen=True, eq=False)
class Significance:
    """The result of `significance`. The arrays are of the kind that `predict` gives."""

    p_value: float  # against the hypothesis that some two of the clusters are really one
    per_pair: Any  # (K, K): the same for each pair
    p_reference: float | None  # against the hypothesis that the patients are like the controls
    effects: Any  # (K, p1, ..., pM): in standard deviations within the clusters
    differs_per_cluster: Any  # (K, p1, ..., pM): where an effect is not zero
    differs: Any  # (p1, ..., pM): their union
    test: str  # "dip", "tensor normal" or "controls"; "none" if no pair was tested
    held_out_scores: Any  # (m,): between the least distinct pair, or with controls the severity
    held_out_labels: (
        Any  # (m,): the cluster that the refit gave each of those rows; -1 for controls
    )


def significance(
    model: MixtureEstimator, X: Any, *, random_state: Seed = None, **fit_arguments: Any
) -> Significance:
    """Test whether the clusters of a fitted model are distinct in `X`, and find where they differ.

    The model is refitted from scratch on two thirds of the rows, three times, and only the scores
    of the other third are tested. The rows must be independent: one scan a person. `fit_arguments`
    are those of the model's own fit. The model's `verbose` decides whether progress is shown.
    """
    from tqdm import tqdm

    automatic = model.verbose == "auto"
    hidden = not model.verbose or (None if automatic else False)  # None: unless on a terminal.
    with tqdm(range(FOLDS), "Testing", unit="fit", disable=hidden, leave=not automatic) as bar:
        return _significance(model, X, bar, random_state, **fit_arguments)


def _significance(
    model: MixtureEstimator, X: Any, rounds: Iterable[int], random_state: Seed, **fit_arguments: Any
) -> Significance:
    """Refit once for each of `rounds`, which may show progress as they are taken."""
    source, settings = _opened(model, X, random_state, **fit_arguments)
    fitted, k, controlled = model._fitted(), model.n_clusters_, source.per_row.reference is not None
    with fitting.computing(source.device):
        sample = draw_sample(source, k, settings.generator, True, ROWS * controlled).source
        labels = _labels(fitted.model, sample).cpu().numpy()
        enough, folds = _enough(labels, k, controlled), []
        if enough and (k > 1 or controlled):
            folds = cross_fitted(model._method(), sample, labels, settings, rounds)
        test, per_pair = _per_pair(fitted.model, sample, labels, folds, k)
        p_reference = against_controls(sample, settings) if controlled and enough else None
        p_reference = 1.0 if controlled and not enough else p_reference
        rows = centred(fitted.model, source)
        effects, differs = entry_tests(rows, _labels(fitted.model, source), k, controlled)
    differs &= (per_pair.min() if p_reference is None else p_reference) < LEVEL
    others = np.where(np.eye(k, dtype=bool), -1, per_pair)
    weakest = np.unravel_index(others.argmax(), others.shape)
    held_out = (
        _severities(folds, labels < 0) if controlled else _contrast(folds, *map(int, weakest))
    )

    def given(values: np.ndarray, entries: bool = False) -> Any:
        tensor = torch.from_numpy(values)
        tensor = fitted.grid.entries(tensor) if entries else tensor
        if entries and tensor.is_floating_point():
            tensor = tensor.to(source.dtype)
        return tensor.numpy() if source.reader.gives_numpy else tensor.to(source.reader.device)

    maps = given(effects, True), given(differs, True), given(np.asarray(differs.any(0)), True)
    p_value = float(others.max()) if k > 1 else 1.0
    return Significance(p_value, given(per_pair), p_reference, *maps, test, *map(given, held_out))


def _opened(
    model: MixtureEstimator, X: Any, random_state: Seed, group: Any = None, **given: Any
) -> tuple[Source, Settings]:
    """`X` as the model sees it, and the settings of a refit from scratch."""
    fitted = model._fitted()
    if group is not None:
        raise ValueError("significance takes no group. Call it on one rank, with a sample of X.")
    if fitted.model.rule is None:
        raise ValueError('significance tests a linear rule, and covariance="separate" has none.')
    require_same_controls(model, given.get("reference") is not None)
    clone = copy.copy(model)
    clone.n_clusters = model.n_clusters_
    clone.init = model.init if isinstance(model.init, str) else "auto"
    clone.random_state = make_generator(random_state)
    settings, X = clone._settings(), arranged_batch(X, model._names)
    z = encode(by_row_id(given.pop("covariates", None), X, "covariates"), model._covariate_coding)
    given.setdefault("mask", model.mask_)
    data = fitting.read_data(clone, X, settings, Ranks(), covariates=None, **given)
    check_dims(data.reader.dims, tuple(model.center_.shape), type(model).__name__)
    data = replace(
        data, per_row=replace(data.per_row, covariates=z), coding=model._covariate_coding or []
    )
    return fitting.source_of(clone, data, Ranks(), fitted), settings


def _labels(model: Model, rows: Source) -> torch.Tensor:
    labels, reference = logits_of(model, rows).argmax(1), rows.per_row.reference
    return labels if reference is None else labels.masked_fill(reference, -1)


def _enough(labels: np.ndarray, k: int, controlled: bool) -> bool:
    have, need = int((labels >= 0).sum()), max(_FEWEST_ROWS, _FEWEST_A_CLUSTER * k)
    what = "patients" if controlled else "samples"
    if have >= need and controlled:
        have, need, what = int((labels < 0).sum()), 2 * FEWEST_CONTROLS, "controls"
    if have < need and (k > 1 or controlled):
        warnings.warn(
            f"{have} distinct {what} are too few to tell whether the clusters are real: that takes "
            f"at least {need}. The p-values are 1.",
            FitWarning,
            stacklevel=4,
        )
    return have >= need


def _per_pair(
    model: Model, sample: Source, labels: np.ndarray, folds: list[Fold], k: int
) -> tuple[str, np.ndarray]:
    per_pair = np.ones((k, k))
    if k == 1 or not folds:
        return "none", per_pair
    test: Callable[[list[Fold], int, int], float]
    if sample.per_row.reference is not None:
        name, test = "controls", partial(_pairs.by_controls, labels < 0)
    elif (normal := _pairs.TensorNormalTest(centred(model, sample), labels, k)).applies:
        name, test = "tensor normal", normal
    else:
        name, test = "dip", _pairs.by_dip
    for a, b in combinations(range(k), 2):
        per_pair[a, b] = per_pair[b, a] = test(folds, a, b)
    return name, per_pair


def _contrast(folds: list[Fold], a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
    scores = [each for _, each in _pairs.contrasts(folds, a, b)]
    return _pairs.pooled(scores), np.where(np.concatenate([np.zeros(0), *scores]) > 0, b, a)


def _severities(folds: list[Fold], controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each row's nearest subtype, from the held-out controls' mean to the patients'."""
    scores, labels = [np.zeros(0)], [np.zeros(0, int)]
    for fold in folds:
        healthy = controls[fold.rows]
        logits = fold.logits - fold.logits[healthy].mean(0)
        nearest = logits.max(1)
        scores.append(nearest / max(nearest[~healthy].mean(), nearest.std(), 1e-30))
        labels.append(np.where(healthy, -1, logits.argmax(1)))
    return np.concatenate(scores), np.concatenate(labels)
