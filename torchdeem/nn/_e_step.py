"""The penalised E-step as a module."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra import lasso
from .._algebra.discriminant import contrasts, refit_in_span
from .._algebra.lasso import Solution
from .._algebra.linalg import widest_dtype
from .._algebra.modes import Factors
from .._algebra.precision import full_precision
from .._algebra.records import Mixture, Rule
from .._algebra.screened_lasso import WorkingSet
from .._algebra.sensitivity import differentiable
from .._algebra.tracing import is_traced
from .._errors import FitWarning
from ._arguments import count
from ._mixture import TensorNormalMixture, checked_covariance, require_valid
from ._rule import LinearRule
from ._sparse import screened_rule, with_intercepts
from ._tensors import (
    batch_shape,
    compute_dtype,
    flat_batch,
    never_half,
    require_tensor,
    sample_rows,
)


class PenalizedEStep(nn.Module):
    """The E-step of Mai, Zhang, Pan and Deng: responsibilities by a group-lasso rule.

    With cluster 0 as the reference, its coefficients B minimise
    Σ_k (⟨B_k, Σ·B_k⟩ − 2⟨B_k, μ_k − μ_0⟩) + λ Σ_j ‖B_·j‖.

    Args:
        penalty: λ, in the units of the data: a number, or a tensor that broadcasts with the batch
            dimensions of the mixture. An `nn.Parameter` is trained.
        n_steps: a fixed number of solver steps, after which nothing is read on the host. By
            default the solver runs until the optimality conditions hold.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import MomentMStep, PenalizedEStep
        >>> X, responsibilities = torch.randn(40, 5, 4), torch.rand(40, 3).softmax(1)
        >>> PenalizedEStep(0.1)(X, MomentMStep()(X, responsibilities)).shape
        torch.Size([40, 3])
    """

    penalty: Tensor
    n_steps: int | None = None  # Older pickles have none of their own.

    def __init__(self, penalty: float | Tensor, *, n_steps: int | None = None) -> None:
        super().__init__()
        self.n_steps = _count("n_steps", n_steps)
        penalty = _as_tensor(penalty, torch.device("cpu"))
        _require_penalty(penalty, bool(_usable(penalty)))
        if isinstance(penalty, nn.Parameter):
            self.register_parameter("penalty", penalty)
        else:
            self.register_buffer("penalty", penalty)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "penalty":  # So that a schedule can assign numbers.
            value = _as_tensor(value, self.penalty.device)
        super().__setattr__(name, value)

    def forward(self, X: Tensor, mixture: TensorNormalMixture) -> Tensor:
        """Check the mixture, make its `rule`, and apply that.

        Args:
            X: (n, p1, ..., pM) samples.
            mixture: the mixtures, as an M-step gives them.

        Returns:
            The (..., n, K) log responsibilities.
        """
        self._batch(mixture)
        dtype = sample_rows(X, mixture.means, -len(mixture.event_shape)).dtype
        return self._checked_rule(mixture._promoted(dtype))(X)

    def coefficients(self, mixture: TensorNormalMixture) -> Tensor:
        """Solve for the coefficients alone.

        Args:
            mixture: The mixtures.

        Returns:
            B, of shape (..., K, p1, ..., pM). The paper's is zero for cluster 0.
        """
        self._batch(mixture)
        return self._checked_rule(mixture).coef

    def rule(
        self, mixture: TensorNormalMixture, start: LinearRule | None = None, *, renew: bool = True
    ) -> LinearRule:
        """Solve for the linear rule. The values of `mixture` are not checked.

        Args:
            mixture: the mixtures, as an M-step gives them.
            start: an earlier rule of this step, from which the solver goes on.
            renew: false promises that the covariances and the penalty are those of `start`, so
                that the solver may keep what it derived from them.

        Returns:
            The rules, one for each mixture and penalty.
        """
        batch, dtype = self._batch(mixture), compute_dtype(mixture.means)
        with full_precision(mixture.means.device):
            center, flat = mixture._record(batch, dtype)
            penalty = flat_batch(self.penalty.to(dtype).to(center.device), batch, 0)
            shape = (*batch, flat.means.shape[1], *mixture.event_shape)
            if start is not None and start.coef.shape != shape:
                raise ValueError(
                    f"start has coefficients of shape {tuple(start.coef.shape)}, but this rule's "
                    f"have {shape}. Pass a rule of the same step for such a mixture, or none."
                )
            rule, solver = self._solve(flat, penalty, start.solver if start else None, renew)
        coef, intercept = rule.coef.reshape(shape), rule.intercept.reshape(*batch, -1)
        return LinearRule(coef, intercept, center.view(mixture.event_shape), solver)

    def extra_repr(self) -> str:
        shape = tuple(self.penalty.shape)
        penalty = f"penalty=<shape {shape}>" if shape else f"penalty={self.penalty.item():g}"
        return penalty if self.n_steps is None else f"{penalty}, n_steps={self.n_steps}"

    def _solve(self, mixture: Mixture, penalty: Tensor, last: Any, renew: bool) -> tuple[Rule, Any]:
        """Make the rules of R mixtures, and say where the solver stopped."""
        first, rest = mixture.means[:, :1], mixture.means[:, 1:]
        coef, solution = self._lasso(
            mixture.factors, rest - first, penalty[:, None, None] / 2, last
        )
        coef = torch.cat([torch.zeros_like(first), coef], 1)
        intercept = mixture.weights.log() - (coef * (mixture.means + first)).sum(2) / 2
        return Rule(coef, intercept), solution

    def _lasso(
        self, factors: Factors, d: Tensor, thresholds: Tensor, last: Any
    ) -> tuple[Tensor, Solution]:
        start = last if isinstance(last, Solution) else None
        if self.n_steps is not None:
            found = lasso.approximate(factors, d, thresholds, start, self.n_steps)
            return found.coef, found
        with torch.no_grad():
            found = lasso.solve(factors, d, thresholds, start)
        return differentiable(found.coef, factors, d, thresholds), found

    def _batch(self, mixture: TensorNormalMixture) -> torch.Size:
        if not isinstance(mixture, TensorNormalMixture):
            raise TypeError(
                f"mixture is a {type(mixture).__name__}. Pass a TensorNormalMixture, such as the "
                "result of a MomentMStep or of model.mixture()."
            )
        return batch_shape(mixture=mixture.batch_shape, penalty=self.penalty.shape)

    def _checked_rule(self, mixture: TensorNormalMixture) -> LinearRule:
        """Make the rule, with errors and warnings unless the host is not to read values."""
        if is_traced() or self.n_steps is not None:
            return self.rule(mixture)
        with torch.no_grad():
            flat = mixture._record(mixture.batch_shape, compute_dtype(mixture.means))[1]
            require_valid(bool(checked_covariance(flat)[1].all()))
            _require_penalty(self.penalty, bool(_usable(self.penalty)))
        rule = self.rule(mixture)
        if not rule.solver.solved.all():
            warnings.warn(
                "The E-step did not converge to its optimality conditions, because a mode's "
                "covariance is nearly singular. Raise the penalty or the shrinkage, or use "
                "float64.",
                FitWarning,
                stacklevel=2,
            )
        return rule

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        fn = never_half(fn)
        if fn(self.penalty.detach().float()).is_mps:  # It has no float64.
            super()._apply(Tensor.float, recurse)
        return super()._apply(fn, recurse)


class SparseEStep(PenalizedEStep):
    """The E-step of `method="auto"`: a group lasso that treats all clusters alike.

    Each entry is penalised in its own standard deviation, so λ has no units. The lasso chooses the
    directions, and the rule is then refitted within them, which undoes its shrinkage.

    Args:
        penalty: λ, as for `PenalizedEStep`. The default tries about 1 to 2 times √(log p / n).
        n_steps: as for `PenalizedEStep`.
        max_entries: the most entries in a rule; it needs `n_steps`. The solver then works on that
            many alone, and an entry costs less beside others that the rule uses.
        n_samples: how many samples the mixtures describe. Given that, mixing weights get a few
            pseudo-counts, and with `max_entries` directions no stronger than noise are dropped.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import SparseEStep, WhitenedMStep
        >>> X, responsibilities = torch.randn(40, 5, 4), torch.rand(40, 3).softmax(1)
        >>> e_step = SparseEStep(0.01, n_steps=10, max_entries=8)
        >>> rule = e_step.rule(WhitenedMStep()(X, responsibilities))
        >>> bool(rule.coef.any(0).sum() <= 8)
        True
    """

    max_entries: int | None = None  # Older pickles have none of their own.
    n_samples = math.inf

    def __init__(
        self,
        penalty: float | Tensor,
        *,
        n_steps: int | None = None,
        max_entries: int | None = None,
        n_samples: float = math.inf,
    ) -> None:
        super().__init__(penalty, n_steps=n_steps)
        if max_entries is not None and n_steps is None:
            raise ValueError("max_entries needs a fixed n_steps, such as 10.")
        if not n_samples > 0:
            raise ValueError(f"n_samples is {n_samples}; it must be positive.")
        self.max_entries, self.n_samples = _count("max_entries", max_entries), n_samples

    def _solve(self, mixture: Mixture, penalty: Tensor, last: Any, renew: bool) -> tuple[Rule, Any]:
        weights, means = mixture.weights, mixture.means
        if weights.shape[1] == 1:
            nothing = Solution(means[:, 1:], weights[:, 0] > 0)
            return Rule(torch.zeros_like(means), torch.zeros_like(weights)), nothing
        if self.max_entries is not None and self.n_steps is not None:
            work = last if isinstance(last, WorkingSet) else None
            limits = self.max_entries, self.n_steps
            return screened_rule(mixture, penalty, self.n_samples, work, renew, *limits)
        basis, covariance = contrasts(weights), mixture.covariance
        d = (basis * weights[:, None]) @ means
        thresholds = covariance.variances().sqrt()[:, None] * penalty[:, None, None]
        c, solution = self._lasso(mixture.factors, d, thresholds, last)
        mix = refit_in_span(d @ c.mT, covariance.times(c) @ c.mT)
        return with_intercepts(basis.mT @ (mix @ c), weights, means, self.n_samples), solution


def _count(name: str, value: int | None) -> int | None:
    return None if value is None else count(name, value)


def _as_tensor(penalty: object, device: torch.device) -> Tensor:
    if isinstance(penalty, Real) and not isinstance(penalty, bool):
        dtype = widest_dtype(device)
        return torch.tensor(float(penalty), dtype=dtype, device=device)
    require_tensor("penalty", penalty)
    assert isinstance(penalty, Tensor)
    return penalty


def _usable(penalty: Tensor) -> Tensor:
    return ((penalty >= 0) & penalty.isfinite()).all()


def _require_penalty(penalty: Tensor, usable: bool) -> None:
    if not usable:
        raise ValueError(
            f"penalty is {penalty.tolist()}; it must be finite and not negative. To train it, "
            "make it of a free parameter, with exp or softplus."
        )
