"""The default method: prepare, search, choose, finish."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from .._data.source import Source
from .._records import Mixture, Rule
from .._steps.sparse_rule import penalised_rule
from .choose import ranked
from .finish.dense_rule import refine_dense
from .finish.rule import fit_of
from .grouping import Grouping, Start
from .method import Alternative, Fit, Row, row
from .methods import groupings
from .prepare.prepared import Prepared
from .settings import Settings
from .sparse_em.candidates import refine_sparse


@dataclass(frozen=True)
class Default:
    robust = low_rank = True

    def search(self, sample: Source, settings: Settings) -> Fit:
        prepared = Prepared(_counting_distinct_rows(sample), settings)
        found = groupings(prepared)
        best, *others = ranked(found) or [_one_cluster(prepared, found)]
        if 1 in settings.clusters and not best.evident:
            best, others = _one_cluster(prepared, found), []
        fit = _finished(best, prepared)
        table = _table(found, best, fit)
        table = [each | prepared.figures for each in table]
        alternatives = [
            Alternative(each.labels, _reason(each, settings), partial(_rule, each, prepared))
            for each in others
        ]
        return replace(
            fit,
            candidates=table,
            reason=_reason(best, settings),
            evident=best.evident or best.k == 1,
            alternatives=alternatives,
        )

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        if fit.plan is None:
            return refine_dense(fit, source, settings)
        return refine_sparse(fit, fit.plan, source, settings)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return penalised_rule(mixture, mixture.weights.new_full((1,), penalty))[0]


def _finished(grouping: Grouping, prepared: Prepared) -> Fit:
    return grouping.fit() if grouping.fit else fit_of(grouping, prepared.sample, prepared.settings)


def _rule(grouping: Grouping, prepared: Prepared) -> Rule:
    return grouping.rule() if grouping.rule else _finished(grouping, prepared).sure_rule


def _counting_distinct_rows(sample: Source) -> Source:
    """Scale the weights to a mean of one: a row that is repeated is no more evidence."""
    weight = sample.per_row.weight
    if weight is None:
        return sample
    total = float(weight.count_nonzero())
    per_row = replace(sample.per_row, weight=weight * (total / sample.total))
    return replace(sample, per_row=per_row, total=total)


def _one_cluster(prepared: Prepared, found: list[Grouping]) -> Grouping:
    """The sparse EM's, which knows the covariance best, or else a plain one."""
    sample, shrinkage = prepared.sample, prepared.settings.dense_shrinkage
    labels = torch.zeros(sample.n, dtype=torch.long, device=sample.device)
    tried = [row(1, "kmeans", 0.0, shrinkage, "cohesion", 0.0, True)]
    plain = Grouping(Start("kmeans", "", 1, labels), labels, 0.0, tried)
    return next((each for each in found if each.k == 1), plain)


def _reason(grouping: Grouping, settings: Settings) -> str:
    if grouping.k > 1:
        return f"found {grouping.start.origin}"
    return "as asked" if max(settings.clusters) == 1 else "as the data shows no more"


def _table(found: list[Grouping], best: Grouping, fit: Fit) -> list[Row]:
    """The rows of `candidates_`, of which one is chosen."""
    others = [
        each for grouping in found if grouping.tried is not best.tried for each in grouping.tried
    ]
    if any(each["chosen"] for each in fit.candidates):
        others, chosen = others + best.tried, fit.candidates
    else:
        chosen = best.tried + fit.candidates
    return [each | Row(chosen=False) for each in others] + chosen
