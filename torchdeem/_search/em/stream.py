"""What one batch does to the model of a stream.

Every batch moves the weights, the means and the rule's borders. Decomposing a large covariance
costs as much as thousands of rows do, so all that needs it is *renewed* only now and then, on a
share of the rows since the last time.

A stream starts from a fit, whose rule may have been fitted to labels. Such a rule cannot follow
clusters that turn into others. So a stream that forgets, or whose fit only cut one cloud, is
*released* from it, and goes on by the step of `nn.OnlineDEEM`.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra.labels import group_means, group_sums
from ..._algebra.random import normal_like
from ..._algebra.records import Mixture, Model, Rule
from ..._data.covariates import Regression
from ..._data.source import Source
from ...nn import Statistics
from ...nn._running import Expectation, Running, advanced, are_dead
from ..separation import BLENDED
from ..settings import Settings
from . import online
from .passes import Posterior, shares_of, summarized

_RENEWAL = 48  # rows for each slice of a large covariance, from one renewal to the next
_THINNING = 24  # One row in so many waits for the next renewal.
_ROW_COST = 8  # of a row's entry, in units of which a renewal costs the cube of a mode's size
_SURPRISE = 4.0  # how far beyond their sampling variance means must move, to have really moved
RELEASED = "stream"  # the name of the method from then on
_LOCAL = ("sparse EM", "gap")  # methods whose few entries a dense step would lose in the noise
_TRIAL_ROWS, _TRIAL_SHARE = 256, 3  # the fewest rows that judge a fit, in all and for each cluster
_STARVED = 0.1  # of an even share. A fit whose other clusters have less has found only one.
_HALVES = 7.0  # the squared distance between the halves of a normal cloud
_LARGEST_STEP = 0.999  # so that a cluster that is absent from a batch keeps its mean


@dataclass(frozen=True, eq=False)
class Memory:
    """What a stream keeps beside its model. A saved model goes on without it."""

    rows: float  # how many the statistics remember
    idle: Tensor  # (K,) rows since each cluster last won any
    scores: tuple[Tensor, ...] | None = ()  # of new rows, until there are enough to judge the fit
    waiting: tuple[Tensor, ...] = ()  # this rank's centred rows for the next renewal
    since: float = math.inf  # rows since the last renewal
    kept: float = 1.0  # the share of the statistics that dates from before that renewal
    running: Running | None = None  # of a released stream


@dataclass(frozen=True, eq=False)
class Stream:
    """A model between two batches."""

    model: Model
    regression: Regression | None
    seen: float  # rows so far
    shrinkage: float
    penalty: float | None  # None for a rule that no E-step can make
    method: str | None  # that made the rule
    memory: Memory | None


@dataclass(frozen=True, eq=False)
class Renewal:
    """What the outlier scores need of a renewal."""

    distances: Tensor  # the squared distances of new rows from the clusters as they were
    rate: float  # the weight of those rows


def stepped(stream: Stream, rows: Source, settings: Settings) -> tuple[Stream, Renewal | None]:
    """Take in a batch of `rows` about the model's centre."""
    before = stream.model
    memory = stream.memory or Memory(stream.seen, torch.zeros_like(before.mixture.weights[0]))
    rate = _rate(rows, stream.seen, memory.rows, settings.decay)
    since, kept = memory.since + rows.total, memory.kept * (1 - rate)
    memory = replace(memory, rows=rows.total / rate, since=since, kept=kept)
    usual = online.without_outliers(before, rows) if settings.robust else rows
    due = not settings.searches or since >= _renewal_rows(before.mixture)

    if settings.searches and stream.method != RELEASED and len(memory.idle) > 1:
        leaves, memory = _judged(stream, memory, usual, settings.decay)
        if leaves:
            stream, due = replace(stream, method=RELEASED, penalty=0.0), True

    model, renewal = before, None
    if settings.searches and stream.method == RELEASED:
        model, memory = _by_running_statistics(before, memory, usual, rate)
    elif not due:
        new = _means_of(before, usual)
        due = usual is not rows or _surprises(before.mixture, new, usual)
        if not due:
            mixture = online.with_moved_means(before.mixture, new, rate)
            model = Model(before.center, mixture, online.next_rule(before, mixture, None, settings))
    if due:
        recent = _recent(memory, rows)
        renewal = Renewal(online.distances(before, recent), 1 - kept)
        stream = _renewed(replace(stream, model=model), memory, rows, recent, rate, settings)
    else:
        x = online.local_rows(rows)
        waiting = (*memory.waiting, x[len(memory.waiting) % _THINNING :: _THINNING].clone())
        stream = replace(stream, model=model, memory=replace(memory, waiting=waiting))

    if stream.regression is not None:
        model, regression = online.next_regression(stream.model, usual, stream.seen, rate)
        stream = replace(stream, model=model, regression=regression)
    return replace(stream, seen=stream.seen + rows.total), renewal


def _rate(batch: Source, seen: float, remembered: float, decay: float | None) -> float:
    """Return the weight of `batch` in the statistics."""
    if decay is None:
        return online.step_size(batch, seen)
    rate = batch.total / (batch.total + decay * remembered)
    if remembered == seen:  # A long fit must not hold a stream back for longer than it asks.
        rate = max(rate, 1 - decay)
    return min(rate, _LARGEST_STEP)


def _renewal_rows(mixture: Mixture) -> float:
    """Say after how many rows a renewal is due: soon where its decompositions cost little."""
    side, p = max(factor.shape[-2] for factor in mixture.factors), mixture.means.shape[2]
    return min(_RENEWAL * side, side**3 / (p * _ROW_COST))


def _means_of(model: Model, batch: Source) -> Statistics:
    assert model.rule is not None
    return summarized(batch, Posterior.by(model.rule), scatter=False) * (1 / batch.total)


def _surprises(mixture: Mixture, new: Statistics, batch: Source) -> bool:
    """Tell whether a batch's mean lies far from its cluster's, as that of a late cluster would."""
    moves = (new.means - mixture.means).square().sum(2) * new.sizes * batch.total
    return bool(batch.ranks.agree(moves.max() > _SURPRISE * mixture.covariance.variances().sum()))


def _recent(memory: Memory, rows: Source) -> Source:
    """Join the rows that waited to the batch."""
    if not memory.waiting:
        return rows
    x = torch.cat([*memory.waiting, online.local_rows(rows)])
    return online.holding(x, rows.dims, rows.ranks)


def _renewed(
    stream: Stream, memory: Memory, rows: Source, recent: Source, rate: float, settings: Settings
) -> Stream:
    """Look for late clusters, and renew the covariance and the rule.

    A released stream has already moved its means and its rule.
    """
    model, shrinkage, penalty = stream.model, stream.shrinkage, stream.penalty
    released, kept = settings.searches and stream.method == RELEASED, memory.kept
    memory = replace(memory, waiting=(), since=0.0, kept=1.0)
    if settings.searches and not released:
        adopted = online.with_late_clusters(model, recent, stream.seen, shrinkage)
        if adopted is not None:  # The penalty was for other clusters, in other entries.
            model, penalty = adopted, 0.0
            scores = None if memory.scores is None else ()  # A trial under way starts again.
            memory = replace(memory, idle=torch.zeros_like(memory.idle), scores=scores)
    usual = online.without_outliers(model, recent) if settings.robust else recent
    mixture = online.blended(model, usual, min(1 - kept, _LARGEST_STEP), shrinkage)
    if released:
        model = replace(model, mixture=replace(model.mixture, factors=mixture.factors))
        return replace(stream, model=model, memory=memory)
    if recent is not rows:  # The means have already seen the rows that waited.
        new = _means_of(model, online.without_outliers(model, rows))
        mixture = replace(
            online.with_moved_means(model.mixture, new, rate), factors=mixture.factors
        )
    model = Model(model.center, mixture, online.next_rule(model, mixture, penalty, settings))
    return replace(stream, model=model, penalty=penalty, memory=memory)


def _judged(
    stream: Stream, memory: Memory, rows: Source, decay: float | None
) -> tuple[bool, Memory]:
    """Tell whether to release the stream before it takes in `rows`."""
    rule, k = stream.model.rule, len(memory.idle)
    assert rule is not None
    weights, is_new = stream.model.mixture.weights, stream.memory is None
    is_local = stream.method in _LOCAL and stream.penalty != 0
    found_one = is_new and bool((1 - weights.max()) * k < _STARVED * (k - 1))
    if not is_local and (decay is not None or found_one):
        return True, memory
    # The clusters of a penalised rule may overlap, and BIC has vouched for them.
    on_trial = memory.scores is not None and not stream.penalty
    if decay is None and not on_trial:
        return False, memory
    scores = online.of_all_ranks(rule.logits(online.local_rows(rows))[0].T, rows.ranks)
    wins = group_sums(scores[:, :1], scores.argmax(1), k, None)[0]
    memory = replace(memory, idle=(memory.idle + len(scores)) * (wins == 0))
    leaves = are_dead(memory.idle, memory.rows).any() & (decay is not None)
    if on_trial:
        scores = torch.cat([*(memory.scores or ()), scores])
        least = max(_TRIAL_ROWS, _TRIAL_SHARE * k)
        enough = len(scores) >= least
        memory = replace(memory, scores=None if enough else (scores,))
        if enough:
            leaves = leaves | _cuts_one_cloud(scores[: max(least, 4 * _TRIAL_ROWS)], weights)
    return bool(rows.ranks.agree(leaves)), memory


def _cuts_one_cloud(scores: Tensor, weights: Tensor) -> Tensor:
    """Tell whether a rule separates its (n, K) `scores` no better than it would a normal cloud.

    Random mixtures of the rows are such a cloud, with the same covariance. Rows that crowd into
    one cluster far beyond the `weights`, as those of a sorted stream do, show nothing.
    """
    (n, k), center = scores.shape, scores.mean(0)
    mixing = normal_like(scores, (n, n), torch.Generator().manual_seed(0)) / math.sqrt(n)

    def separation(values: Tensor) -> tuple[Tensor, Tensor]:
        values = values - values.mean(1, keepdim=True)
        labels = values.argmax(1)
        sizes, means = group_means(values, labels, k, None)
        between = sizes @ (means - values.mean(0)).square().sum(1)
        return between / (values - means[labels]).square().sum(), sizes

    own, sizes = separation(scores)
    usual = separation(mixing @ (scores - center) + center)[0]
    return (own < usual * math.sqrt(BLENDED / _HALVES)) & (
        sizes.max() < n * (1 + weights.max()) / 2
    )


def _by_running_statistics(
    model: Model, memory: Memory, batch: Source, rate: float
) -> tuple[Model, Memory]:
    """Take the step of `nn.OnlineDEEM`, from the model's own weights and means."""
    mixture, x = model.mixture, online.local_rows(batch)
    state = memory.running or Running.like(mixture, memory.rows)
    total = state.sizes.sum()
    state = replace(state, sizes=mixture.weights[0] * total, means=mixture.means[0])
    weight = x.new_ones(len(x)) if batch.per_row.weight is None else batch.per_row.weight
    seen, keep = Expectation.of(state), batch.total * (1 / rate - 1) / total
    x = x - seen.center
    state = advanced(state, seen, x, seen.logits(x).argmax(1), weight, keep, batch.ranks.add)
    now = Expectation.of(state)
    rule = Rule(now.rule.coef, now.rule.intercept - now.rule.coef @ now.center)
    mixture = Mixture(shares_of(state.sizes[None]), state.means[None], mixture.factors)
    return Model(model.center, mixture, rule), replace(memory, running=state)
