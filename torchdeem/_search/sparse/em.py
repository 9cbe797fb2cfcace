"""The sparse EM from every start with every penalty, and on to all rows."""

import math
from dataclasses import replace

import torch

from ..._algebra.covariance import Kronecker
from ..._algebra.lasso import spread
from ..._algebra.records import Mixture, Rule, take
from ..._data.source import Source
from ...nn import SparseEStep
from ...nn._sparse import RENEW_EVERY, SOLVER_STEPS, most_entries
from ..em.loop import DeemSteps, Run, repeated, standard_errors
from ..em.passes import Maximizer, Posterior, as_record, mixture_of, summarized
from ..grouping import Grouping
from ..settings import Settings
from .bic import bic
from .frame import m_step_for

_MAX_ITER, _TOL = 100, 0.05
_GRID = (0.8, 1.1, 1.5, 2.1)  # multiples of √(log p / n)
_MANY_CLUSTERS = 12  # Beyond this, one penalty is tried.
_TRIAL, _SURVIVORS = 5, 8  # iterations that all candidates get, and how many then go on
_BLOCK = 2**23  # numbers in a batch of candidates, unless the rows are far more

Scored = tuple[float, Grouping]  # BIC, and the candidate, which has no rule if it was given up


def candidates(
    maximizer: Maximizer, starts: list[Grouping], p: int, dispersion: float, settings: Settings
) -> list[Scored]:
    """Run EM from `starts` of one K. The source's entries were chosen from `p`."""
    source, k = maximizer.source, starts[0].k
    unit = math.sqrt(math.log(max(p, 3)) / source.total)
    grid = [factor * unit for factor in (_GRID if k <= _MANY_CLUSTERS else _GRID[2:3])]
    grid = list(settings.penalties or [0.0]) if settings.penalised else grid
    size = k * source.p + sum(d * d for d in source.dims) + most_entries(source.n) ** 2
    block = max(1, max(_BLOCK, source.n * source.p // 24) // (size * len(grid)))
    found = []
    for first in range(0, len(starts), block):
        some = starts[first : first + block]
        posterior = Posterior.of_labels(torch.stack([start.labels for start in some]), k)
        entered = [replace(start, penalty=penalty) for start in some for penalty in grid]
        mixture = repeated(maximizer.checked(posterior), len(grid))
        found += _raced(maximizer, mixture, entered, dispersion, settings)
    return found


def on_all_rows(found: Grouping, source: Source, settings: Settings) -> Grouping:
    """Go on from the chosen rule, with a penalty that suits the larger number of rows."""
    plan, rule = found.plan, found.sure_rule
    if plan is None or found.k == 1:
        return found
    view = source if plan.entries is None else source.narrowed(plan.entries, plan.dims)
    rule = rule if plan.entries is None else Rule(rule.coef[..., plan.entries], rule.intercept)
    maximizer = Maximizer(
        view, m_step_for(plan.fading, settings.shrinkage), Kronecker(plan.whitening)
    )
    growth = max(1, source.total / plan.n)
    penalty = found.penalty / (1 if settings.penalised else math.sqrt(growth))
    # The tolerance counts standard errors. Those of the sample are fine enough for labels.
    limits = settings.limits(_MAX_ITER, _TOL * math.sqrt(growth))
    steps = _steps(maximizer, plan.n, settings).with_penalties([penalty])
    result = steps.run(maximizer.checked(Posterior.by(rule)), limits)
    rule, n_iter = result.rule, result.n_iter[0]
    if plan.entries is not None:
        rule = Rule(spread(rule.coef, plan.entries[None, None], source.p), rule.intercept)
    return replace(
        found,
        rule=rule,
        plan=replace(plan, n=max(plan.n, source.total)),
        penalty=settings.schedule(n_iter) if settings.schedule else penalty,
        n_iter=n_iter,
        converged=result.converged[0],
    )


def mixture_for(found: Grouping, source: Source, settings: Settings) -> Mixture:
    """Take the M-step of a rule's responsibilities, as the sparse EM does if that made the rule."""
    posterior, plan = Posterior.by(found.sure_rule), found.plan
    if plan is None or plan.entries is not None:
        return mixture_of(source, posterior, found.shrinkage)
    m_step = m_step_for(plan.fading, settings.shrinkage)
    return as_record(
        m_step.update(summarized(source, posterior, m_step, Kronecker(plan.whitening)))
    )


def _steps(maximizer: Maximizer, n: float, settings: Settings) -> DeemSteps:
    """The user's own penalty may select any number of entries, so its lasso is solved in full."""
    total = maximizer.source.total
    if settings.penalised:
        e_step = SparseEStep(0.0, n_samples=total)
        return DeemSteps(e_step, maximizer, standard_errors(total), settings.schedule)
    e_step = SparseEStep(0.0, n_steps=SOLVER_STEPS, max_entries=most_entries(n), n_samples=total)
    return DeemSteps(e_step, maximizer, standard_errors(total), renew_every=RENEW_EVERY)


def _raced(
    maximizer: Maximizer,
    mixture: Mixture,
    entered: list[Grouping],
    dispersion: float,
    settings: Settings,
) -> list[Scored]:
    """Run all candidates for a few iterations, and only the best of them to the end."""
    limits, penalties = settings.limits(_MAX_ITER, _TOL), [each.penalty for each in entered]
    steps = _steps(maximizer, maximizer.source.n, settings).with_penalties(penalties)
    alive, early = list(range(len(entered))), [0.0] * len(entered)
    start: Mixture | Run = mixture
    if limits.tol and limits.max_iter > _TRIAL and len(entered) > _SURVIVORS:
        trial = steps.run(mixture, replace(limits, max_iter=_TRIAL, tol=0.0))
        early = bic(maximizer, trial, steps.e_step.penalty, dispersion, final=False)
        alive = sorted(alive, key=early.__getitem__)[:_SURVIVORS]
        start, steps = trial.only(alive), steps.with_penalties([penalties[i] for i in alive])
    result = steps.run(start, limits)
    final = bic(maximizer, result, steps.e_step.penalty, dispersion, final=True)
    rules = result.rule
    # Those that were given up keep their distance from the best.
    gain = min(final) - min(early) if math.isfinite(min(early)) else 0.0
    found = [(value + gain, each) for value, each in zip(early, entered, strict=True)]
    for at, row in enumerate(alive):
        n_iter, each = result.n_iter[at], entered[row]
        penalty = settings.schedule(n_iter) if settings.schedule else each.penalty
        each = replace(each, rule=take(rules, slice(at, at + 1)), penalty=penalty)
        found[row] = final[at], replace(each, n_iter=n_iter, converged=result.converged[at])
    return found
