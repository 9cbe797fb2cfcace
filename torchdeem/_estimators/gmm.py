"""The tensor normal mixture by standard EM."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._algebra.random import Seed
from .._search.em.standard import free_parameters
from . import arguments
from .base import MixtureEstimator


class TensorGMM(MixtureEstimator):
    """A tensor normal mixture by maximum likelihood, with no selection of entries.

    It has the methods and attributes of `DEEM`, and its arguments where they apply. `tol` is a
    gain in the mean log-likelihood.

    Args:
        n_clusters: K, a range or list to choose it from, or `"auto"`.
        covariance: `"shared"`, or `"separate"` for each cluster's own factors, of shape
            (K, pm, pm). There is then no `coef_`, `intercept_`, `support_` or `transform`.

    Shape:
        - Input: (..., p1, ..., pM)
        - Output: (..., K) log responsibilities

    Examples:
        >>> X = datasets.simulate("M3", random_state=0).X
        >>> model = TensorGMM(3, covariance="separate", random_state=0).fit(X)
        >>> model.covariances_[2].shape
        torch.Size([3, 4, 4])
    """

    def __init__(
        self,
        n_clusters: int | Sequence[int] | str = 2,
        covariance: str = "shared",
        *,
        shrinkage: str | float = "auto",
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        missing: str = "error",
        random_state: Seed = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        batch_size: int | None = None,
        verbose: bool | str = "auto",
        batch_key: str | int | None = None,
    ) -> None:
        super().__init__()
        self.n_clusters = n_clusters
        self.covariance = covariance
        self.shrinkage = shrinkage
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.missing = missing
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.batch_size = batch_size
        self.verbose = verbose
        self.batch_key = batch_key

    # As properties these can be absent, which is how scikit-learn asks whether a model transforms.

    @property
    def transform(self) -> Callable[..., Any]:
        """The `transform` of `DEEM`, which a model with separate covariances lacks."""
        self._require_rule()
        return self._transform

    @property
    def fit_transform(self) -> Callable[..., Any]:
        """The `fit_transform` of `DEEM`, which a model with separate covariances lacks."""
        self._require_rule()
        return self._fit_transform

    _transform = MixtureEstimator.transform
    _fit_transform = MixtureEstimator.fit_transform

    def _require_rule(self) -> None:
        if not self._has_rule():
            raise AttributeError('With covariance="separate", there is no transform.')

    def _algorithm(self) -> str:
        return str(arguments.choice("covariance", self.covariance, ("shared", "separate")))

    def _has_rule(self) -> bool:
        return (
            super()._has_rule() if self.__sklearn_is_fitted__() else self.covariance != "separate"
        )

    def _parameter_count(self) -> int:
        k, modes = self.n_clusters_, self._fitted().grid.modes
        unused = math.prod(modes) - self._entry_count()
        return free_parameters(k, modes, self._has_rule()) - k * unused
