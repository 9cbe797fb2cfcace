"""The default's one selection, among the rules that EM made and the partitions that starts gave."""

import math
from dataclasses import dataclass

from ..._records import Rule, join
from ..em.sparse_rule import Candidate
from ..sample.overview import Overview
from ..start import Start
from .averaging import HEAT, averaged
from .cohesion import Partition, most_cohesive
from .spread import spread_bic

_INCUMBENT = 10.0  # the BIC by which a warm start must be beaten
_MOST_AVERAGED = 8


@dataclass(frozen=True, eq=False)
class Choice:
    """A candidate with its rule, or a partition that still needs one."""

    winner: Candidate | Partition
    rule: Rule | None
    partitions: list[Partition]  # those that were scored
    evident: bool = True  # whether the data shows any clusters


def choose(overview: Overview, starts: list[Start], candidates: list[Candidate]) -> Choice:
    """The lowest BIC, if that shows sparse clusters; otherwise the most cohesive partition."""
    finished = sorted((each for each in candidates if each.rule is not None), key=_standing)
    doubted = False
    if finished:
        best = finished[0]
        k, free = best.start.k, not overview.settings.penalised
        spread = free and overview.large and overview.most_clusters > 1
        spread = spread and spread_bic(overview, max(2, k)) < best.score
        doubted = free and not spread and k > 1 and best.score > -1
        if not (spread or doubted):
            return Choice(best, _averaged(overview, finished if free else finished[:1]), [])
    winner, partitions = most_cohesive(overview, [start for start in starts if start.broad])
    return Choice(winner, None, partitions, winner.clear or not doubted)


def one_cluster_bic(p: int) -> float:
    """A head start: on pure noise, the best of many searches rarely gains this much."""
    return -max(20, 4.3 * math.log(p))


def _standing(candidate: Candidate) -> float:
    return candidate.score - _INCUMBENT * candidate.start.incumbent


def _averaged(overview: Overview, finished: list[Candidate]) -> Rule:
    """The mean of the best rule and those of its kind that come near it."""
    best = finished[0]
    near = [
        each
        for each in finished
        if (each.start.k, bool(each.penalty)) == (best.start.k, bool(best.penalty))
        and _standing(each) <= _standing(best) + 3 * HEAT
    ][:_MOST_AVERAGED]
    assert overview.check is not None
    rules = join([each.rule for each in near if each.rule])
    return averaged(overview.check.view, rules, list(map(_standing, near)))
