"""The tensor normal mixture as a module."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra.covariance import Kronecker
from .._algebra.density import Density
from .._algebra.modes import Dims
from .._algebra.precision import full_precision
from .._algebra.records import Mixture
from .._algebra.tracing import can_read
from ._tensors import batch_shape, flat_batch, never_half, require_tensor, sample_rows


class TensorNormalMixture(nn.Module):
    """K tensor normal clusters that share a covariance, the Kronecker product of M matrices.

    Args:
        weights: (..., K) mixing weights, taken relative to their sum.
        means: (..., K, p1, ..., pM).
        covariances: M positive definite matrices, of shapes (..., pm, pm).

    The leading dimensions broadcast, and count mixtures. Tensors become buffers and stay in their
    graph; `nn.Parameter`s are trained.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import TensorNormalMixture
        >>> means = torch.stack([torch.zeros(3, 2), torch.ones(3, 2)])
        >>> mixture = TensorNormalMixture(torch.ones(2), means, [torch.eye(3), torch.eye(2)])
        >>> mixture(means).argmax(-1)
        tensor([0, 1])
    """

    weights: Tensor
    means: Tensor

    def __init__(self, weights: Tensor, means: Tensor, covariances: Iterable[Tensor]) -> None:
        super().__init__()
        if isinstance(covariances, Tensor):
            raise TypeError("covariances is one tensor. Pass a list with a matrix for each mode.")
        factors = {f"covariance_{mode}": factor for mode, factor in enumerate(covariances)}
        self._order = len(factors)
        for name, tensor in {"weights": weights, "means": means, **factors}.items():
            require_tensor(name, tensor)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)
        self._check_shapes()

    @property
    def covariances(self) -> tuple[Tensor, ...]:
        """One matrix for each mode."""
        return tuple(getattr(self, f"covariance_{mode}") for mode in range(self._order))

    @property
    def event_shape(self) -> Dims:
        """The shape of one sample."""
        return tuple(self.means.shape[-self._order :])

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, which count mixtures."""
        factors = {f"covariances[{m}]": f.shape[:-2] for m, f in enumerate(self.covariances)}
        means = self.means.shape[: -self._order - 1]
        return batch_shape(weights=self.weights.shape[:-1], means=means, **factors)

    def forward(self, X: Tensor) -> Tensor:
        """Apply the exact posterior.

        Args:
            X: (n, p1, ..., pM) samples.

        Returns:
            (..., n, K) log responsibilities.
        """
        return self._evaluate(X, lambda density, x: density.logits(x).log_softmax(1).mT)

    def log_prob(self, X: Tensor) -> Tensor:
        """Evaluate the density.

        Args:
            X: (n, p1, ..., pM) samples.

        Returns:
            (..., n) log densities.
        """
        return self._evaluate(X, lambda density, x: density.log_joint(x).logsumexp(1))

    def extra_repr(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"n_clusters={self.weights.shape[-1]}, event_shape={self.event_shape}{batch}"

    def _evaluate(self, X: Tensor, function: Callable[[Density, Tensor], Tensor]) -> Tensor:
        x, batch = sample_rows(X, self.means, -self._order), self.batch_shape
        with full_precision(x.device):
            center, mixture = self._record(batch, x.dtype)
            covariance, valid = checked_covariance(mixture)
            # Elsewhere a check would make the host wait, so an invalid mixture gives NaN.
            if can_read(valid):
                require_valid(bool(valid.all()))
            values = function(Density(mixture, covariance), x - center)
        values = values.masked_fill(~valid.view(-1, *[1] * (values.ndim - 1)), torch.nan)
        return values.reshape(*batch, *values.shape[1:])

    def _promoted(self, dtype: torch.dtype) -> "TensorNormalMixture":
        """Return the mixture in `dtype`, with its graph, and leave this one as it is."""
        if dtype == self.means.dtype:
            return self
        return TensorNormalMixture(self.weights, self.means.to(dtype), self.covariances)

    def _record(self, batch: Sequence[int], dtype: torch.dtype) -> tuple[Tensor, Mixture]:
        """Return a centre (p,), from which nothing large cancels, and R mixtures about it."""
        weights = flat_batch(self.weights.to(dtype), batch, 1)
        means = flat_batch(self.means.to(dtype).flatten(-self._order), batch, 2)
        factors = (flat_batch((f + f.mT).to(dtype) / 2, batch, 2) for f in self.covariances)
        weights = weights / weights.abs().sum(1, keepdim=True)
        center = (weights[:, None] @ means).detach().nan_to_num(0).mean((0, 1))
        return center, Mixture(weights, means - center, tuple(factors))

    def _check_shapes(self) -> None:
        shapes = [tuple(factor.shape[-2:]) for factor in self.covariances]
        square = shapes == [(size, size) for size in self.event_shape]
        if not (0 < self._order < self.means.ndim and square):
            raise ValueError(
                f"means has shape {tuple(self.means.shape)} and the covariances end in {shapes}. "
                "Pass means of shape (..., K, p1, ..., pM), and (..., pm, pm) for each mode."
            )
        k = self.means.shape[-self._order - 1]
        if not k or self.weights.shape[-1:] != (k,):
            raise ValueError(
                f"weights has shape {tuple(self.weights.shape)}, but means holds {k} clusters. "
                "Pass one weight for each, in the last dimension."
            )
        _ = self.batch_shape  # It raises unless they broadcast.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(never_half(fn), recurse)


def checked_covariance(mixture: Mixture) -> tuple[Kronecker, Tensor]:
    """Decompose the covariances, and tell (R,) whether each mixture is a valid one."""
    found = [torch.linalg.cholesky_ex(factor) for factor in mixture.factors]
    valid = [(mixture.weights >= 0).all(1), mixture.means.isfinite().flatten(1).all(1)]
    valid += [(each.info == 0) & each.L.isfinite().flatten(1).all(1) for each in found]
    return Kronecker(mixture.factors, [each.L for each in found]), torch.stack(valid).all(0)


def require_valid(valid: bool) -> None:
    """Raise unless a mixture is `valid`."""
    if not valid:
        raise ValueError(
            "The mixture needs weights of at least 0 with a positive sum, finite means and "
            "positive definite covariances. To train them, make them of free parameters (a softmax,"
            " and L @ L.mT), or use model.to_trainable()."
        )
