"""The penalised E-step as a module."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import FitWarning
from .._linalg import widest_dtype
from .._precision import full_precision
from .._records import Mixture, Rule
from .._steps.e_step import paper_rule
from .._steps.lasso import Read
from .._steps.sparse_rule import improved_rule, penalised_rule
from ._mixture import TensorNormalMixture, checked_roots, require_valid
from ._tensors import batch_shape, compute_dtype, flat_batch, never_half, require_tensor


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a fit's EM loop passes for a mixture: R of them, already checked and centred."""

    mixture: Mixture
    memory: Any  # what the last call gave, from which the solver goes on
    read: Read  # how values come to the host
    unpenalised: bool  # whether any penalty may be zero
    width: int | None = None  # the most entries in a rule, if it is to converge along with EM
    renew: bool = True  # whether those entries are chosen anew


class PenalizedEStep(nn.Module):
    """The E-step of Mai, Zhang, Pan and Deng: responsibilities by a group-lasso rule.

    With cluster 0 as the reference, its coefficients B minimise
    Σ_k (⟨B_k, Σ·B_k⟩ − 2⟨B_k, μ_k − μ_0⟩) + λ Σ_j ‖B_·j‖.

    Args:
        penalty: λ, in the units of the data: a number, or a tensor that broadcasts with the batch
            dimensions of the mixture. An `nn.Parameter` is trained.
    """

    penalty: Tensor

    def __init__(self, penalty: float | Tensor) -> None:
        super().__init__()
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

    def forward(self, X: Any, mixture: TensorNormalMixture | Iterate) -> Any:
        """The (..., n, K) log responsibilities of `X` (n, p1, ..., pM).

        A fit holds its rows in chunks. It gets the rule and the solver's state in their place.
        """
        if isinstance(mixture, Iterate):
            return self._solved(mixture, self.penalty, X.total)
        batch, x = self._batch(mixture), mixture._rows(X)
        with full_precision(x.device):
            center, rule = self._rule(mixture, batch, x.dtype)
            values = rule.logits(x - center).log_softmax(1).mT
        return values.reshape(*batch, *values.shape[1:])

    def coefficients(self, mixture: TensorNormalMixture) -> Tensor:
        """B, of shape (..., K, p1, ..., pM). The paper's is zero for cluster 0."""
        batch = self._batch(mixture)
        with full_precision(mixture.means.device):
            coef = self._rule(mixture, batch, compute_dtype(mixture.means))[1].coef
        return coef.reshape(*batch, -1, *mixture.event_shape)

    def extra_repr(self) -> str:
        shape = tuple(self.penalty.shape)
        return f"penalty=<shape {shape}>" if shape else f"penalty={self.penalty.item():g}"

    def _batch(self, mixture: TensorNormalMixture) -> torch.Size:
        if not isinstance(mixture, TensorNormalMixture):
            raise TypeError(
                f"mixture is a {type(mixture).__name__}. Pass a TensorNormalMixture, such as the "
                "result of a MomentMStep or of model.mixture()."
            )
        return batch_shape(mixture=mixture.batch_shape, penalty=self.penalty.shape)

    def _rule(
        self, mixture: TensorNormalMixture, batch: torch.Size, dtype: torch.dtype
    ) -> tuple[Tensor, Rule]:
        center, flat = mixture._record(batch, dtype)
        penalty = flat_batch(self.penalty.to(dtype).to(center.device), batch, 0)
        flags = checked_roots(flat)[1].all(), _usable(penalty), (penalty == 0).any()
        valid, usable, unpenalised = torch.stack(flags).tolist()
        require_valid(valid)
        _require_penalty(self.penalty, usable)
        rule, solution = self._solved(Iterate(flat, None, Tensor.tolist, unpenalised), penalty)
        if not solution.solved.all():
            warnings.warn(
                "The E-step did not converge to its optimality conditions, because a mode's "
                "covariance is nearly singular. Raise the penalty or the shrinkage, or use "
                "float64.",
                FitWarning,
                stacklevel=2,
            )
        return center, rule

    def _solved(self, at: Iterate, penalty: Tensor, n: float | None = None) -> tuple[Rule, Any]:
        """In a fit to `n` rows, or else precisely, so that it is as smooth as its gradient says."""
        return paper_rule(at.mixture, penalty, at.memory, at.read, at.unpenalised, n is None)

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
    """

    def _solved(self, at: Iterate, penalty: Tensor, n: float | None = None) -> tuple[Rule, Any]:
        if at.width is not None and n is not None:
            return improved_rule(at.mixture, penalty, at.memory, at.width, n, at.renew)
        given = at.memory, at.read, at.unpenalised, n is None
        return penalised_rule(at.mixture, penalty, *given, n or math.inf)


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
