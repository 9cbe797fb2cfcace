"""The one EM loop, for a batch of candidates, and DEEM's steps for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._algebra.records import Mixture, Rule, map_tensors, take
from ..._data.source import Source
from ...nn import LinearRule, PenalizedEStep
from ..settings import Limits
from .passes import Maximizer, Posterior, about_zero, as_module


@dataclass(frozen=True, eq=False)
class Run:
    """R candidates after an E-step."""

    mixture: Mixture
    expectation: Any  # what that E-step made of the mixture: a rule, or a density
    n_iter: list[int]
    converged: list[bool]

    @property
    def rule(self) -> Rule:
        """The rules of DEEM's E-step."""
        return about_zero(self.expectation)

    def only(self, kept: list[int]) -> "Run":
        """Keep some of DEEM's candidates, each with the state of its solver."""
        index, rule = torch.tensor(kept, device=self.mixture.means.device), self.expectation
        coef, intercept, solver = take((rule.coef, rule.intercept, rule.solver), index)
        rule = LinearRule(coef, intercept, rule.center, solver)
        ends = [self.n_iter[i] for i in kept], [self.converged[i] for i in kept]
        return Run(take(self.mixture, index), rule, *ends)


class Steps(Protocol):
    """The two steps of some kind of EM."""

    @property
    def source(self) -> Source: ...

    def expect(self, mixture: Mixture, last: Any, iteration: int) -> Any:
        """Make the rule or the density of `mixture`. The `last` one is a place to start from."""

    def maximize(
        self, mixture: Mixture, expectation: Any, iteration: int
    ) -> tuple[Mixture, Tensor]:
        """Make the next mixture, and say how far (R,) each candidate moved."""


def run(steps: Steps, start: Mixture | Run, limits: Limits) -> Run:
    """Alternate the steps, from a mixture or from an earlier run.

    A candidate that has converged keeps its mixture while the others go on, so it ends as it would
    have alone. The loop waits for the device once an iteration.
    """
    if isinstance(start, Run):
        mixture, expectation, done = start.mixture, start.expectation, max(start.n_iter)
    else:
        mixture, expectation, done = start, steps.expect(start, None, 0), 0
    settled = torch.zeros_like(mixture.weights[:, 0], dtype=torch.bool)
    n_iter, converged = [done] * len(settled), [False] * len(settled)
    for iteration in range(done + 1, limits.max_iter + 1):
        moved, change = steps.maximize(mixture, expectation, iteration)
        mixture = _where(settled, mixture, moved) if any(converged) else moved
        expectation = steps.expect(mixture, expectation, iteration)
        n_iter = [n if over else iteration for n, over in zip(n_iter, converged, strict=True)]
        limits.progress.tick()
        if limits.tol:
            settled = settled | steps.source.ranks.agree(change <= limits.tol)
            if all(converged := settled.tolist()):
                break
    return Run(mixture, expectation, n_iter, converged)


def _where(flags: Tensor, first: Mixture, second: Mixture) -> Mixture:
    def chosen(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(flags.view(-1, *[1] * (a.ndim - 1)), a, b)

    return map_tensors(chosen, first, second)


@dataclass(frozen=True, eq=False)
class DeemSteps:
    """A penalised E-step and an explicit M-step."""

    e_step: PenalizedEStep
    maximizer: Maximizer
    distance: Callable[[Mixture, Mixture], Tensor]  # how far (R,) an M-step moved the mixtures
    schedule: Callable[[int], float] | None = None  # the penalty of each iteration
    renew_every: int = 1  # iterations between new covariances

    @property
    def source(self) -> Source:
        return self.maximizer.source

    def expect(self, mixture: Mixture, last: LinearRule | None, iteration: int) -> LinearRule:
        if self.schedule is not None:
            self.e_step.penalty = mixture.weights.new_full((), self.schedule(iteration))
        return self.e_step.rule(as_module(mixture), last, renew=iteration % self.renew_every == 0)

    def maximize(
        self, mixture: Mixture, expectation: LinearRule, iteration: int
    ) -> tuple[Mixture, Tensor]:
        kept = mixture.factors if iteration % self.renew_every else None
        moved = self.maximizer(Posterior.by(expectation), kept)
        return moved, self.distance(mixture, moved)

    def run(self, start: Mixture | Run, limits: Limits) -> Run:
        """Run the loop, and again if the clusters turn out to lie too far apart for its M-steps."""
        result = run(self, start, limits)
        return run(self, start, limits) if self.maximizer.must_repeat() else result

    def with_penalties(self, penalties: list[float]) -> "DeemSteps":
        """Give each candidate its penalty, and return the steps."""
        like = self.maximizer.total.sizes
        # A fill, unlike an upload, does not wait for the device.
        one = len(set(penalties)) == 1
        self.e_step.penalty = like.new_full((), penalties[0]) if one else like.new_tensor(penalties)
        return self


def repeated(mixture: Mixture, times: int) -> Mixture:
    """Repeat each candidate, for as many penalties."""
    return map_tensors(lambda t: t.repeat_interleave(times, 0), mixture) if times > 1 else mixture


def standard_errors(n: float) -> Callable[[Mixture, Mixture], Tensor]:
    """Measure how far the means of `n` rows moved, in their standard errors."""

    def distance(before: Mixture, after: Mixture) -> Tensor:
        squares = (after.means - before.means).square_() / after.covariance.variances()[:, None]
        return (squares.mean(2) * after.weights).mean(1).mul_(n).sqrt_()

    return distance
