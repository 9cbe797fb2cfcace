"""A fitted mixture as parameters for gradient descent."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import MixtureSameFamily

from .._algebra.covariance import Kronecker
from .._algebra.density import Density
from .._algebra.linalg import cholesky, diagonal
from .._algebra.modes import multiply
from .._algebra.precision import full_precision
from .._algebra.records import Mixture, Rule
from .._data.coding import Coding, encode
from .._data.grid import Grid
from .._data.per_row import check_lengths
from .._data.source import PerRow
from .._errors import unformed
from ..nn._tensors import never_half
from .prediction import check_dims, flat_covariates, leading_shape
from .state import Fitted, input_buffers, ordinary, to_grid, to_regression, with_square_factors
from .tensor_normal import mixture_distribution


class TrainableMixture(nn.Module):
    """Made by `to_trainable()`. Any values of its parameters give a valid mixture.

    The parameters are moves from the fitted mixture in its own whitened coordinates, so one
    learning rate suits data in any units. The rule is the fitted rule plus whatever those moves
    change in the mixture's exact posterior. The effects of covariates stay as they were fitted.
    """

    _center: Tensor
    _weights: Tensor
    _means: Tensor
    _coef: Tensor
    _intercept: Tensor
    _coding: Coding | None = None  # Older pickles have none of their own.

    def __init__(self, fitted: Fitted, coding: Coding | None) -> None:
        super().__init__()
        model = with_square_factors(fitted.model)
        mixture = model.mixture
        self._dims, self._coding = fitted.grid.dims, coding
        fixed = {"_center": model.center, "_weights": mixture.weights, "_means": mixture.means}
        with torch.inference_mode(False), full_precision(model.center.device):
            fixed |= {f"_root_{m}": cholesky(factor) for m, factor in enumerate(mixture.factors)}
            for name, tensor in (fixed | input_buffers(fitted)).items():
                self.register_buffer(name, ordinary(tensor))
            self.weight_moves = nn.Parameter(torch.zeros_like(mixture.weights[0]))
            self.mean_moves = nn.Parameter(torch.zeros_like(mixture.means[0]))
            self.covariance_moves = nn.ParameterList(
                torch.zeros_like(f[0]) for f in mixture.factors
            )
            exact = self._density().rule
            if model.rule is not None and exact is not None:
                self.register_buffer("_coef", ordinary(model.rule.coef - exact.coef))
                self.register_buffer("_intercept", ordinary(model.rule.intercept - exact.intercept))

    def forward(self, X: Tensor, covariates: Any = None) -> Tensor:
        """(..., K) log responsibilities."""
        with full_precision(X.device):
            x, density = self._centred(X, covariates), self._density()
            if (exact := density.rule) is None:
                logits = density.logits(x)
            else:
                logits = Rule(exact.coef + self._coef, exact.intercept + self._intercept).logits(x)
            return logits[0].T.log_softmax(1).unflatten(0, X.shape[: -len(self._dims)])

    def score_samples(self, X: Tensor, covariates: Any = None) -> Tensor:
        """(...) log densities."""
        with full_precision(X.device):
            values = self._density().log_joint(self._centred(X, covariates))[0].logsumexp(0)
            return values.reshape(X.shape[: -len(self._dims)])

    def distribution(self) -> MixtureSameFamily:
        """The current density, differentiable in the parameters."""
        if self._grid().folded:
            raise unformed(self._dims[0])
        with full_precision(self._center.device):
            mixture = self._density().mixture
        means = (mixture.means[0] + self._center).unflatten(1, self._dims)
        return mixture_distribution(mixture.weights[0], means, [f[0] for f in mixture.factors])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(never_half(fn), recurse)

    def _centred(self, X: Tensor, covariates: Any) -> Tensor:
        if leading := leading_shape(X, self._dims):
            X, covariates = X.reshape(-1, *self._dims), flat_covariates(covariates, leading)
        check_dims(tuple(X.shape[1:]), self._dims, "the mixture")
        grid, dtype = self._grid(), self._center.dtype
        x, z = grid.place(X.flatten(1).to(dtype)), encode(covariates, self._coding, lazy=True)
        if (regression := to_regression(self._buffers, grid, dtype)) and z is not None:
            check_lengths(PerRow(covariates=z), x.shape[0])
            x = regression.residuals(x, regression.centred(z))
        return x - self._center

    def _grid(self) -> Grid:
        modes = tuple(move.shape[-1] for move in self.covariance_moves)
        return to_grid(self._buffers, self._dims, modes)

    def _density(self) -> Density:
        fitted = [getattr(self, f"_root_{m}") for m in range(len(self.covariance_moves))]
        roots = [
            start @ (move.tril(-1) / move.shape[-1] ** 0.5 + torch.diag_embed(diagonal(move).exp()))
            for start, move in zip(fitted, self.covariance_moves, strict=True)
        ]
        moves = multiply(self.mean_moves[:, None], [start[0] for start in fitted])[:, 0]
        weights = (self._weights.log() + self.weight_moves).softmax(1)
        factors = tuple(root @ root.mT for root in roots)
        return Density(Mixture(weights, self._means + moves, factors), Kronecker(factors, roots))
