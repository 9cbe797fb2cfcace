"""The default's one selection, among the rules that EM made and the partitions that starts gave."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

from torch import Tensor

from ..._data.source import Source
from ..._records import Rule, join
from ..em.sparse_rule import Candidate
from ..labels import agreement, labels_by
from ..sample.overview import Overview
from ..start import Start
from .averaging import HEAT, averaged
from .cohesion import Partition, most_cohesive
from .spread import spread_bic

_INCUMBENT = 10.0  # the BIC by which a warm start must be beaten
_MOST_AVERAGED = 8
_SPARSE = 0.25  # the most of the entries, or of the rows, in a rule for corrected data
# The evidence that a local difference needs, and what it needs against clusters that stand out.
_LOCAL, _LOCAL_AGAINST_RIVAL = 0.26, 0.5
_SAME = 0.8  # the share of labels on which two partitions agree, if they are one
_FOLLOWED = 0.97  # the share of the rows beside a gap that a rule must label alike


@dataclass(frozen=True, eq=False)
class Choice:
    """A candidate with its rule, or a partition that still needs one."""

    winner: Candidate | Partition
    rule: Rule | None
    partitions: list[Partition]  # those that were scored
    reason: str
    evident: bool = True  # whether the data shows any clusters


def choose(overview: Overview, starts: list[Start], candidates: list[Candidate]) -> Choice:
    """A local difference that stands out; else a sparse rule that BIC backs; else by cohesion."""
    if starts[0].conclusive:
        apart = Partition(starts[0], starts[0].labels, "separation", 1.0, clear=True, curved=True)
        return Choice(apart, None, [apart], _reason(overview, starts[0]))
    local = max((each for each in starts if each.evidence), key=_surplus, default=None)
    rival = _global_choice(overview, starts, candidates)
    if local is None:
        assert rival is not None
        return rival
    evidence = sum(local.evidence) / len(local.evidence)
    partition = Partition(local, local.labels, "prominence", evidence)
    reason = (
        f"found {local.origin}" if evidence > _LOCAL else "from a scan in which little stands out"
    )
    ours = Choice(partition, None, [partition], reason)
    if rival is None:
        return ours
    rival, ours = (replace(c, partitions=[*rival.partitions, partition]) for c in (rival, ours))
    if evidence <= _LOCAL:
        return rival
    winner = rival.winner
    labels = labels_by(rival.rule, _view(overview))[0] if rival.rule else _labels(winner)
    same = winner.start.k == local.k and agreement(labels, local.labels, local.k) > _SAME
    if same:  # Where the model holds, its rule is the more precise one.
        return rival if rival.rule and overview.normal else ours
    if not (isinstance(winner, Partition) and winner.stands_out):
        return ours
    if evidence > _LOCAL_AGAINST_RIVAL:
        remark = 'another partition stands out too, which init="graph" gives'
        return replace(ours, reason=f"{ours.reason}; {remark}")
    remark = 'a local difference stands out too, which init="scan" gives'
    return replace(rival, reason=f"{rival.reason}; {remark}")


def _surplus(start: Start) -> tuple[float, int]:
    """More clusters are better, as long as each difference behind them stands out."""
    return sum(each - _LOCAL for each in start.evidence), start.k


def _global_choice(
    overview: Overview, starts: list[Start], candidates: list[Candidate]
) -> Choice | None:
    finished = sorted((each for each in candidates if each.rule is not None), key=_standing)
    broad = [start for start in starts if start.broad]
    if not finished:
        return _by_cohesion(overview, broad)
    best, free = finished[0], not overview.settings.penalised
    k = best.start.k
    rule = _averaged(overview, finished if free else finished[:1])
    sparse = Choice(best, rule, [], _reason(overview, best.start))
    if not free or overview.most_clusters == 1:
        return sparse
    cohesive = cache(partial(_by_cohesion, overview, broad))
    if overview.large and spread_bic(overview, max(2, k)) < best.score:
        return cohesive()
    if overview.large and (other := cohesive()) and _gapped(overview, other, rule):
        return other  # A few of many entries always show some groups.
    if overview.normal:
        return sparse if k == 1 or best.score <= -1 else _doubted(cohesive())
    # Corrections can bend real clusters of any shape toward the model. So their rule must be one
    # that the graph could not have found: a sparse one, where no partition stands out.
    other, sample = cohesive(), overview.sample
    few = int(rule.coef.any(1).sum()) <= _SPARSE * min(sample.p, sample.n)
    rivalled = other and isinstance(other.winner, Partition) and other.winner.clear
    if few and best.score <= -1 and not rivalled:
        return replace(sparse, partitions=other.partitions if other else [])
    return other


def _gapped(overview: Overview, choice: Choice, rule: Rule) -> bool:
    """Whether all entries together show a gap that `rule` does not follow."""
    winner = choice.winner
    if not (isinstance(winner, Partition) and winner.gapped):
        return False
    k = max(winner.start.k, rule.intercept.shape[1])
    return agreement(labels_by(rule, _view(overview))[0], winner.labels, k) < _FOLLOWED


def _by_cohesion(overview: Overview, starts: list[Start]) -> Choice | None:
    if not starts:
        return None
    winner, partitions = most_cohesive(overview, starts)
    return Choice(winner, None, partitions, _reason(overview, winner.start))


def _doubted(choice: Choice | None) -> Choice | None:
    """Where BIC backs no clusters, only ones that stand clearly apart count as evident."""
    if choice is None:
        return None
    return replace(choice, evident=isinstance(choice.winner, Partition) and choice.winner.clear)


def _reason(overview: Overview, start: Start) -> str:
    if start.k == 1:
        return "as asked" if overview.most_clusters == 1 else "as the data shows no more"
    return f"found {start.origin if start.region is None else 'from a few entries'}"


def _view(overview: Overview) -> Source:
    assert overview.searchable is not None
    return overview.searchable.view


def _labels(winner: Candidate | Partition) -> Tensor:
    return winner.labels if isinstance(winner, Partition) else winner.start.labels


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
    rules = join([each.rule for each in near if each.rule])
    return averaged(_view(overview), rules, list(map(_standing, near)))
