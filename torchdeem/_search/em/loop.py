"""The one EM loop. Methods differ in their steps, and inputs in their source."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from ..._data.source import Source
from ..._records import Mixture, Rule, join, take
from ..._steps.lasso import Read
from ..settings import Limits

M = TypeVar("M")  # what the steps of a method leave for each other, such as a warm start


@dataclass(frozen=True, eq=False)
class State(Generic[M]):
    """R candidates between two steps."""

    mixture: Mixture
    penalty: Tensor  # (R,)
    rule: Rule | None = None
    memory: M | None = None

    @property
    def sure_rule(self) -> Rule:
        """The rule, where an E-step is known to have made one."""
        assert self.rule is not None
        return self.rule

    @property
    def sure_memory(self) -> M:
        assert self.memory is not None
        return self.memory


class Steps(Protocol[M]):
    @property
    def source(self) -> Source: ...

    def expect(self, state: State[M], iteration: int, read: Read) -> State[M]:
        """Make the rule for the mixture. Any value that the host needs goes through `read`."""

    def maximize(self, state: State[M], iteration: int) -> tuple[State[M], Tensor]:
        """Make the mixture for the rule, and say how far (R,) each candidate moved."""


@dataclass(frozen=True, eq=False)
class Run(Generic[M]):
    """Candidates after a closing E-step, in the order in which they started."""

    state: State[M]
    n_iter: list[int]
    converged: list[bool]


@dataclass(frozen=True, eq=False)
class Batch:
    """R finished fits of one of the paper's algorithms."""

    mixture: Mixture
    rule: Rule | None
    penalties: list[float]
    n_iter: list[int]
    converged: list[bool]
    parameters: list[int]  # how many BIC charges for
    solved: list[bool]  # whether the last E-step met its optimality conditions


class _Readback:
    """Brings `flags` to the host along with the first other values that are needed there."""

    def __init__(self, flags: Tensor) -> None:
        self.flags = flags
        self.values: list[int] | None = None

    def read(self, other: Tensor) -> list[int]:
        if self.values is not None:
            return other.tolist()
        both = torch.cat([other, self.flags]).tolist()
        self.values = both[len(other) :]
        return both[: len(other)]

    def result(self) -> list[int]:
        return self.flags.tolist() if self.values is None else self.values


def run(steps: Steps[M], state: State[M], limits: Limits, done: int = 0) -> Run[M]:
    """Alternate the steps until each candidate has converged; it then leaves the batch.

    With `done` iterations behind it, `state` already has its rule.
    """
    count = len(state.penalty)
    n_iter, converged = [max(done, limits.max_iter)] * count, [False] * count
    active, retired = list(range(count)), []
    order: list[int] = []
    if not done:
        state = steps.expect(state, 0, Tensor.tolist)
    for iteration in range(done + 1, limits.max_iter + 1):
        state, change = steps.maximize(state, iteration)
        settled = _Readback(steps.source.ranks.agree(change <= limits.tol))
        state = steps.expect(state, iteration, settled.read)
        limits.tick()
        if not limits.tol or not any(flags := settled.result()):
            continue
        leaving = [row for row, flag in zip(active, flags, strict=True) if flag]
        for row in leaving:
            n_iter[row], converged[row] = iteration, True
        if all(flags):
            break
        active = [row for row in active if not converged[row]]
        places = settled.flags.byte().argsort(stable=True)
        retired.append(take(state, places[len(active) :]))
        state, order = take(state, places[: len(active)]), order + leaving
    if retired:
        places = torch.tensor(order + active, device=state.penalty.device).argsort()
        state = take(join([*retired, state]), places)
    return Run(state, n_iter, converged)
