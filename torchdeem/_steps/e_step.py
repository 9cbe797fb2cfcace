"""The paper's enhanced E-step: a group-lasso rule, with the first cluster as the reference."""

import torch
from torch import Tensor

from .._records import Mixture, Rule
from .lasso import Read, Solution, solve
from .sensitivity import differentiable


def paper_rule(
    mixture: Mixture,
    penalty: Tensor,
    start: Solution | None = None,
    read: Read = Tensor.tolist,
    unpenalised: bool = True,
    precise: bool = False,
) -> tuple[Rule, Solution]:
    """The rule for the paper's λ, `penalty` (R,). The other arguments are the solver's."""
    first, rest = mixture.means[:, :1], mixture.means[:, 1:]
    problem = mixture.factors, rest - first, penalty[:, None, None] / 2
    with torch.no_grad():
        found = solve(*problem, start, read, unpenalised, precise)
    coef = torch.cat([torch.zeros_like(first), differentiable(found.coef, *problem)], 1)
    return Rule(coef, mixture.weights.log() - (coef * (mixture.means + first)).sum(2) / 2), found
