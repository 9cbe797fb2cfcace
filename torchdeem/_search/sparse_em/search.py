"""Check the model, run EM from every start, and let BIC choose."""

import math
from dataclasses import replace
from functools import partial

from ..._data.source import Source
from ..._records import Rule, join
from ..._steps.moments import PlainMoments, WhitenedMoments
from ..._steps.sums import MStep, entry_variances
from ..evidence import credited, luck, weakest_gap
from ..grouping import Grouping, Start
from ..labels import indicators
from ..method import Fit, Row, SparsePlan, row
from ..prepare.prepared import Prepared
from ..starts import respecting_known
from .averaging import HEAT, averaged
from .bic import Bic
from .candidates import (
    Candidate,
    all_entries_candidates,
    sparse_candidates,
    uncorrected,
    with_m_step,
)
from .model_check import Searchable, check_model, taken_as_it_is
from .screening import allowances, screened
from .spread import spread_bic
from .wide_entries import MOST_CLUSTERS, wide_entry_starts

_FEWEST_CHECKED = 40  # rows, below which the check of the model would pass almost anything
_INCUMBENT = 10.0  # the BIC by which a warm start must be beaten
_MOST_AVERAGED = 8
_SPARSE = 0.25  # the most of the entries, or of the rows, in a rule for corrected data


def search(prepared: Prepared, starts: list[Start]) -> list[Grouping]:
    """The rule with the best BIC, unless the sample is far from tensor normal."""
    sample, settings, k = prepared.sample, prepared.settings, prepared.most_clusters
    if settings.penalised:  # The user's penalty is for all entries, whatever they are.
        return [_best(prepared, sample, taken_as_it_is(sample), starts, False)]
    large = tuple(allowances(sample)) != sample.dims
    if sample.n < max(_FEWEST_CHECKED, 3 * k) or (large and k > MOST_CLUSTERS):
        return []
    if prepared.clumped:  # A vector's free covariance would hide that from the model check.
        return []
    view = screened(sample, prepared.variances, lambda: prepared.kmeans_clusters(k)[2])
    given = sample.per_row.start
    figures, searchable = check_model(view, prepared.kmeans(k)[0] if given is None else given, k)
    prepared.figures = Row(misfit=figures.misfit, skew=figures.skew, overlap=figures.overlap)
    return [] if searchable is None else [_best(prepared, view, searchable, starts, large)]


def _best(
    prepared: Prepared, view: Source, searchable: Searchable, starts: list[Start], large: bool
) -> Grouping:
    sample, settings = prepared.sample, prepared.settings
    if settings.init == "auto" and sample.per_row.start is None:
        starts = starts + wide_entry_starts(searchable, settings)
    m_step = searchable.m_step(settings.shrinkage)
    shrinkage = (
        max(searchable.fit.moments.fading) if settings.shrinkage is None else settings.shrinkage
    )
    candidates = _candidates(prepared, respecting_known(starts, sample), m_step, searchable)
    finished = sorted((each for each in candidates if each.rule is not None), key=_standing)
    best = finished[0]
    rule = _averaged(searchable.view, finished[:1] if settings.penalised else finished)
    logits = searchable.view.map(lambda c: c.anchor(rule.logits(c.x)), best.start.k, dim=2)
    labels = logits.argmax(1)
    tried = [
        row(each.start.k, each.start.name, each.penalty, shrinkage, "bic", each.score, each is best)
        for each in candidates
    ]
    k, corrected = best.start.k, searchable.corrections is not None
    if large and k > 1 and (spread := spread_bic(prepared, k)) < best.score:
        start = next(each for each in starts if each.k == k)  # Its rule will use all entries.
        tried = [each | Row(chosen=False) for each in tried]
        tried.append(row(k, start.name, 0.0, shrinkage, "bic", spread, True))
        return Grouping(start, start.labels, credited(0, k, 0.5) if spread <= -1 else -1, tried)
    fit = partial(_fit, sample, view, searchable, m_step, replace(best, rule=rule), shrinkage)
    found = Grouping(best.start, labels[0], 1.0, tried, fit, conclusive=True)
    if settings.penalised or prepared.most_clusters == 1:
        return found
    # Corrections can bend clusters of any shape toward the model, but not in a few entries.
    dense = corrected and int(rule.coef.any(1).sum()) > max(4, _SPARSE * min(sample.p, sample.n))
    if k == 1 or best.score > -1 or dense:
        return replace(found, evidence=-1.0, conclusive=False)
    doubtful = corrected or large
    conclusive = not doubtful and max(sample.dims) < sample.p
    if best.score > _bic_of_noise(sample.p) and sample.per_row.known is None:
        return replace(found, evidence=0.0, conclusive=conclusive)
    if conclusive:
        return found
    # A vector's covariance is free, so it can hide a gap between long clusters from EM.
    gap = 0.0
    if best.penalty and sample.per_row.known is None:
        gap = float(weakest_gap(logits, indicators(labels, k, logits.dtype))) - luck(k)
    return replace(found, evidence=credited(gap, k, 0.5 if doubtful else 2.5), conclusive=False)


def _candidates(
    prepared: Prepared, starts: list[Start], m_step: MStep, searchable: Searchable
) -> list[Candidate]:
    """EM from every start, scored by BIC."""
    settings, p, found = prepared.settings, prepared.sample.p, []
    bic = Bic(m_step, searchable.dispersion)
    for k in settings.clusters:
        own = [start for start in starts if start.k == k]
        if k == 1:
            zeros = prepared.variances.new_zeros(1, 1, m_step.source.p)
            found.append(Candidate(own[0], 0.0, _bic_of_noise(p), Rule(zeros, zeros[..., 0]), 1))
            continue
        found += (sparse := sparse_candidates(m_step, own, p, settings, bic))
        broad = [start for start in own if start.broad]
        if broad and not settings.penalised and m_step.source.entries is None:
            hopeless = min(each.score for each in sparse) + 3 * HEAT
            found += all_entries_candidates(m_step, broad, settings, bic, hopeless)
    return found


def _bic_of_noise(entries: int) -> float:
    """What the best of many starts rarely beats in pure noise. One cluster is scored with it."""
    return -max(20, 4.3 * math.log(entries))


def _standing(candidate: Candidate) -> float:
    return candidate.score - _INCUMBENT * candidate.start.incumbent


def _averaged(view: Source, finished: list[Candidate]) -> Rule:
    """The mean of the best rule and those of its kind that come near it."""
    best = finished[0]
    near = [
        each
        for each in finished
        if (each.start.k, bool(each.penalty)) == (best.start.k, bool(best.penalty))
        and _standing(each) <= _standing(best) + 3 * HEAT
    ][:_MOST_AVERAGED]
    rules = join([each.rule for each in near if each.rule])
    return averaged(view, rules, list(map(_standing, near)))


def _fit(
    sample: Source,
    view: Source,
    searchable: Searchable,
    m_step: MStep,
    best: Candidate,
    shrinkage: float,
) -> Fit:
    """The rule for the sample as it is, with the mixture of its responsibilities."""
    rule, choices = best.rule, (best.penalty, shrinkage, best.n_iter, best.converged)
    assert rule is not None
    if searchable.corrections is None and not searchable.completed:
        assert isinstance(m_step.moments, WhitenedMoments)
        plan = SparsePlan(m_step.moments, view.entries, view.dims, view.total)
        mixture, rule = with_m_step(rule, m_step, sample, shrinkage)
        return Fit(mixture, rule, *choices, plan=plan)
    if (found := searchable.corrections) is not None:
        rule = uncorrected(rule, found.x * found.scales, found.suppressors, view)
    rule = Rule(rule.coef * (entry_variances(view) > 0), rule.intercept)
    m_step = MStep.of(view, PlainMoments(view.dims, shrinkage))
    mixture, rule = with_m_step(rule, m_step, sample, shrinkage)
    return Fit(mixture, rule, *choices, fixed=True)
