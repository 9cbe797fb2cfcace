"""Three tests, on held-out rows, of the hypothesis that two clusters are really one."""

import numpy as np
import torch

from .._algebra.modes import apply
from .._data.source import Source
from .._search.sparse_em.model_check import check_model
from .._search.sparse_em.screening import allowances
from .._steps.sums import Posterior
from ._dip import dip_p_value
from ._held_out import FOLDS, Fold

_FEWEST_CHECKED = 40  # rows, below which the check of the model would pass almost anything


def contrasts(folds: list[Fold], a: int, b: int) -> list[tuple[Fold, np.ndarray]]:
    """The score that tells `a` from `b`, for the held-out rows that fall in either."""
    found = []
    for fold in folds:
        inside = np.isin(fold.logits.argmax(1), (a, b))
        scores = fold.logits[inside, b] - fold.logits[inside, a]
        if len(scores) > 2 and scores.std() > 0:
            found.append((fold, scores))
    return found


def pooled(scores: list[np.ndarray]) -> np.ndarray:
    """Each refit has its own scale, so each fold is standardised."""
    return np.concatenate([np.zeros(0), *((each - each.mean()) / each.std() for each in scores)])


def by_dip(folds: list[Fold], a: int, b: int) -> float:
    """Against any one cluster whose score has a single mode."""
    return dip_p_value(
        pooled([scores for fold, scores in contrasts(folds, a, b) if fold.repeats(a, b)])
    )


class TensorNormalTest:
    """Against one tensor normal cluster, which lets overlapping clusters show.

    The held-out scores of two clusters spread further than a Kronecker covariance can explain.
    """

    def __init__(self, rows: Source, labels: np.ndarray, k: int) -> None:
        self.labels, self.k, self.m_step = torch.from_numpy(labels).to(rows.device), k, None
        tensor, whole = max(rows.dims) < rows.p, tuple(allowances(rows)) == rows.dims
        if tensor and whole and rows.n >= max(_FEWEST_CHECKED, 3 * k):
            found = check_model(rows, self.labels, k)[1]
            if found and found.corrections is None and not found.completed:
                self.m_step = found.m_step(0.0)

    @property
    def applies(self) -> bool:
        return self.m_step is not None

    def __call__(self, folds: list[Fold], a: int, b: int) -> float:
        from scipy.stats import f

        assert self.m_step is not None
        source, merged = self.m_step.source, self.labels.masked_fill(self.labels == b, a)
        factors = self.m_step.start(Posterior.from_labels(merged[None], self.k))[1].factors
        squares, free = 0.0, 0
        for fold, scores in contrasts(folds, a, b):
            if fold.repeats(a, b):
                direction = (fold.coef[b] - fold.coef[a])[None, None]
                variance = float((apply(direction, factors) * direction).sum())
                squares, free = (
                    squares + len(scores) * scores.var() / variance,
                    free + len(scores) - 1,
                )
        if not free:
            return 1.0
        # The folds train on each other's rows, which can double the variance of their sum.
        return float(f.sf(squares / free, free / 2, source.n * source.p / sum(source.dims)))


def by_controls(controls: np.ndarray, folds: list[Fold], a: int, b: int) -> float:
    """Against one subtype, whose patients leave the controls along a single line.

    In the plane of the two scores, take the direction in which the patients spread least beyond
    the controls. Van Elteren's rank test asks whether they spread further even there.
    """
    from scipy.linalg import eigh
    from scipy.stats import norm, rankdata

    total, variance = 0.0, 0.0
    for fold in (each for each in folds if each.repeats(a, b)):
        healthy = controls[fold.rows]
        ill = ~healthy & np.isin(fold.logits.argmax(1), (a, b))
        if healthy.sum() < 3 or ill.sum() < 3:
            continue
        plane = fold.logits[:, [a, b]] - fold.logits[healthy][:, [a, b]].mean(0)
        moments = [plane[rows].T @ plane[rows] / rows.sum() for rows in (ill, healthy)]
        ridge = np.eye(2) * (1e-6 * np.trace(sum(moments)) + 1e-30)
        least = eigh(moments[0], moments[1] + ridge)[1][:, 0]
        ranks = rankdata(np.abs(np.r_[plane[ill], plane[healthy]] @ least))
        m, n = int(ill.sum()), len(ranks)
        total += (ranks[:m].sum() - m * (n + 1) / 2) / (n + 1)
        variance += m * (n - m) / (12 * (n + 1))
    # The folds train on each other's rows. At worst, their statistics then move as one.
    return float(norm.sf(total / (FOLDS * variance) ** 0.5)) if variance else 1.0
