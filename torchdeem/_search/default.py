"""The default method: propose starts, run EM from them, and select."""

from dataclasses import dataclass, replace

from .._data.source import Source
from .._records import Mixture, Rule, take
from .em.dense_rule import refine_dense, rule_path
from .em.sparse import penalised_rule
from .em.sparse_rule import (
    Candidate,
    all_entries_candidates,
    closed,
    refine_sparse,
    sparse_candidates,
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
    robust = True

    def search(self, sample: Source, settings: Settings) -> Fit:
        overview = Overview(_counting_distinct_rows(sample), settings)
        starts = propose(overview)
        candidates = _candidates(overview, starts) if overview.normal else []
        choice = choose(overview, starts, candidates)
        if isinstance(choice.winner, Candidate):
            fit = _from_candidate(overview, choice.winner, choice.rule)
        else:
            fit = _from_partition(overview, choice.winner)
        rows = _table(overview, candidates, choice, fit)
        start = choice.winner.start
        reason = f"found {start.origin}" if start.k > 1 else "as the data shows no more"
        reason = "as asked" if settings.clusters == (1,) else reason
        return replace(fit, candidates=rows, reason=reason, evident=choice.evident)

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


def _candidates(overview: Overview, starts: list[Start]) -> list[Candidate]:
    """EM from every start, scored by BIC."""
    m_step, settings, p = overview.m_step, overview.settings, overview.sample.p
    bic, found = Bic(m_step), []
    for k in settings.clusters:
        own = [start for start in starts if start.k == k]
        if k == 1:
            zeros = overview.variances.new_zeros(1, 1, m_step.source.p)
            found.append(Candidate(own[0], 0.0, one_cluster_bic(p), Rule(zeros, zeros[..., 0]), 1))
            continue
        found += (sparse := sparse_candidates(m_step, own, p, settings, bic))
        if not settings.penalised and m_step.source.entries is None:
            hopeless = min(each.score for each in sparse) + 3 * HEAT
            broad = [start for start in own if start.broad]
            found += all_entries_candidates(m_step, broad, settings, bic, hopeless)
    return found


def _from_candidate(overview: Overview, best: Candidate, rule: Rule | None) -> Fit:
    assert rule is not None
    m_step, shrinkage = overview.m_step, overview.shrinkage
    view = m_step.source
    plan = SparsePlan(overview.moments, view.entries, view.dims, view.total)
    parameters = closed(rule, m_step, overview.sample, shrinkage)
    return Fit(*parameters, best.penalty, shrinkage, best.n_iter, best.converged, plan=plan)


def _from_partition(overview: Overview, partition: Partition) -> Fit:
    """The sparsest rule that reproduces the partition; `candidates` are the sparse ones tried."""
    sample, start = overview.sample, partition.start
    path = rule_path(sample, partition.labels, start.k, overview.settings, partition.curved)
    dense = path.dense
    if path.rules is None:
        return path.closed(dense.sure_rule, 0.0)
    best, kept = sparsest(sample, dense.sure_rule, path.rules)
    rows = [
        row(start.k, start.name, penalty, dense.shrinkage, "labels kept", kept[i], i == best)
        for i, penalty in enumerate(path.penalties)
    ]
    if best is None:
        return replace(path.closed(dense.sure_rule, 0.0), candidates=rows)
    rule = take(path.rules, slice(best, best + 1))
    return replace(path.closed(rule, path.penalties[best]), candidates=rows)


def _table(overview: Overview, candidates: list[Candidate], choice: Choice, fit: Fit) -> list[Row]:
    """The rows of `candidates_`, of which one is chosen."""
    winner = None if any(each["chosen"] for each in fit.candidates) else choice.winner
    rows = [
        row(c.start.k, c.start.name, c.penalty, overview.shrinkage, "bic", c.score, c is winner)
        for c in candidates
    ]
    rows += [
        row(p.start.k, p.start.name, 0.0, fit.shrinkage, "cohesion", p.cohesion, p is winner)
        for p in choice.partitions
    ]
    check = overview.check
    figures = Row(misfit=check.misfit, skew=check.skew) if check else Row()
    return [each | figures for each in rows + fit.candidates]
