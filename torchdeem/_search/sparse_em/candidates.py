"""Where the model holds: EM from every start with every penalty, and on to all of the data."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import diagonal
from ..._records import Mixture, Rule, take
from ..._steps.covariance import add_diagonal
from ..._steps.sums import MStep, Posterior
from ..em.explicit import ExplicitSteps, crossed
from ..em.loop import M, State
from ..em.low_rank import plain_m_step
from ..grouping import Start
from ..method import Fit, SparsePlan
from ..settings import Limits, Settings
from .steps import AllEntriesSteps, SparseSteps, given_penalty_steps

_MAX_ITER, _TOL = 100, 0.05
_GRID = (0.8, 1.1, 1.5, 2.1)  # multiples of sqrt(log p / n)
_MANY_CLUSTERS = 12  # beyond this, one penalty is tried
_TRIAL, _SURVIVORS = 5, 8  # iterations that all candidates get, and how many then go on


class Score(Protocol):
    def __call__(self, steps: ExplicitSteps[M], state: State[M], final: bool) -> list[float]:
        """Lower is better."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A start with a penalty, after EM."""

    start: Start
    penalty: float
    score: float
    rule: Rule | None = None  # None if it was given up after its trial
    n_iter: int = 0
    converged: bool = True


def sparse_candidates(
    m_step: MStep, starts: list[Start], p: int, settings: Settings, score: Score
) -> list[Candidate]:
    """The `starts` share their K. The source's entries are chosen from `p`."""
    view, schedule, k = m_step.source, settings.schedule, starts[0].k
    unit = math.sqrt(math.log(max(p, 3)) / view.total)
    penalties = [c * unit for c in (_GRID if k <= _MANY_CLUSTERS else _GRID[2:3])]
    if settings.penalised:
        penalties = list(settings.penalties or [0.0])
    # Candidates run in blocks only where all of them at once would outweigh the data.
    size = k * view.p + sum(d * d for d in view.dims) + _width(view.p, view.n) ** 2
    block = max(1, max(2**23, view.n * view.p // 24) // (size * len(penalties)))
    found, limits = [], settings.limits(_MAX_ITER, _TOL)
    for first in range(0, len(starts), block):
        some = starts[first : first + block]
        own, mixture = m_step.start(certain_of(some))
        steps = _steps(own, settings, penalties, view.n)
        entered = [Candidate(start, penalty, math.inf) for start in some for penalty in penalties]
        found += _pruned(
            steps, State(*crossed(mixture, penalties)), entered, limits, score, _TRIAL, _SURVIVORS
        )
    if schedule is None:
        return found
    return [replace(each, penalty=schedule(each.n_iter)) for each in found]


def all_entries_candidates(
    m_step: MStep, starts: list[Start], settings: Settings, score: Score, hopeless: float
) -> list[Candidate]:
    """Rules for a faint signal in every entry. They are given up if their score is `hopeless`."""
    m_step, mixture = m_step.start(certain_of(starts))
    entered = [Candidate(start, 0.0, math.inf) for start in starts]
    steps, limits = AllEntriesSteps(m_step), settings.limits(_MAX_ITER, _TOL)
    return _pruned(steps, State(*crossed(mixture, [0.0])), entered, limits, score, 2, 1, hopeless)


def certain_of(starts: list[Start]) -> Posterior:
    return Posterior.from_labels(torch.stack([start.labels for start in starts]), starts[0].k)


def _pruned(
    steps: ExplicitSteps[M],
    state: State[M],
    entered: list[Candidate],
    limits: Limits,
    score: Score,
    trial: int,
    survivors: int,
    hopeless: float = math.inf,
) -> list[Candidate]:
    """Run all for a `trial` of a few iterations, and only the best `survivors` to the end."""
    alive, early = list(range(len(entered))), [0.0] * len(entered)
    if not limits.tol or limits.max_iter <= trial:
        trial = 0
    else:
        state = steps.run(state, replace(limits, max_iter=trial, tol=0.0)).state
        early = score(steps, state, math.isfinite(hopeless))
        if min(early) > hopeless:
            return [replace(each, score=value) for each, value in zip(entered, early, strict=True)]
        alive = sorted(alive, key=early.__getitem__)[:survivors]
        state = take(state, torch.tensor(alive, device=state.penalty.device))
    result = steps.run(state, limits, trial)
    final = score(steps, result.state, True)
    gain = min(final) - min(early) if math.isfinite(min(early)) else 0.0
    found = [  # Those that left keep their distance from the best.
        replace(each, score=value + gain, n_iter=trial, converged=False)
        for each, value in zip(entered, early, strict=True)
    ]
    for at, row in enumerate(alive):
        rule, ends = take(result.state.sure_rule, slice(at, at + 1)), result.converged[at]
        found[row] = replace(
            found[row], score=final[at], rule=rule, n_iter=result.n_iter[at], converged=ends
        )
    return found


def _width(p: int, n: float) -> int:
    """The most entries in a rule whose penalty was searched for."""
    return min(p, max(32, min(256, int(n) // 4)))


def _steps(m_step: MStep, settings: Settings, penalties: list[float], n: float) -> ExplicitSteps:
    if settings.penalised:
        return given_penalty_steps(m_step, settings.schedule, 0 in penalties)
    if any(penalties):
        return SparseSteps(m_step, _width(m_step.source.p, n))
    return AllEntriesSteps(m_step)


def with_m_step(
    rule: Rule, m_step: MStep, source: Source, shrinkage: float
) -> tuple[Mixture, Rule]:
    """The M-step of the responsibilities of `rule`, and the rule, on all entries of `source`."""
    if (entries := m_step.source.entries) is not None:
        coef = rule.coef.new_zeros(*rule.intercept.shape, source.p)
        rule = Rule(coef.index_copy_(2, entries, rule.coef), rule.intercept)
        return plain_m_step(source, shrinkage).start(Posterior.by(rule))[1], rule
    return m_step.start(Posterior.by(rule))[1], rule


def uncorrected(rule: Rule, corrected: Tensor, suppressors: Tensor, view: Source) -> Rule:
    """The linear rule for `view` that comes nearest to what `rule` says of the `corrected` rows.

    It uses the same entries, and the `suppressors` (p,): no signal, but they cancel a pattern.
    """
    entries = (rule.coef.any(1)[0] | (suppressors & rule.coef.any())).nonzero()[:, 0]
    x = view.map(lambda chunk: chunk.root_weigh(chunk.x.index_select(1, entries)))
    scores = corrected @ rule.coef[0].T
    weight = view.per_row.weight
    scores = scores if weight is None else scores * weight.sqrt()[:, None]
    gram = x.T @ x
    slopes = torch.linalg.solve_ex(add_diagonal(gram, diagonal(gram) * 1e-4 + 1e-20), x.T @ scores)
    coef = torch.zeros_like(rule.coef).index_copy_(2, entries, slopes.result.T[None])
    return Rule(coef, rule.intercept)


def refine_sparse(last: Fit, plan: SparsePlan, source: Source, settings: Settings) -> Fit:
    """Go on from the chosen rule, with a penalty that suits the larger number of rows."""
    view, rule, penalty = source, last.sure_rule, last.penalty
    if plan.entries is not None:
        view = source.narrowed(plan.entries, plan.dims)
        rule = Rule(rule.coef[..., plan.entries], rule.intercept)
    m_step = MStep.of(view, plan.moments)
    if rule.coef.shape[1] > 1:
        m_step, mixture = m_step.start(Posterior.by(rule))
        if not settings.penalised:
            penalty *= math.sqrt(min(1, plan.n / source.total))
        # The tolerance counts standard errors. Those of the sample are fine enough for labels.
        limits = settings.limits(_MAX_ITER, _TOL * math.sqrt(max(1, source.total / plan.n)))
        steps = _steps(m_step, settings, [penalty], plan.n)
        result = steps.run(State(*crossed(mixture, [penalty])), limits)
        rule, n_iter = result.state.sure_rule, result.n_iter[0]
        penalty = settings.schedule(n_iter) if settings.schedule else penalty
        last = replace(last, penalty=penalty, n_iter=n_iter, converged=result.converged[0])
    mixture, rule = with_m_step(rule, m_step, source, last.shrinkage)
    return replace(last, mixture=mixture, rule=rule)
