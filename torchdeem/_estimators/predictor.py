"""Everything that a fitted mixture can do."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from .._kronecker import mode_products
from .._steps.covariance import root
from . import outputs
from .module import FittedModule
from .prediction import evaluate
from .tensor_normal import mixture_distribution
from .trainable import TrainableMixture


class Predictor(FittedModule):
    """A tensor gives a tensor on its device, and a NumPy array gives a NumPy array."""

    def forward(self, X: Any) -> Any:
        """(n, K) log responsibilities, differentiable in `X`."""
        return evaluate(self, X, outputs.logits, lambda v: v.log_softmax(1), patient=False)

    def predict_proba(self, X: Any) -> Any:
        """(n, K) responsibilities."""
        return evaluate(self, X, outputs.logits, lambda v: v.softmax(1))

    def predict(self, X: Any) -> Any:
        """(n,) the likeliest cluster of each sample."""
        with torch.no_grad():
            return evaluate(self, X, outputs.logits, outputs.labels)

    @property
    def transform(self) -> Callable[[Any], Any]:
        """`transform(X)`: (n, K - 1) canonical discriminant coordinates, differentiable in `X`.

        They have unit variance within the clusters, and the most separating comes first.
        """
        if not self._has_rule():
            raise AttributeError('With covariance="separate", there is no transform.')
        return self._transform

    def _transform(self, X: Any) -> Any:
        return evaluate(self, X, lambda m: outputs.coordinates(m, self._axes), outputs.unchanged)

    def score_samples(self, X: Any) -> Any:
        """(n,) log densities, differentiable in `X`."""
        return evaluate(self, X, outputs.log_density, outputs.unchanged)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density."""
        return float(self._log_densities(X).mean())

    def bic(self, X: Any) -> float:
        """Minus twice the log-likelihood, plus log n for each parameter. Lower is better."""
        values = self._log_densities(X)
        return float(-2 * values.sum()) + math.log(len(values)) * self._parameter_count()

    def sample(self, n: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw `n` samples from the density, with the cluster of each."""
        weights, means = self.weights_, self.means_
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 0:
            raise ValueError(f"n is {n!r}; pass a whole number of at least 0.")
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator is {generator!r}; pass a torch.Generator or None.")
        if not n:
            return means[:0].clone(), weights.new_zeros(0, dtype=torch.long)
        where = torch.device("cpu") if generator is None else generator.device
        labels = weights.to(where).multinomial(n, True, generator=generator).to(means.device)
        shape = (n, *means.shape[1:])
        noise = torch.randn(shape, generator=generator, dtype=means.dtype, device=where)
        with torch.autocast(means.device.type, enabled=False):
            noise, roots = noise.to(means.device), [root(f) for f in self.covariances_]
            if roots[0].ndim == 2:
                return means[labels] + mode_products(noise, roots), labels
            for k in labels.unique().tolist():
                noise[labels == k] = mode_products(noise[labels == k], [r[k] for r in roots])
        return means[labels] + noise, labels

    def distribution(self) -> MixtureSameFamily:
        """The density, as a mixture of `TensorNormal`."""
        return mixture_distribution(self.weights_, self.means_, self.covariances_)

    def to_trainable(self) -> TrainableMixture:
        """A copy of the mixture as `nn.Parameter`s, whose `forward` starts as the fitted rule."""
        return TrainableMixture(self._model())

    def summary(self) -> str:
        """One line on what was chosen, and why."""
        parts = [f"{self.n_clusters_} cluster{'s' * (self.n_clusters_ > 1)}"]
        if self._has_rule():
            parts.append(f"{int(self.support_.sum())} of {self.center_.numel()} entries")
        parts += [f"penalty {self.penalty_:.3g}", f"shrinkage {self.shrinkage_:.2g}"]
        return f"{', '.join(parts)}: {self._reason}"

    def _log_densities(self, X: Any) -> Tensor:
        with torch.no_grad():
            values = torch.as_tensor(self.score_samples(X)).cpu().double()
        if not len(values):
            raise ValueError("X is empty, so it has no score. Pass at least one sample.")
        return values

    def _has_rule(self) -> bool:
        return "coef_" in self._buffers or not self.__sklearn_is_fitted__()

    def _parameter_count(self) -> int:
        raise NotImplementedError
