"""Gradients of the group lasso's solution, from its optimality conditions.

On the active entries, F = D − Σ·B − t B / ‖B‖ is zero. So a change in the problem moves B by
H⁻¹ dF, where H is the objective's Hessian on those entries. The other entries stay at zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .admm import group_norms
from .covariance import Kronecker
from .modes import Factors, multiply
from .precision import full_precision

_ROUNDS, _STEPS = 200, 16  # conjugate-gradient steps, with one wait for the device a round


def differentiable(coef: Tensor, factors: Factors, d: Tensor, thresholds: Tensor) -> Tensor:
    """Join the solution `coef` (R, K, p) to the graph of the problem that it solves."""
    wanted = torch.is_grad_enabled() and any(t.requires_grad for t in (*factors, d, thresholds))
    if not wanted or not coef.shape[1]:
        return coef
    norms = group_norms(coef)
    active, norms = (norms > 0) | (thresholds == 0), torch.where(norms > 0, norms, 1)
    direction = coef / norms
    conditions = d - multiply(coef, factors) - thresholds * direction
    constants = tuple(f.detach() for f in factors), active, direction, thresholds.detach() / norms
    return coef + _Response.apply(conditions, partial(_solve_hessian, *constants))


class _Response(torch.autograd.Function):
    """H⁻¹ F for a symmetric H, at F = 0."""

    @staticmethod
    def forward(ctx: Any, conditions: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(conditions)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with full_precision(gradient.device):
            return ctx.solve(gradient), None


def _solve_hessian(
    factors: Factors, active: Tensor, direction: Tensor, curvature: Tensor, target: Tensor
) -> Tensor:
    """Find H⁻¹ `target` by preconditioned conjugate gradients: H is only ever applied."""
    covariance = Kronecker(factors)
    variances = covariance.variances()[:, None]
    dense = active.all(2, keepdim=True)

    def hessian(v: Tensor) -> Tensor:
        across = v - direction * (direction * v).sum(1, keepdim=True)
        return (covariance.times(v) + curvature * across) * active

    def preconditioned(v: Tensor) -> Tensor:
        along = direction * (direction * v).sum(1, keepdim=True)
        by_entry = along / variances + (v - along) / (variances + curvature)
        return torch.where(dense, covariance.solve(v), by_entry)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    residual = target * active
    unit = residual.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    solution, residual = torch.zeros_like(target), residual / unit
    search = preconditioned(residual)
    size = dot(residual, search)
    settled = size * (10 * torch.finfo(target.dtype).eps) ** 2
    for _ in range(_ROUNDS):
        for _ in range(_STEPS):
            image, live = hessian(search), size > settled
            step = torch.where(live, size / dot(search, image), 0)
            solution, residual = solution + step * search, residual - step * image
            steepest, before = preconditioned(residual), size
            size = dot(residual, steepest)
            search = steepest + torch.where(live, size / before, 0) * search
        if not (size > settled).any():
            break
    return solution * unit
