"""The E-step's group lasso under a Kronecker covariance (Yuan and Lin, 2006).

    minimise  ½<B, Σ·B> − <B, D> + Σ_j t_j ‖B_·j‖  over B of shape (R, K, p)

`solve` meets the optimality conditions. It runs rounds of ADMM on a working set of the support and
the worst violators, or on all entries once that set grows too wide, and checks all entries after
each round. `approximate` takes a fixed number of steps, and so never waits for the device.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .admm import Block, group_norms, improve_everywhere
from .covariance import Kronecker
from .linalg import diagonal, eigh
from .modes import Factors, multiply, outer, submatrix
from .records import take

_NARROWEST, _WIDEST = 48, 512
_GRAM_NUMBERS = 2**22  # in the working sets of all problems together
_ROUNDS = 16
_RHO = 1.2  # against the unit diagonal of the standardised problem


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the solver stopped, and from where a similar problem can start."""

    coef: Tensor  # (R, K, p)
    solved: Tensor  # (R,) false where the solver gave up on the optimality conditions
    width: int = _NARROWEST  # of the working set to start with


@dataclass(frozen=True, eq=False)
class Standardised:
    """The problem in units of each entry's standard deviation, with u = B * sd."""

    correlations: Factors
    sd: Tensor  # (R, 1, p)
    d: Tensor  # (R, K, p)

    @classmethod
    def of(cls, factors: Factors, d: Tensor) -> "Standardised":
        """Standardise the problem with the covariance `factors` and the linear term `d`."""
        sds = [diagonal(factor).sqrt() for factor in factors]
        pairs = zip(factors, sds, strict=True)
        sd = outer(sds)[:, None]
        return cls(tuple(f / (s[:, None] * s[..., None]) for f, s in pairs), sd, d / sd)

    def pull(self, u: Tensor) -> Tensor:
        """Return minus the gradient of the smooth part."""
        return self.d - multiply(u, self.correlations)


def working_set(u: Tensor, pull: Tensor, thresholds: Tensor, width: int) -> Tensor:
    """Choose (R, 1, width) entries: the support, then those nearest to entering it."""
    urgency = torch.where(group_norms(u) > 0, torch.inf, group_norms(pull) - thresholds)
    return urgency.topk(width, sorted=False).indices


def gather(x: Tensor, entries: Tensor) -> Tensor:
    """Return the (R, K, w) part of `x` at `entries` (R, 1, w)."""
    return x.gather(2, entries.expand(-1, x.shape[1], -1))


def spread(u: Tensor, entries: Tensor, p: int) -> Tensor:
    """Undo `gather`, with zeros elsewhere."""
    return u.new_zeros(*u.shape[:2], p).scatter(2, entries.expand_as(u), u)


def approximate(
    factors: Factors, d: Tensor, thresholds: Tensor, start: Solution | None, steps: int
) -> Solution:
    """Take `steps` of FISTA (Beck and Teboulle, 2009) on all entries, with gradients through them.

    The step size comes from Gershgorin's bound, and the momentum restarts when it points uphill.
    """
    problem = Standardised.of(factors, d)
    bound = outer([each.abs().sum(2).amax(1, keepdim=True) for each in problem.correlations])
    size = bound[:, None].reciprocal()
    radius = (thresholds / problem.sd * size).clamp_min(torch.finfo(d.dtype).tiny ** 0.5)
    u = ahead = torch.zeros_like(d) if start is None else start.coef * problem.sd
    age = torch.zeros_like(size)
    for _ in range(steps):
        moved = ahead + size * problem.pull(ahead)
        before, u = u, moved * (1 - radius / group_norms(moved).maximum(radius))
        downhill = ((ahead - u) * (u - before)).sum((1, 2), keepdim=True) <= 0
        age = (age + 1) * downhill
        ahead = u + (u - before) * (age / (age + 3))
    return Solution(u / problem.sd, torch.ones_like(size[:, 0, 0], dtype=torch.bool))


def solve(
    factors: Factors, d: Tensor, thresholds: Tensor, start: Solution | None = None
) -> Solution:
    """Solve from `start`, for `thresholds` of shape (R, 1, 1) or (R, 1, p).

    The host waits for the device once a round. A zero penalty has a closed form.
    """
    count, columns, p = d.shape
    solved = torch.ones(count, dtype=torch.bool, device=d.device)
    if not columns:
        return Solution(d, solved)
    free = thresholds[..., :1] == 0
    problem = Standardised.of(factors, d * ~free)
    sd, width = problem.sd, _NARROWEST if start is None else start.width
    u = torch.zeros_like(d) if start is None else start.coef * sd * ~free
    thresholds = (thresholds + free) / sd
    pull, rho = problem.pull(u), torch.full_like(sd[..., :1], _RHO)
    rows, result, spectra, largest = None, u, None, 0
    base = (24 if columns == 1 else 48) * (1 if d.dtype == torch.float32 else 2)
    # Steps on all entries converge slowly to a solution that is sparse among them.
    limit = max(_WIDEST, min(p // 8, int((_GRAM_NUMBERS / count) ** 0.5)))
    for attempt in range(_ROUNDS):
        steps = base * min(1 + attempt // 2, 5)
        if everywhere := min(width, p) > limit:
            spectra = spectra or tuple(eigh(each) for each in problem.correlations)
            u = improve_everywhere(spectra, u, problem.d, thresholds, rho, steps)
        else:
            entries = working_set(u, pull, thresholds, min(width, p))
            block = Block.of(submatrix(problem.correlations, entries[:, 0]), rho)
            near, target, limits = (gather(x, entries) for x in (u, problem.d, thresholds))
            u = spread(block.improve(near, target, limits, steps), entries, p)
        pull = problem.pull(u)
        done, used, wanting = _check(u, pull, problem.d, thresholds)
        if rows is None:
            result, solved = u, done
        else:
            result, solved = result.index_copy(0, rows, u), solved.index_copy(0, rows, done)
        demand = used + torch.minimum(wanting * 2, used + _NARROWEST) * ~done
        counts = torch.stack([used.max(), demand.max(), free.sum()])
        *flags, support, needed, unpenalised = torch.cat([done, counts]).tolist()
        largest = max(largest, support)
        if all(flags):
            break
        width = max(needed, _NARROWEST if everywhere else width)
        if attempt > 1:
            rho = _rebalanced(rho, u, pull if everywhere else pull * (u != 0))
        if any(flags):  # Solved candidates leave the batch.
            left = done.byte().argsort(stable=True)[: flags.count(0)]
            rows = left if rows is None else rows[left]
            batch = (problem, u, pull, thresholds, rho, spectra)
            problem, u, pull, thresholds, rho, spectra = take(batch, left)
    coef = result / sd
    if unpenalised:
        coef = torch.where(free, Kronecker(factors).solve(d), coef)
    return Solution(coef, solved, max(_NARROWEST, largest * 4 // 3 + 16))


def _check(u: Tensor, pull: Tensor, d: Tensor, thresholds: Tensor) -> tuple[Tensor, ...]:
    """Tell whether each candidate is optimal, how many entries it uses, and how many it wants."""
    tolerance = 2e-3 if d.dtype == torch.float32 else 1e-10
    norms, excess = group_norms(u), group_norms(pull) - thresholds
    used = norms > 0
    violation = torch.where(used, group_norms(pull - thresholds * (u / norms)), excess)
    rounding = torch.finfo(u.dtype).eps * 8 * (d.abs().amax((1, 2)) + norms.sum((1, 2)))
    done = violation.sub_(thresholds, alpha=tolerance).amax((1, 2)) <= rounding
    return done, used.sum((1, 2)), (~used & (excess > 0)).sum((1, 2))


def _rebalanced(rho: Tensor, u: Tensor, pull: Tensor) -> Tensor:
    """Move ρ toward the ratio of the dual's size to the primal's."""
    ratio = pull.norm(dim=(1, 2), keepdim=True) / u.norm(dim=(1, 2), keepdim=True)
    return (rho * ratio.nan_to_num(1).clamp(1e-5, 30)).sqrt()
