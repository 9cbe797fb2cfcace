"""Run a batch of candidates for a short trial, and only the promising ones to the end."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._records import Rule, take
from .evidence import Evidence
from .explicit import ExplicitSteps
from .loop import State
from .settings import Settings
from .sparse import AllEntriesSteps, SparseSteps

Row = dict[str, Any]

# BIC charges each coefficient log n. An entry that the lasso has shrunk does not earn that much.
_COEFFICIENT_COST = 0.7
_WARM_FAVOUR = 10.0


@dataclass(frozen=True, eq=False)
class Finisher:
    """A candidate that ran to the end."""

    row: Row
    rules: Rule  # of its whole batch
    index: int
    n_iter: int
    converged: bool

    @property
    def rule(self) -> Rule:
        return take(self.rules, slice(self.index, self.index + 1))


@dataclass(frozen=True, eq=False)
class Race:
    evidence: Evidence
    limits: Settings
    trial: int  # iterations
    survivors: int
    hopeless: float = math.inf  # the BIC above which the whole batch is given up after its trial

    def run(self, steps: ExplicitSteps, state: State, rows: list[Row]) -> list[Finisher]:
        """Write each candidate's BIC into its row."""
        assert self.limits.max_iter is not None
        alive, done, early = rows, 0, 0.0
        if self.limits.tol and self.limits.max_iter > self.trial:
            done = self.trial
            state = steps.run(state, replace(self.limits, max_iter=done, tol=0.0)).state
            early = self._score(steps, state, rows, final=math.isfinite(self.hopeless))
            if early > self.hopeless:
                return []
            order = sorted(range(len(rows)), key=lambda i: standing(rows[i]))[: self.survivors]
            state = take(state, torch.tensor(order, device=state.penalty.device))
            alive = [rows[i] for i in order]
        result = steps.run(state, self.limits, done)
        gain = self._score(steps, result.state, alive, final=True) - early
        for row in rows:  # Those that left keep their distance from the best.
            if math.isfinite(gain) and not any(row is other for other in alive):
                row["value"] += gain
        ends = zip(alive, result.n_iter, result.converged, strict=True)
        rules = result.state.sure_rule
        return [Finisher(row, rules, i, n, flag) for i, (row, n, flag) in enumerate(ends)]

    def _score(self, steps: ExplicitSteps, state: State, rows: list[Row], final: bool) -> float:
        bic = self.evidence(steps, state, final) + _complexity(steps, state)
        for row, value in zip(rows, bic.nan_to_num(math.inf, math.inf).tolist(), strict=True):
            row["value"] = value
        return min(row["value"] for row in rows)


def standing(row: Row) -> float:
    """Lower is better. A warm start gives way only to a clearly better candidate."""
    return row["value"] - _WARM_FAVOUR * (row["start"] == "previous fit")


def _complexity(steps: ExplicitSteps, state: State) -> Tensor:
    source, coef = steps.source, state.sure_rule.coef
    k, log_n = coef.shape[1], math.log(max(source.total, 2))
    if isinstance(steps, AllEntriesSteps):  # From the marginal likelihood under normal means.
        return (state.memory - (1 - state.memory).log()) * source.p * (k - 1) + k * log_n
    used = coef.any(1).sum(1).to(coef.dtype)
    rank, first = used.clamp_max(k - 1), used
    if isinstance(steps, SparseSteps):
        # The first direction pays for finding its entries, which is cheaper along shared fibres.
        work = state.memory
        prices = work.thresholds * work.u.any(1, keepdim=True)
        rank, first = work.rank, prices.sum((1, 2)) / state.penalty
    free = first + (rank - 1).relu() * used + rank * (k - 1 - rank)
    # As the entries near the rows in number, EM can fit any labels with them.
    crowding = (1 - 2 * used / source.n).clamp_min(0.2)
    return free * (_COEFFICIENT_COST * log_n) / crowding
