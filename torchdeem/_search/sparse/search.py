"""Check the model, run EM from every start, and let BIC choose."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.kmeans import reassigned
from ..._algebra.labels import indicators, matching
from ..._algebra.linalg import add_diagonal, diagonal
from ..._algebra.records import Rule, join
from ..._data.source import Source
from ..em.passes import labels_by
from ..grouping import Candidate, Grouping, SparsePlan
from ..prepare.rows import Rows
from ..separation import weakest_gap
from ..settings import Settings
from ..starts import respecting_known
from .bic import critical_bic, dense_bic
from .check import Searchable, are_uncorrelated, check_model
from .em import Scored, candidates
from .frame import Frame
from .screening import allowances, can_be_screened, screened
from .starts import MOST_CLUSTERS, wide_entry_starts

_FEWEST_CHECKED = 40  # rows, below which the check of the model would pass almost anything
_INCUMBENT = 10.0  # the BIC by which the previous fit must be beaten
_HEAT = 20.0  # the difference in BIC at which a rule's weight in the average falls by e
_MOST_AVERAGED = 8
_AGREEMENT = 0.6  # Rules that share fewer labels with the best one have found other clusters.
_VOTES = 0.3  # the weight of rules that an entry needs behind it to stay in the average
_SPARSE = 0.25  # the most of the entries, or of the rows, in a rule for corrected data


def applies(rows: Rows, k: int) -> bool:
    """Tell whether the model can be checked for `k` clusters, and searched for them."""
    large = allowances(len(rows), rows.dims) != rows.dims
    return len(rows) >= max(_FEWEST_CHECKED, 3 * k) and not (large and k > MOST_CLUSTERS)


def search(
    rows: Rows, starts: list[Grouping], settings: Settings
) -> tuple[Grouping | None, Candidate]:
    """Return the rule with the best BIC unless the model check fails, and that check's figures.

    The most trusted of the `starts` gives the residuals for the check.
    """
    first = max(starts, key=_trust)
    if not can_be_screened(rows, first.labels, first.k):
        return None, Candidate()
    view = screened(rows, first.labels, first.k)
    figures, searchable = check_model(view.x, view.dims, first.labels, first.k)
    if searchable is None:
        return None, figures.reported()
    frame = Frame.of(replace(view.source, held=searchable.x))
    own = []
    if settings.init == "auto" and rows.per_row.start is None:
        counts = list(settings.clusters)
        own = wide_entry_starts(searchable.x, frame.covariance, counts, settings.generator)
    entrants = respecting_known(starts + own, rows)
    value, best = _best(frame, entrants, rows.sample.p, searchable.dispersion, settings)
    rule, k = best.sure_rule, best.k
    logits = frame.source.map(lambda chunk: chunk.anchor(rule.logits(chunk.x)), k, dim=2)
    labels = logits.max(1).indices
    significant = value < critical_bic(rows.sample.p) or (k > 1 and rows.per_row.known is not None)
    if searchable.corrections is not None:  # They can bend any clusters, but not in few entries.
        significant &= int(rule.coef.any(1).sum()) <= max(4, _SPARSE * min(rows.x.shape))
    gap = float(weakest_gap(logits, indicators(labels, k, logits.dtype))) if k > 1 else 0.0
    best = replace(best, labels=labels[0], significant=significant, gap=gap)
    best = _for_sample(best, view, searchable, frame)
    if k > 1 and rows.per_row.known is None and searchable.corrections is None:
        best = _or_dense(best, value, rows, frame, starts)
    return best, figures.reported()


def _trust(start: Grouping) -> tuple[bool, bool, int]:
    """Rank starts. Pieces that failed their test are often a few outliers and all the rest."""
    return start.significant, start.method != "pieces", start.k


def with_given_penalty(rows: Rows, starts: list[Grouping], settings: Settings) -> Grouping:
    """Run EM on all entries of the sample, whatever they are, and let BIC choose."""
    sample, frame = rows.sample, Frame.of(rows.sample)
    starts = [replace(each, labels=rows.in_sample_order(each.labels, 0)) for each in starts]
    best = _best(frame, starts, sample.p, 1.0, settings)[1]
    plan = SparsePlan(frame.whitening.factors, frame.fading, None, sample.dims, sample.total)
    return replace(best, labels=best.labels[rows.places], significant=True, plan=plan)


def _best(
    frame: Frame, starts: list[Grouping], p: int, dispersion: float, settings: Settings
) -> Scored:
    """Return the candidate with the lowest BIC, with the average of the rules near it."""
    maximizer = frame.maximizer(settings.shrinkage)
    shrinkage = max(frame.fading) if settings.shrinkage is None else settings.shrinkage
    starts = [Grouping("sparse EM", s.start, s.k, s.labels, shrinkage=shrinkage) for s in starts]
    scored: list[Scored] = []
    for k in settings.clusters:
        if k == 1:
            zeros = frame.total.means.new_zeros(1, 1, frame.source.p)
            one = replace(starts[0], k=1, labels=starts[0].labels * 0)
            scored.append((critical_bic(p), replace(one, rule=Rule(zeros, zeros[..., 0]))))
        elif own := [start for start in starts if start.k == k]:
            scored += candidates(maximizer, own, p, dispersion, settings)
    finished = [
        (value - _INCUMBENT * (each.start == "previous fit"), each)
        for value, each in scored
        if each.rule is not None
    ]
    finished.sort(key=lambda pair: pair[0])
    value, best = finished[0]
    near = [pair for pair in finished if pair[1].k == best.k and pair[0] <= value + 3 * _HEAT]
    rule = _averaged(frame.source, near[: 1 if settings.penalised else _MOST_AVERAGED])
    tried = [each.candidate("bic", own, each is best) for own, each in scored]
    return value, replace(best, rule=rule, tried=tried)


def _averaged(source: Source, near: list[Scored]) -> Rule:
    """Average rules that BIC cannot tell apart, best first, once their labels are aligned."""
    rules = join([each.sure_rule for _, each in near])
    if len(near) == 1:
        return rules
    k, labels = rules.intercept.shape[1], labels_by(rules, source)
    order = matching(labels, labels[0], k)
    agreement = (order.argsort(1).gather(1, labels) == labels[0]).to(source.dtype).mean(1)
    shares = rules.intercept.new_tensor([(near[0][0] - value) / _HEAT for value, _ in near])
    shares = shares.masked_fill(agreement < _AGREEMENT, -math.inf).softmax(0)
    coef = rules.coef.take_along_dim(order[..., None], 1)
    votes = shares @ coef.any(1).to(shares.dtype)
    mean = (shares @ coef.flatten(1)).view(1, k, -1) * (votes >= votes.max() * _VOTES)
    return Rule(mean, shares[None] @ rules.intercept.gather(1, order))


def _for_sample(found: Grouping, view: Rows, searchable: Searchable, frame: Frame) -> Grouping:
    """Turn the rule for the searched rows into one for the sample, with a plan if EM can go on."""
    rule = found.sure_rule
    if (corrections := searchable.corrections) is not None:
        scores = (corrections.x * corrections.scales) @ rule.coef[0].T
        used = rule.coef.any(1)[0] | (corrections.suppressors & rule.coef.any())
        rule = Rule(_least_squares(view.x, scores, used.nonzero()[:, 0])[None], rule.intercept)
    rule = view.lifted(Rule(rule.coef * (view.variances > 0), rule.intercept))
    if searchable.x is not view.x or len(view.maps) > 1 or any(m.matrices for m in view.maps):
        return replace(found, rule=rule, fixed=True)
    entries = view.maps[0].entries if view.maps else None
    plan = SparsePlan(frame.whitening.factors, frame.fading, entries, view.dims, len(view))
    return replace(found, rule=rule, plan=plan)


def _least_squares(x: Tensor, scores: Tensor, entries: Tensor) -> Tensor:
    """Return the (K, q) coefficients on `entries` of `x` that come nearest to `scores` (n, K)."""
    some = x.index_select(1, entries)
    gram = some.T @ some
    gram = add_diagonal(gram, diagonal(gram) * 1e-4 + 1e-20)
    slopes = torch.linalg.solve_ex(gram, some.T @ scores).result
    return x.new_zeros(scores.shape[1], x.shape[1]).index_copy_(1, entries, slopes.T)


def _or_dense(
    found: Grouping, value: float, rows: Rows, frame: Frame, starts: list[Grouping]
) -> Grouping:
    """Prefer k-means if its BIC for a faint signal in every entry beats the sparse rule's `value`.

    That BIC is evidence only if the entries are uncorrelated. A tensor that was searched whole is
    whitened to make them so.
    """
    k, x = found.k, rows.x
    if len(rows.dims) > 1 and frame.source.dims == rows.dims:
        x = frame.covariance.whiten(frame.source.map(lambda chunk: chunk.x))
    start = max((each for each in starts if each.k == k), key=_trust)
    labels = reassigned(x, start.labels, k, None, 4)
    if (own := dense_bic(x, labels, k)) >= value:
        return found
    significant = own < critical_bic(x.shape[1]) and are_uncorrelated(x, labels, k)
    dense = Grouping("k-means", start.start, k, labels, significant, shrinkage=found.shrinkage)
    tried = [each | Candidate(chosen=False) for each in found.tried]
    return replace(dense, tried=[*tried, dense.candidate("bic", own)])
