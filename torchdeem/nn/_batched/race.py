"""The sparse EM from several starts with several penalties, of which only the best go on."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.density import responsibilities
from ..._algebra.modes import Factors
from ..._algebra.records import Mixture, Rule
from ..._algebra.screened_lasso import WorkingSet
from ..._algebra.admm import Block
from .._sparse import RENEW_EVERY, SOLVER_STEPS, most_entries, screened_rule
from .._statistics import Statistics
from .problems import Frame, Problems
from .starts import P

_GRID = P.get("grid", (1.0, 1.6))  # multiples of √(log p / n)
_SURVIVORS = P.get("surv", 3)
_COEFFICIENT_COST = P.get("cost", 0.7)  # of log n, since the lasso has shrunk the coefficient


@dataclass(frozen=True, eq=False)
class Candidates:
    """R candidates for each of B problems, along one axis."""

    logits: Tensor  # (B R, K, n)
    penalty: Tensor  # (B R,)
    factors: Factors
    coef: Tensor | None = None  # (B R, K, p)
    work: WorkingSet | None = None

    def only(self, rows: Tensor) -> "Candidates":
        """Keep the candidates at `rows`."""
        assert self.work is not None and self.coef is not None
        old, block = self.work, self.work.block
        block = Block(block.gram[rows], block.reflector[rows], block.rho[rows])
        entries, sd, thresholds = old.entries[rows], old.sd[rows], old.thresholds[rows]
        work = WorkingSet(entries, sd, thresholds, block, old.u[rows], old.rank[rows])
        factors = tuple(factor[rows] for factor in self.factors)
        return Candidates(self.logits[rows], self.penalty[rows], factors, self.coef[rows], work)


@dataclass(frozen=True, eq=False)
class Winner:
    """The best candidate of each problem."""

    labels: Tensor  # (B, n)
    entries: Tensor  # (B, w)
    used: Tensor  # (B, w) whether its rule uses each of them
    deviance: Tensor  # (B,) less that of one cluster
    price: Tensor  # (B,) what BIC charges for its coefficients


def raced(problems: Problems, frame: Frame, starts: Tensor, k: int, p: int, n_iter: int) -> Winner:
    """Run `n_iter` iterations from `starts` (B, V, n). The entries were chosen from `p`."""
    count, size = len(starts), starts.shape[1] * len(_GRID)
    unit = (math.log(max(p, 3)) / problems.n[:, 0]).sqrt()
    penalty = torch.cat([(unit * factor).expand(-1, starts.shape[1]) for factor in _GRID], 1)
    logits = problems.members(starts.repeat(1, len(_GRID), 1), k).log().clamp_min(-1e4)
    factors = tuple(f.repeat_interleave(size, 0) for f in frame.covariance.factors)
    state = Candidates(logits.flatten(0, 1), penalty.flatten(), factors)
    first = torch.arange(count, device=starts.device)[:, None]
    trial = min(n_iter, P.get("trial", 6))
    for iteration in range(trial):
        state = _iterated(problems, frame, state, iteration)
    if n_iter > trial:
        best = torch.add(*_bic(problems, frame, state)).topk(_SURVIVORS, largest=False).indices
        state, size = state.only((first * size + best).flatten()), _SURVIVORS
    for iteration in range(trial, n_iter):
        state = _iterated(problems, frame, state, iteration)
    deviance, price = _bic(problems, frame, state)
    best = (deviance + price).argmin(1, keepdim=True)
    rows, work = (first * size + best)[:, 0], state.work
    assert work is not None
    labels = state.logits[rows].max(1).indices
    found = work.entries[rows, 0], work.u[rows].any(1)
    return Winner(labels, *found, deviance.flatten()[rows], price.flatten()[rows])


def _summarized(problems: Problems, logits: Tensor) -> Statistics:
    shares = responsibilities(logits).unflatten(0, (len(problems.x), -1))
    return problems.summarize(shares * problems.weight[:, None])


def _iterated(problems: Problems, frame: Frame, state: Candidates, iteration: int) -> Candidates:
    """Take an M-step and an E-step."""
    renew, found, factors = iteration % RENEW_EVERY == 0, _summarized(problems, state.logits), state.factors
    if renew and (len(problems.dims) == 1 or iteration in P.get("cov", (6,))):
        factors = tuple(factor.flatten(0, 1) for factor in frame.within(found))
    n = problems.n.expand(-1, found.sizes.shape[1], 1).flatten(0, 1)
    weights = (found.sizes.flatten(0, 1) / n).clamp_min(torch.finfo(n.dtype).eps ** 2)
    mixture = Mixture(weights, found.means.flatten(0, 1), factors)
    limits = P.get("w", 32), SOLVER_STEPS
    rule, work = screened_rule(mixture, state.penalty, n, state.work, renew, *limits)
    logits = problems.logits(rule.coef, rule.intercept).flatten(0, 1)
    return Candidates(logits, state.penalty, factors, rule.coef, work)


def _bic(problems: Problems, frame: Frame, state: Candidates) -> tuple[Tensor, Tensor]:
    """Return the (B, R) deviances, less that of one cluster, and the prices of the coefficients."""
    work, coef, n = state.work, state.coef, problems.n[:, 0]
    assert work is not None and coef is not None
    count, k = len(n), coef.shape[1]
    found = _summarized(problems, state.logits)
    near = coef.gather(2, work.entries.expand(-1, k, -1)) * work.sd
    lengths = torch.linalg.vecdot(near @ work.block.gram, near)
    weights = (found.sizes / problems.n).flatten(0, 1)
    scores = problems.logits(coef, weights.log() - lengths / 2)
    deviance = -2 * (scores.logsumexp(2) * problems.weight).sum(2)
    if len(problems.dims) == 1 or P.get("full"):
        own = Kronecker(state.factors)
        one = frame.covariance
        if len(problems.dims) == 1:
            total = frame.total.scatters[0] / problems.n[:, None]
            trace = (own.precisions[0].unflatten(0, (count, -1)) * total).sum((2, 3))
            base = one.logdet() + (one.precisions[0] * total[:, 0]).sum((1, 2))
            deviance = deviance + n * (own.logdet().view(count, -1) + trace - base[:, None])
    used = work.u.any(1)
    entries = used.sum(1)
    first = (work.thresholds[:, 0] * used).sum(1) / state.penalty
    free = first + (work.rank - 1).relu() * entries + work.rank * (k - 1 - work.rank)
    crowding = (1 - 2 * entries.view(count, -1) / n).clamp_min(0.2)
    price = free.view(count, -1) * (_COEFFICIENT_COST * n.clamp_min(2).log()) / crowding
    return deviance.nan_to_num(math.inf, math.inf, math.inf), price.nan_to_num(math.inf)
