"""The linear rule that an E-step makes."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._algebra.precision import full_precision
from .._algebra.records import Rule
from ._tensors import never_half, require_tensor, sample_rows


class LinearRule(nn.Module):
    """Log responsibilities that are linear in a sample. `e_step.rule(mixture)` makes one.

    The logit of cluster k is `<X - center, coef[k]> + intercept[k]`.

    Args:
        coef: (..., K, p1, ..., pM) coefficients.
        intercept: (..., K) intercepts.
        center: the (p1, ..., pM) point from which samples are measured, so that a large offset
            does not cancel. By default it is zero.
        solver: where the solver stopped, from which a later `e_step.rule` can start.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import LinearRule
        >>> rule = LinearRule(torch.tensor([[0.0, 0.0], [2.0, 0.0]]), torch.zeros(2))
        >>> rule(torch.tensor([[-1.0, 5.0], [1.0, 5.0]])).argmax(-1)
        tensor([0, 1])
    """

    coef: Tensor
    intercept: Tensor
    center: Tensor | None

    def __init__(
        self, coef: Tensor, intercept: Tensor, center: Tensor | None = None, solver: Any = None
    ) -> None:
        super().__init__()
        require_tensor("coef", coef)
        require_tensor("intercept", intercept)
        if not 0 < intercept.ndim < coef.ndim or coef.shape[: intercept.ndim] != intercept.shape:
            raise ValueError(
                f"coef has shape {tuple(coef.shape)} and intercept {tuple(intercept.shape)}. Pass "
                "(..., K, p1, ..., pM) and (..., K)."
            )
        self.register_buffer("coef", coef)
        self.register_buffer("intercept", intercept)
        self.register_buffer("center", center)
        self.solver = solver

    def forward(self, X: Tensor) -> Tensor:
        """Apply the rule.

        Args:
            X: (n, p1, ..., pM) samples.

        Returns:
            (..., n, K) log responsibilities.
        """
        x = sample_rows(X, self.coef, self.intercept.ndim)
        with full_precision(x.device):
            if self.center is not None:
                x = x - self.center.flatten()
            k = self.intercept.shape[-1]
            coef = self.coef.reshape(-1, k, x.shape[1]).to(x.dtype)
            logits = Rule(coef, self.intercept.reshape(-1, k).to(x.dtype)).logits(x)
        return logits.log_softmax(1).mT.reshape(*self.intercept.shape[:-1], x.shape[0], k)

    def extra_repr(self) -> str:
        return f"coef=<shape {tuple(self.coef.shape)}>"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(never_half(fn), recurse)
