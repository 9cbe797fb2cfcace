"""The class under `DEEM` and `TensorGMM`, which differ in their arguments and their method."""

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import MixtureSameFamily

from .._data.coding import Coding, coded_names
from .._data.ranks import Ranks
from .._errors import not_fitted, unformed
from .._kronecker import outer
from .._low_rank import variances_of
from .._random import make_generator
from .._search.method import Method
from .._search.settings import Settings
from ..nn import TensorNormalMixture
from ..nn._tensors import never_half
from . import arguments, details, fitting, module, outputs, saving, scikit_learn, state, streaming
from .details import Detail
from .prediction import evaluate, log_densities, weighted_mean, working_dtype
from .tensor_normal import draw, mixture_distribution
from .trainable import TrainableMixture

Self = TypeVar("Self", bound="MixtureEstimator")

_FITTED = {*details.NAMES, "weights_", "means_", "center_", "labels_", "covariate_effects_"}
_RULE = {"coef_", "intercept_"}


class MixtureEstimator(nn.Module):
    """A module whose buffers appear with a fit, and a scikit-learn estimator.

    A tensor gives a tensor on its device, and a NumPy array gives a NumPy array.
    """

    n_clusters: Any
    shrinkage: Any
    init: Any
    n_init: Any
    max_iter: int | None
    tol: float | None
    warm_start: bool
    missing: str
    random_state: int | None
    device: Any
    dtype: torch.dtype | None
    batch_size: int | None
    verbose: bool | str
    batch_key: str | int | None = None  # Older pickles have none of their own.

    weights_: Tensor
    means_: Tensor
    center_: Tensor
    coef_: Tensor
    intercept_: Tensor
    covariate_effects_: Tensor | None
    labels_: Tensor
    n_clusters_ = Detail[int]()
    penalty_ = Detail[float]()
    shrinkage_ = Detail[float]()
    n_iter_ = Detail[int]()
    converged_ = Detail[bool]()
    candidates_ = Detail[list[dict[str, Any]]]()
    n_samples_seen_ = Detail[float]()
    _reason = Detail[str]()
    _fixed_rule = Detail[bool]()  # whether it allows for what the mixture cannot
    _feature_names = Detail[list[str] | None]()
    _covariate_coding = Detail[Coding | None]()
    # How files became X, as plain JSON that a front end keeps here. None if from version 1.
    _input_format = Detail[dict[str, Any] | None]()
    _axes: Tensor
    _fit_mask: Tensor
    _gave_numpy: bool

    def __init__(self) -> None:
        super().__init__()
        # Follows `.to()`, so that a state dict knows where to load before there are buffers.
        self._place = torch.empty(0, dtype=torch.float32, device="cpu")

    # Fitting

    def fit(
        self: Self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        known_labels: Any = None,
        mask: Any = None,
        covariates: Any = None,
        group: Any = None,
    ) -> Self:
        """Fit to `X` of shape (n, p1, ..., pM): a tensor, array, `Dataset` or `DataLoader`.

        `y` is ignored. `sample_weight` (n,) counts as repeats of each sample. `known_labels` (n,)
        fixes the clusters of some samples, with -1 for the rest. Only the entries in the `mask`
        (p1, ..., pM) have a say. The linear effects of `covariates`, an (n, q) array, a data frame
        or a mapping of columns, are estimated with the clusters; every later call then needs them.
        With a `torch.distributed` process `group`, `X` is this rank's shard. If the fit fails, the
        model stays as it was.
        """
        given = {"sample_weight": sample_weight, "known_labels": known_labels}
        fitting.fit(self, X, Ranks(group), mask=mask, covariates=covariates, **given)
        return self

    def partial_fit(
        self: Self, X: Any, y: Any = None, *, mask: Any = None, covariates: Any = None
    ) -> Self:
        """Take one step of online EM on a batch. `labels_` then describes that batch.

        A stream's first rows are kept and fitted afresh each time their number doubles, so that a
        small or lopsided first batch does no lasting harm. It sets the `mask`, and the coding of
        the `covariates`.
        """
        streaming.partial_fit(self, X, mask, covariates)
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> Any:
        """Fit, and give `labels_` in the kind of array that `X` is."""
        labels = self.fit(X, y, **fit_arguments).labels_
        return labels.numpy() if self._gave_numpy else labels

    @property
    def fit_transform(self) -> Any:
        """`fit_transform(X)`: fit, then `transform`."""
        transform = self.transform

        def fit_transform(X: Any, y: Any = None, **fit_arguments: Any) -> Any:
            self.fit(X, y, **fit_arguments)
            return transform(X, **arguments.given(covariates=fit_arguments.get("covariates")))

        return fit_transform

    def _method(self) -> Method:
        raise NotImplementedError

    def _settings(self) -> Settings:
        """The checked arguments."""
        arguments.choice("missing", self.missing, ("error", "impute"))
        arguments.choice("warm_start", self.warm_start, (False, True))
        if type(self.verbose) is not int:  # As in scikit-learn, any level turns it on.
            arguments.choice("verbose", self.verbose, ("auto", False, True))
        if isinstance(self.init, str) or self.init is None:
            arguments.choice("init", self.init, ("auto", "kmeans", "graph", "scan"))
        clusters = arguments.clusters(self.n_clusters)
        settings = Settings(
            clusters=clusters or (1,),
            automatic=not clusters,
            generator=make_generator(self.random_state),
            shrinkage=arguments.optional(arguments.number, "shrinkage", self.shrinkage, 1),
            init=self.init if isinstance(self.init, str) else "auto",
            n_init=arguments.optional(arguments.whole, "n_init", self.n_init),
            max_iter=arguments.optional(arguments.whole, "max_iter", self.max_iter),
            tol=arguments.optional(arguments.number, "tol", self.tol),
        )
        if len(clusters) != 1 and not isinstance(self.init, str):
            raise ValueError(
                'Starting labels as init need a single n_clusters, not a range or "auto".'
            )
        return settings

    # The rule

    def forward(self, X: Any, covariates: Any = None) -> Any:
        """(n, K) log responsibilities, differentiable in `X`."""
        return evaluate(
            self, X, covariates, outputs.logits, lambda v: v.log_softmax(1), patient=False
        )

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """(n, K) responsibilities."""
        return evaluate(self, X, covariates, outputs.logits, lambda v: v.softmax(1))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """(n,) the likeliest cluster of each sample."""
        with torch.no_grad():
            return evaluate(self, X, covariates, outputs.logits, outputs.labels)

    @property
    def transform(self) -> Callable[..., Any]:
        """`transform(X)`: (n, K - 1) canonical discriminant coordinates, differentiable in `X`.

        They have unit variance within the clusters, and the most separating comes first.
        """
        if not self._has_rule():
            raise AttributeError('With covariance="separate", there is no transform.')
        return self._transform

    def _transform(self, X: Any, covariates: Any = None) -> Any:
        values = evaluate(
            self, X, covariates, lambda m: outputs.coordinates(m, self._axes), outputs.unchanged
        )
        return scikit_learn.as_output(self, values, X)

    def _has_rule(self) -> bool:
        return "coef_" in self._buffers or not self.__sklearn_is_fitted__()

    # The density

    def score_samples(self, X: Any, covariates: Any = None) -> Any:
        """(n,) log densities, differentiable in `X`."""
        return evaluate(self, X, covariates, outputs.log_density, outputs.unchanged)

    def score(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, covariates: Any = None
    ) -> float:
        """The mean log density."""
        return weighted_mean(log_densities(self, X, covariates), sample_weight)

    def bic(self, X: Any, covariates: Any = None) -> float:
        """Minus twice the log-likelihood, plus log n for each parameter. Lower is better."""
        values = log_densities(self, X, covariates)
        effects = 0 if self.covariate_effects_ is None else self.covariate_effects_.count_nonzero()
        return float(-2 * values.sum()) + math.log(len(values)) * (
            self._parameter_count() + int(effects)
        )

    def sample(self, n: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw `n` samples from the density, with the cluster of each."""
        grid, factors = self._fitted().grid, state.factors(self._buffers)
        means = grid.padded(self.means_.flatten(1)).unflatten(1, grid.modes)
        cells, labels = draw(self.weights_, means, factors, n, generator)
        return grid.entries(cells.flatten(1)), labels

    def distribution(self) -> MixtureSameFamily:
        """The density, as a mixture of `TensorNormal`."""
        return mixture_distribution(self.weights_, self.means_, self.covariances_)

    def mixture(self) -> TensorNormalMixture:
        """A copy of the density, as a module."""
        covariances = [factor.clone() for factor in self.covariances_]
        if not self._has_rule():
            raise ValueError(
                'With covariance="separate", the clusters share no covariance, as those of a '
                "TensorNormalMixture do. Use distribution() or to_trainable()."
            )
        return TensorNormalMixture(self.weights_.clone(), self.means_.clone(), covariances)

    def to_trainable(self) -> TrainableMixture:
        """A copy of the mixture as `nn.Parameter`s, whose `forward` starts as the fitted rule."""
        return TrainableMixture(self._fitted(), self._covariate_coding)

    def _entry_count(self) -> int:
        return self.center_.numel() if self.mask_ is None else int(self.mask_.sum())

    def _parameter_count(self) -> int:
        raise NotImplementedError

    # What was fitted

    @property
    def covariances_(self) -> tuple[Tensor, ...]:
        """One matrix for each mode; their Kronecker product is the covariance."""
        if self._fitted().grid.folded:
            raise unformed(len(self.center_))
        return state.square(state.factors(self._buffers))

    @property
    def variances_(self) -> Tensor:
        """The variance of each entry within the clusters: the diagonal of the covariance."""
        grid = self._fitted().grid
        return grid.entries(outer(list(map(variances_of, state.factors(self._buffers)))))

    @property
    def mask_(self) -> Tensor | None:
        """The entries that have a say, if not all do."""
        self._require_fit()
        return self._fit_mask > 0 if "_fit_mask" in self._buffers else None

    @property
    def covariate_names_(self) -> list[str]:
        """A name for each row of `covariate_effects_`, such as "age" or "site=B"."""
        return coded_names(self._covariate_coding or [])

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The columns of the frame that was fitted."""
        if self._feature_names is None:
            raise AttributeError(
                "Only a model fitted to a frame with named columns has feature_names_in_."
            )
        return np.array(self._feature_names, object)

    @property
    def support_(self) -> Tensor:
        """The entries that the rule uses."""
        return self.coef_.ne(0).any(0)

    @property
    def n_features_in_(self) -> int:
        """The size of the first mode, which scikit-learn calls the number of features."""
        return self.center_.shape[0]

    def summary(self) -> str:
        """One line on what was chosen, and why."""
        how, *remarks = self._reason.split("; ")
        parts = [f"{self.n_clusters_} cluster{'s' * (self.n_clusters_ > 1)}, {how}"]
        if self._has_rule() and self.n_clusters_ > 1:
            used, p = int(self.support_.sum()), self._entry_count()
            parts.append(f"the rule uses {'all' if used == p else f'{used:,} of'} {p:,} entries")
        return "; ".join(parts + remarks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its plain arguments to a file for `torchdeem.load`, atomically."""
        self._require_fit()
        saving.save(self, path)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if isinstance(failed := getattr(type(self), name, None), property):
                return failed.fget(self)  # Its own error says more than torch's.
            if name == details.KEY and self.__sklearn_is_fitted__():
                return details.lend(vars(self))  # torch looks up a state dict's keys as attributes.
            if (name in _FITTED or name in _RULE) and name not in self._buffers:
                self._require_fit()
                if name == "covariate_effects_":
                    return None
                if name in _RULE:
                    raise AttributeError(f'With covariance="separate", there is no {name}.')
                raise AttributeError(f"{name} is not kept in saved models. Use predict(X).")
            return super().__getattr__(name)

    def _require_fit(self) -> None:
        if "center_" not in self._buffers:
            raise not_fitted(type(self).__name__)

    def _fitted(self, dtype: torch.dtype = torch.float32) -> state.Fitted:
        """The fitted model, in `dtype` or its own, whichever is wider."""
        self._require_fit()
        return state.from_buffers(
            self._buffers, working_dtype(self.center_.dtype, dtype, self.center_.device)
        )

    # As a torch module

    def extra_repr(self) -> str:
        fitted = f"; {self.summary()}" if self.__sklearn_is_fitted__() else ""
        return scikit_learn.changed_params(self) + fitted

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        fn = never_half(fn)
        self._place = fn(self._place)
        if "labels_" in self.__dict__:
            self.labels_ = self.labels_.to(self._place.device)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.__sklearn_is_fitted__():
            destination[prefix + details.KEY] = details.lend(vars(self))

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        with self.register_load_state_dict_pre_hook(module.load_fit):  # After the user's own.
            super()._load_from_state_dict(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        details.take_back(vars(self))
        return {name: value for name, value in super().__getstate__().items() if name != "_lent"}

    def __setstate__(self, values: dict[str, Any]) -> None:
        super().__setstate__(details.ADDED | values if "n_clusters_" in values else values)

    # As a scikit-learn estimator

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in scikit_learn.defaults(type(self))}

    def set_params(self: Self, **params: Any) -> Self:
        """Change arguments for the next fit."""
        scikit_learn.set_params(self, params)
        return self

    def set_output(self: Self, *, transform: str | None = None) -> Self:
        """Have `transform` give a "pandas" or a "polars" frame, or the "default" array."""
        if transform is not None:
            arguments.choice("transform", transform, ("default", "pandas", "polars"))
            self._sklearn_output_config = {"transform": transform}
        return self

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives."""
        return scikit_learn.names_out(self, input_features)

    def get_metadata_routing(self) -> Any:
        """Which arguments scikit-learn should pass to each method, as `set_*_request` chose."""
        return scikit_learn.requests(self)

    set_fit_request = scikit_learn.request_setter("fit")
    set_partial_fit_request = scikit_learn.request_setter("partial_fit")
    set_predict_request = scikit_learn.request_setter("predict")
    set_predict_proba_request = scikit_learn.request_setter("predict_proba")
    set_transform_request = scikit_learn.request_setter("transform")
    set_score_request = scikit_learn.request_setter("score")

    def __sklearn_is_fitted__(self) -> bool:
        return "center_" in self._buffers

    def __sklearn_tags__(self) -> Any:
        return scikit_learn.tags(self)


module.keep_fits_local(MixtureEstimator)
