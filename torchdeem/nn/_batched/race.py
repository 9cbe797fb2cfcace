"""The sparse EM from several starts with several penalties, of which only the best go on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.density import responsibilities
from ..._algebra.lasso import gather
from ..._algebra.modes import Factors
from ..._algebra.records import Mixture
from ..._algebra.screened_lasso import WorkingSet
from .._sparse import (
    COEFFICIENT_COST,
    RENEW_EVERY,
    SOLVER_STEPS,
    free_coefficients,
    most_entries,
    screened_rule,
)
from .._statistics import Statistics
from .problems import Frame, Problems

_GRID = (1.0, 1.6)  # multiples of √(log p / n)
_TRIAL, _SURVIVORS = 4, 3  # iterations that all candidates get, and how many then go on
_ABSORBED = 0.1  # the share of a local signal that a covariance may hold and not be renewed


@dataclass(frozen=True, eq=False)
class Candidates:
    """R candidates for each of B problems, along one axis."""

    logits: Tensor  # (B R, K, n)
    penalty: Tensor  # (B R,)
    factors: Factors
    gain: Tensor  # (B R,) the deviance at the centre under those factors, less that of the frame
    coef: Tensor | None = None  # (B R, K, p)
    work: WorkingSet | None = None

    def only(self, rows: Tensor) -> "Candidates":
        """Keep the candidates at `rows`."""
        assert self.work is not None and self.coef is not None
        factors, work = tuple(factor[rows] for factor in self.factors), self.work.only(rows)
        logits, penalty, gain = self.logits[rows], self.penalty[rows], self.gain[rows]
        return Candidates(logits, penalty, factors, gain, self.coef[rows], work)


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
    logits = problems.members(starts.repeat(1, len(_GRID), 1), k) * 1e3  # as good as certain
    factors = tuple(f.repeat_interleave(size, 0) for f in frame.covariance.factors)
    state = Candidates(logits.flatten(0, 1), penalty.flatten(), factors, penalty.flatten() * 0)
    first = torch.arange(count, device=starts.device)[:, None]
    trial = min(n_iter, _TRIAL)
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
    renew, found = iteration % RENEW_EVERY == 0, _summarized(problems, state.logits)
    factors, gain, dims = state.factors, state.gain, problems.dims
    if renew and sum(dims) > _ABSORBED * math.prod(dims):
        within = Kronecker(frame.within(found))
        between = (within.whiten(found.means).square().sum(3) * found.sizes).sum(2)
        volume = (within.logdet() - frame.covariance.logdet()[:, None]) * problems.n[:, 0]
        factors, gain = tuple(f.flatten(0, 1) for f in within.factors), (volume + between).flatten()
    n = problems.n.expand(-1, found.sizes.shape[1], 1).flatten(0, 1)
    weights = (found.sizes.flatten(0, 1) / n).clamp_min(torch.finfo(n.dtype).eps ** 2)
    mixture = Mixture(weights, found.means.flatten(0, 1), factors)
    # A working set costs its cube for each candidate. The default's width pays if it holds all.
    rows, p = problems.x.shape[1:]
    limits = p if p <= most_entries(rows) else most_entries(rows / 2), SOLVER_STEPS
    rule, work = screened_rule(mixture, state.penalty, n, state.work, renew, *limits)
    logits = problems.logits(rule.coef, rule.intercept).flatten(0, 1)
    return Candidates(logits, state.penalty, factors, gain, rule.coef, work)


def _bic(problems: Problems, frame: Frame, state: Candidates) -> tuple[Tensor, Tensor]:
    """Return the (B, R) deviances, less that of one cluster, and the prices of the coefficients."""
    work, coef, n = state.work, state.coef, problems.n[:, 0]
    assert work is not None and coef is not None
    near = gather(coef, work.entries) * work.sd
    lengths = torch.linalg.vecdot(near @ work.block.gram, near)
    sizes = (state.logits.softmax(1).unflatten(0, (len(n), -1)) * problems.weight[:, None]).sum(3)
    # The likelihood is taken at the means that the rule implies, so unused entries earn nothing.
    scores = problems.logits(coef, (sizes / problems.n).log().flatten(0, 1) - lengths / 2)
    deviance = state.gain.view(len(n), -1) - 2 * (scores.logsumexp(2) * problems.weight).sum(2)
    free = free_coefficients(work, state.penalty, n.expand_as(deviance).flatten())
    price = free.view_as(deviance) * (COEFFICIENT_COST * n.clamp_min(2).log())
    return deviance.nan_to_num(math.inf, math.inf, math.inf), price.nan_to_num(math.inf)
