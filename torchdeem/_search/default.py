"""The default method: propose starts, run EM from them, and select."""

from dataclasses import dataclass, replace

from .._data.source import Source
from .._records import Mixture, Rule, take
from .._steps.moments import PlainMoments, WhitenedMoments
from .em.dense_rule import refine_dense, rule_path
from .em.m_step import MStep, entry_variances
from .em.region_rule import region_rule
from .em.sparse import penalised_rule
from .em.sparse_rule import (
    Candidate,
    all_entries_candidates,
    closed,
    refine_sparse,
    sparse_candidates,
    uncorrected,
)
from .method import Fit, Row, SparsePlan, row
from .sample.overview import Overview
from .selection.averaging import HEAT
from .selection.bic import Bic
from .selection.choice import Choice, choose, one_cluster_bic
from .selection.cohesion import Partition
from .selection.sparsest import sparsest
from .settings import Settings
from .start import Start
from .starts import propose


@dataclass(frozen=True)
class Default:
    robust = low_rank = True

    def search(self, sample: Source, settings: Settings) -> Fit:
        overview = Overview(_counting_distinct_rows(sample), settings)
        starts = propose(overview)
        searchable, shrinkage, candidates = overview.searchable, 0.0, []
        if searchable is not None:
            m_step = searchable.m_step(settings.shrinkage)
            shrinkage = max(searchable.fit.moments.fading)
            shrinkage = shrinkage if settings.shrinkage is None else settings.shrinkage
            candidates = _candidates(overview, starts, m_step, Bic(m_step, searchable.dispersion))
        choice = choose(overview, starts, candidates)
        winner = choice.winner
        if isinstance(winner, Candidate):
            assert choice.rule is not None
            fit = _from_candidate(overview, winner, choice.rule, m_step, shrinkage)
        elif (region := winner.start.region) is not None:
            labels, k = winner.labels, winner.start.k
            fit = region_rule(overview.sample, overview.grid, region, labels, k, settings)
        else:
            fit = _from_partition(overview, winner)
        rows = _table(overview, candidates, shrinkage, choice, fit)
        return replace(fit, candidates=rows, reason=choice.reason, evident=choice.evident)

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        if fit.plan is None:
            return refine_dense(fit, source, settings)
        return refine_sparse(fit, fit.plan, source, settings)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return penalised_rule(mixture, mixture.weights.new_full((1,), penalty))[0]


def _counting_distinct_rows(sample: Source) -> Source:
    """Scale the weights to a mean of one: a row that is repeated is no more evidence."""
    weight = sample.per_row.weight
    if weight is None:
        return sample
    total = float(weight.count_nonzero())
    per_row = replace(sample.per_row, weight=weight * (total / sample.total))
    return replace(sample, per_row=per_row, total=total)


def _candidates(
    overview: Overview, starts: list[Start], m_step: MStep, bic: Bic
) -> list[Candidate]:
    """EM from every start, scored by BIC."""
    settings, p, found = overview.settings, overview.sample.p, []
    for k in settings.clusters:
        own = [start for start in starts if start.k == k]
        if k == 1:
            zeros = overview.variances.new_zeros(1, 1, m_step.source.p)
            found.append(Candidate(own[0], 0.0, one_cluster_bic(p), Rule(zeros, zeros[..., 0]), 1))
            continue
        found += (sparse := sparse_candidates(m_step, own, p, settings, bic))
        broad = [start for start in own if start.broad]
        if broad and not settings.penalised and m_step.source.entries is None:
            hopeless = min(each.score for each in sparse) + 3 * HEAT
            found += all_entries_candidates(m_step, broad, settings, bic, hopeless)
    return found


def _from_candidate(
    overview: Overview, best: Candidate, rule: Rule, m_step: MStep, shrinkage: float
) -> Fit:
    searchable, view = overview.searchable, m_step.source
    assert searchable is not None
    choices = best.penalty, shrinkage, best.n_iter, best.converged
    if searchable.corrections is None and not searchable.completed:
        assert isinstance(m_step.moments, WhitenedMoments)
        plan = SparsePlan(m_step.moments, view.entries, view.dims, view.total)
        mixture, rule = closed(rule, m_step, overview.sample, shrinkage)
        return Fit(mixture, rule, *choices, plan=plan)
    if (found := searchable.corrections) is not None:
        rule = uncorrected(rule, found.x * found.scales, found.witnesses, overview.view)
    rule = Rule(rule.coef * (entry_variances(overview.view) > 0), rule.intercept)
    m_step = MStep.of(overview.view, PlainMoments(view.dims, shrinkage))
    mixture, rule = closed(rule, m_step, overview.sample, shrinkage)
    return Fit(mixture, rule, *choices, fixed=True)


def _from_partition(overview: Overview, partition: Partition) -> Fit:
    """The sparsest rule that reproduces the partition; `candidates` are the sparse ones tried."""
    sample, start = overview.sample, partition.start
    path = rule_path(
        sample, replace(start, labels=partition.labels), overview.settings, partition.curved
    )
    dense = path.dense
    if path.rules is None:
        return path.closed(dense.sure_rule, 0.0)
    best, kept = sparsest(sample, dense.sure_rule, path.rules, partition.clear)
    rows = [
        row(start.k, start.name, penalty, dense.shrinkage, "labels kept", kept[i], i == best)
        for i, penalty in enumerate(path.penalties)
    ]
    if best is None:
        return replace(path.closed(dense.sure_rule, 0.0), candidates=rows)
    rule = take(path.rules, slice(best, best + 1))
    return replace(path.closed(rule, path.penalties[best]), candidates=rows)


def _table(
    overview: Overview, candidates: list[Candidate], shrinkage: float, choice: Choice, fit: Fit
) -> list[Row]:
    """The rows of `candidates_`, of which one is chosen."""
    winner = None if any(each["chosen"] for each in fit.candidates) else choice.winner
    rows = [
        row(c.start.k, c.start.name, c.penalty, shrinkage, "bic", c.score, c is winner)
        for c in candidates
    ]
    rows += [
        row(p.start.k, p.start.name, 0.0, fit.shrinkage, p.criterion, p.value, p is winner)
        for p in choice.partitions
    ]
    check = overview.check[0]
    figures = Row(misfit=check.misfit, skew=check.skew, overlap=check.overlap) if check else Row()
    return [each | figures for each in rows + fit.candidates]
