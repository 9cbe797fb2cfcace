"""A few steps of the group lasso on a working set of fixed width, to converge along with EM.

Every shape is fixed and nothing is read on the host. An entry's penalty is lower in a *fibre*, a
line of entries along one mode, that the rule already uses, because differences come in regions.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .admm import Block, group_norms
from .lasso import Standardised, gather, spread, working_set
from .modes import Dims, Factors, submatrix

_FIBRE_DISCOUNT = 4.0
_RHO = 0.5


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """The group lasso on w entries, in their standard deviations."""

    entries: Tensor  # (R, 1, w)
    sd: Tensor  # (R, 1, w)
    thresholds: Tensor  # (R, 1, w)
    block: Block
    u: Tensor  # (R, K - 1, w): the solution so far
    rank: Tensor  # (R,) how many directions the last rule had

    @classmethod
    def of(
        cls, factors: Factors, d: Tensor, penalty: Tensor, width: int, last: "WorkingSet | None"
    ) -> "WorkingSet":
        """Choose the entries that the `last` solution uses, and those nearest to entering it."""
        dims = tuple(factor.shape[-1] for factor in factors)
        problem, thresholds = Standardised.of(factors, d), penalty[:, None, None]
        if last is None:
            u, pull = torch.zeros_like(d), problem.d
            strength = (group_norms(pull) - thresholds).relu().square()
        else:
            u = spread(last.u, last.entries, math.prod(dims))
            pull, strength = problem.pull(u), group_norms(u)
        thresholds = thresholds / _fibre_discount(strength, dims)
        entries = working_set(u, pull, thresholds, min(width, d.shape[2]))
        rho = torch.full_like(problem.sd[..., :1], _RHO)
        block = Block.of(submatrix(problem.correlations, entries[:, 0]), rho)
        sd, thresholds, u = (gather(each, entries) for each in (problem.sd, thresholds, u))
        return cls(entries, sd, thresholds, block, u, torch.ones_like(penalty))

    def only(self, rows: Tensor) -> "WorkingSet":
        """Keep the candidates at `rows`."""
        block = Block(self.block.gram[rows], self.block.reflector[rows], self.block.rho[rows])
        entries, sd, thresholds = self.entries[rows], self.sd[rows], self.thresholds[rows]
        return WorkingSet(entries, sd, thresholds, block, self.u[rows], self.rank[rows])


def _fibre_discount(strength: Tensor, dims: Dims) -> Tensor:
    """Return (R, 1, p) divisors of the penalty, from the `strength` of the rest of each fibre."""
    axes = [axis for axis, size in enumerate(dims, 1) if size > 1]
    if len(axes) < 2:
        return torch.ones_like(strength)
    shares = (strength / strength.sum(2, keepdim=True).clamp_min(1e-15)).view(-1, *dims)
    others = shares * -len(axes)  # An entry's own share does not count.
    for axis in axes:
        others = others + shares.sum(axis, keepdim=True)
    return (others.square() * _FIBRE_DISCOUNT + 1).view_as(strength)
