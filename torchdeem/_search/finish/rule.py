"""From labels to a linear rule: ridge regression, calibrated on its leave-one-out predictions.

The regression is tried in each of a method's views, and on just the entries that differ and their
surroundings. Those win a close call, because their rule shows where the difference is. Where the
labels' borders are curved, a few steps of logistic regression then bring the rule nearer to them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.discriminant import linear_discriminant
from ..._algebra.labels import indicators
from ..._algebra.linalg import standardised
from ..._algebra.modes import multiply
from ..._algebra.records import Rule
from ..._algebra.ridge import Ridge, free_of, penalty_ladder, restored
from ..grouping import Grouping
from ..prepare.rows import LinearMap, Rows, View
from ..separation import nearest_gaps
from ..starts import COMPONENTS

_CLOSE = 1.5  # The entries that differ may leave this many times the best unexplained variance.
_MARGIN = 0.08  # of a side, around those entries: it tells what the background would have been
_MOST_MISSED = 0.02  # the share of the labels that a rule may miss without logistic steps
_STEPS = 12  # few enough that the rule learns the outline of the labels and not their noise
_COOLINGS = (1.0, 0.5, 0.25, 0.125)


@dataclass(frozen=True, eq=False)
class Regression:
    """A ridge regression of K targets in one view."""

    view: View
    ridge: Ridge
    fitted: Tensor  # (K, n)
    left_out: Tensor  # (K, n)

    def coefficients(self, fitted: Tensor) -> Tensor:
        """Return the (K, q) coefficients of the entries that give the rows `fitted` values."""
        return self.view.back(self.view.components.coefficients(fitted, self.view.features))


def rule_for(grouping: Grouping, rows: Rows) -> Rule:
    """Return the grouping's own rule for the sample, or fit one to its labels."""
    if grouping.rule is not None:
        return grouping.rule
    if grouping.k == 1:
        zeros = rows.x.new_zeros(1, 1, rows.sample.p)
        return Rule(zeros, zeros[..., 0])
    views = grouping.views or (rows.view("standardised", max(2 * COMPONENTS, grouping.k)),)
    rows = views[0].rows
    members = indicators(grouping.labels[: len(rows)], grouping.k, rows.x.dtype)
    regression = best_regression(views, members)
    lda = linear_discriminant(regression.left_out[None], members[None])
    logits = lda.logits(regression.fitted[None])[0]
    kept = (members * indicators(logits.argmax(0), grouping.k, logits.dtype)).sum(1)
    loses_a_cluster = (kept < members.sum(1).sign()).any()
    if (kept.sum() < (1 - _MOST_MISSED) * len(rows)) | loses_a_cluster:
        logits = _logistic_steps(logits, members, regression.ridge)
    intercept = logits.mean(1)
    coef = regression.coefficients(logits - intercept[:, None]) * (rows.variances > 0)
    return rows.lifted(Rule(coef[None], intercept[None]))


def best_regression(views: tuple[View, ...], targets: Tensor) -> Regression:
    """Regress `targets` (K, n) in the view and with the penalty that predict left-out rows best."""
    rows = views[0].rows
    free, window = free_of(targets, rows.design), _window(rows, targets)
    if len(window) <= rows.x.shape[1] / 2:
        linear = LinearMap(rows.x.shape[1], window, rows.scale[window])
        views = (*views, rows.view_by("window", linear, views[0].components.squares.shape[0]))
    ridges = [_ladder(view) for view in views]
    scores = torch.stack([ridge.left_out_jointly(free) for ridge in ridges])  # (V, L, K, n)
    unexplained = 1 - (standardised(scores) * standardised(free)).mean(3).relu().square().mean(2)
    if views[-1].name == "window":
        unexplained[-1] /= _CLOSE
    at, rung = divmod(int(unexplained.argmin()), scores.shape[1])
    ridge = Ridge.of(ridges[at].basis[rung], rows.design)
    left_out = restored(scores[at, rung], targets, rows.design)
    return Regression(views[at], ridge, ridge.fitted(free), left_out)


def left_out_gaps(view: View, members: Tensor) -> tuple[float, float]:
    """Return the weakest and the median gap of clusters `members` (K, n), on left-out scores."""
    scores, members = _ladder(view).left_out_jointly(members), members.expand(3, -1, -1)
    gaps = nearest_gaps(linear_discriminant(scores, members).logits(scores), members).sort().values
    weakest, median = torch.stack(
        [gaps[:, 0].max(), gaps[:, (gaps.shape[1] - 1) // 2].max()]
    ).tolist()
    return weakest, median


def _ladder(view: View) -> Ridge:
    return Ridge.of_components(view.components, penalty_ladder(view.components), view.rows.design)


def _window(rows: Rows, targets: Tensor) -> Tensor:
    """List the entries that differ beyond chance and by half of the most, and those around them."""
    n, q = rows.x.shape
    differs = (standardised(targets) @ rows.x).abs() / (rows.variances.sqrt() * n)
    differs = differs.nan_to_num(0, 0)
    peaks = differs.amax(1, keepdim=True)
    chance = (math.sqrt(2 * math.log(q)) + 1) / math.sqrt(n)
    core = (differs >= (peaks / 2).clamp_min(chance).minimum(peaks)).any(0, keepdim=True)
    bands = [size if size == q else _band(size, differs) for size in rows.dims]
    return multiply(core.to(differs.dtype), bands)[0].nonzero()[:, 0]


def _band(size: int, like: Tensor) -> Tensor:
    """Tell which slices of a mode lie within the margin of which."""
    slices = torch.arange(size, device=like.device)
    return ((slices[:, None] - slices).abs() <= round(_MARGIN * size)).to(like.dtype)


def _logistic_steps(logits: Tensor, members: Tensor, ridge: Ridge) -> Tensor:
    """Lower the cross-entropy of `members` (K, n) by conjugate gradients, within the ridge's span.

    The ridge is the preconditioner, and each step's length is Newton's.
    """
    # Newton's step fails on a rule that is sure of its mistakes, so that is softened first.
    softened = torch.stack([logits * cooling for cooling in _COOLINGS])
    best = (softened.log_softmax(1) * members).sum((1, 2)).argmax(0, keepdim=True)
    logits, tiny = softened.index_select(0, best)[0], torch.finfo(logits.dtype).tiny
    direction = last = torch.zeros_like(logits)
    size = torch.ones_like(logits[0, 0])
    for _ in range(_STEPS):
        shares = logits.softmax(0)
        misses = members - shares
        steepest = ridge.fitted(misses) + misses.mean(1, keepdim=True)
        direction = steepest + ((misses * (steepest - last)).sum() / size).relu() * direction
        last, size = steepest, (misses * steepest).sum().clamp_min(tiny)
        squares = (direction - (shares * direction).sum(0)).square()
        newton = (misses * direction).sum() / (shares * squares).sum().clamp_min(tiny)
        reach = 2 / squares.mean().sqrt().clamp_min(tiny)
        logits = logits + newton.relu().minimum(reach) * direction
    return logits
