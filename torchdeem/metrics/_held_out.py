"""Scores of rows by refits that never saw them. Only those can show whether a gap is real."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._algebra.records import Model
from .._data.source import Scaling, Source
from .._search import driver
from .._search.controls import fit_against_controls
from .._search.method import Method
from .._search.settings import Settings
from .._steps.impute import Imputer
from ._matching import best_matching, contingency

FOLDS = 3


@dataclass(frozen=True, eq=False)
class Fold:
    """One refit, with its clusters numbered as the model's."""

    rows: np.ndarray  # (m,) the held-out ones, among the sample's
    logits: np.ndarray  # (m, K)
    coef: Tensor  # (K, p)
    overlap: np.ndarray  # (K, K) training rows, by the model's cluster and the refit's

    def repeats(self, a: int, b: int) -> bool:
        """Whether it found the model's border between two clusters, and not some other."""
        table = self.overlap[np.ix_([a, b], [a, b])]
        sizes = self.overlap.sum(1)[[a, b]]
        return bool((table.diagonal() > sizes / 2).all() and table.trace() > 0.75 * table.sum())


def logits_of(model: Model, rows: Source) -> Tensor:
    """(n, K) for uncentred `rows`."""
    rule = model.rule
    assert rule is not None
    return centred(model, rows).map(lambda chunk: rule.logits(chunk.x)[0].T)


def centred(model: Model, rows: Source) -> Source:
    return replace(rows, fill=Imputer(model) if rows.has_missing else None).scaled(
        Scaling(model.center)
    )


def cross_fitted(
    method: Method, sample: Source, labels: np.ndarray, settings: Settings, rounds: Iterable[int]
) -> list[Fold]:
    """Each fold has its share of every cluster in `labels` (n,), and of the controls (-1)."""
    order = torch.randperm(sample.n, generator=settings.generator, device="cpu").numpy()
    folds = np.empty(sample.n, int)
    folds[order[labels[order].argsort(kind="stable")]] = np.arange(sample.n) % FOLDS
    return [_refitted(method, sample, labels, folds != fold, settings) for fold in rounds]


def _refitted(
    method: Method, sample: Source, labels: np.ndarray, taught: np.ndarray, settings: Settings
) -> Fold:
    k, given = settings.clusters[0], sample.per_row.weight
    weight = torch.from_numpy(taught).to(sample.device, sample.dtype) * (
        1 if given is None else given
    )
    training = replace(
        sample, per_row=replace(sample.per_row, weight=weight), total=float(weight.sum())
    )
    compared = taught & (labels >= 0)

    def overlap(found: Tensor) -> np.ndarray:
        return contingency(labels[compared], found.cpu().numpy()[compared], (k, k))

    def shared(found: Tensor) -> int:
        return int((table := overlap(found))[best_matching(table)].sum())

    def fitted(rows: Source) -> tuple[driver.Outcome, Tensor]:
        controlled = rows.per_row.reference is not None
        outcome = (
            fit_against_controls(rows, settings)
            if controlled
            else driver.fit(method, rows, settings)[0]
        )
        return outcome, logits_of(outcome.model, replace(sample, regression=outcome.regression))

    outcome, logits = fitted(training)
    # Of several true groupings, the refit may have put another first.
    nearest = max((each for each, _ in outcome.alternatives), key=shared, default=None)
    if nearest is not None and shared(nearest) > shared(logits.argmax(1)):
        outcome, logits = fitted(
            replace(training, per_row=replace(training.per_row, start=nearest))
        )
    table, rule = overlap(logits.argmax(1)), outcome.model.rule
    assert rule is not None
    order = best_matching(table)[1]
    held_out = logits.cpu().double().numpy()[~taught][:, order]
    return Fold(np.flatnonzero(~taught), held_out, rule.coef[0, order.tolist()], table[:, order])
