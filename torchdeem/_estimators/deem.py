"""The DEEM estimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from .._algebra.random import Seed
from .._search.settings import Settings
from . import arguments
from .base import MixtureEstimator


class DEEM(MixtureEstimator):
    """Cluster tensors by a linear rule that uses as few of their entries as it can.

    The model is a tensor normal mixture, fitted by the doubly-enhanced EM algorithm of Mai, Zhang,
    Pan and Deng. `DEEM(k).fit(X)` needs no other argument. It is a `torch.nn.Module`, and follows
    scikit-learn's protocol for estimators. Results are NumPy arrays for NumPy input, and otherwise
    tensors on the input's device; they are float64 for float64 input, and otherwise float32.

    Args:
        n_clusters: K, a range or list to choose it from, or `"auto"`.
        method: `"auto"` checks the model and adapts to the data; `"paper"` is Algorithm 1.
        penalty: λ of the group lasso: `"auto"`, a number, a list to choose from, or a function of
            the iteration (from 0). Giving one skips the model check, and runs EM alone.
        shrinkage: `"auto"`, or how far (0 to 1) to pull each mode's covariance toward a multiple
            of the identity. `"auto"` is 0 for `method="paper"`.
        init: `"auto"`, one search alone (`"kmeans"`, `"graph"` or `"scan"`), or (n,) labels.
        n_init: the number of k-means starts.
        max_iter: the most iterations; `None` takes the method's default.
        tol: the change at which to stop; `None` takes the method's default, and 0 never stops.
        warm_start: whether a refit starts from the last fit, and keeps its K and its numbers.
        missing: `"error"` or `"impute"`, for NaN entries.
        random_state: a seed, which leaves the global generators untouched, or a NumPy or torch
            generator to draw one from; `None` takes torch's global one.
        device: where to fit; by default where the data is.
        dtype: `torch.float32` or `torch.float64`; by default as the data, and at least float32.
        batch_size: rows in a chunk; by default as many as keep memory bounded.
        verbose: whether to show progress; `"auto"` does so on a terminal, after 1.5 seconds.
        batch_key: the entry of dict or tuple batches that holds the samples; by default a dict's
            one floating tensor, and a tuple's first entry.
        min_cluster_size: the fewest samples of a cluster. With `"auto"` or a range, smaller ones
            join the others; with one K or a warm start, they raise an error.
        decay: the share of the old statistics that each batch of `partial_fit` keeps, for a stream
            that drifts. `None` takes ever smaller steps, for one that does not.
        smooth_covariates: `"auto"` gives a numeric covariate a natural spline where `fit` finds
            its effect to be curved; `False` keeps all effects straight.
        features: a map that each sample goes through first, in the fit and in every prediction:
            `"normalize"`, `"scattering"`, `"kernels"`, any `nn.Module`, or `"auto"`, which chooses
            among none and those three. `means_`, `coef_` and `support_` then describe the features.

    Attributes:
        labels_: (n,) equal to `predict(X)`, except where labels were known, and -1 for controls.
            It is not saved.
        alternatives_: up to three other groupings, best first, as dicts of `labels`, `n_clusters`
            and `reason`. It is not saved, and is empty where the data is larger than the sample.
        method_: what gave the answer: `"sparse EM"`, `"pieces"`, `"gap"`, `"graph"`, `"k-means"`,
            `"subtypes"`, `"paper"`, `"standard EM"`, `"given"`, `"previous fit"` or
            `"one cluster"`. It is `None` in models from before version 0.4.
        weights_: (K,) the clusters' shares.
        means_: (K, p1, ..., pM) their means.
        center_: (p1, ..., pM) the point from which the rule measures.
        coef_: (K, p1, ..., pM). Logit k is `<X - center_, coef_[k]> + intercept_[k]`. With
            `method="paper"`, `coef_[0]` is zero.
        intercept_: (K,) the rule's constants.
        reference_mean_: (p1, ..., pM) the controls' mean, or `None`.
        covariate_effects_: (q, p1, ..., pM) each coded covariate's effect for a unit, or `None`.
        n_clusters_: the K that was chosen.
        penalty_: the best candidate's λ, or 0 for a rule that no lasso made.
        shrinkage_: the best candidate's. The density may be shrunk further.
        n_iter_: the iterations of the last EM.
        converged_: whether that met its tolerance.
        n_samples_seen_: the total weight of the samples fitted.
        candidates_: a dict for each fit that was tried, with `n_clusters`, `start`, `penalty`,
            `shrinkage`, `criterion`, `value` and `chosen`. Lower is better for the criterion
            `"bic"`, and higher for all others. Where the model check ran, they also have its
            `misfit`, `skew` and `overlap`.

    Shape:
        - Input: (..., p1, ..., pM)
        - Output: (..., K) log responsibilities

    Examples:
        >>> X = datasets.simulate("M3", random_state=0).X
        >>> model = DEEM(3, random_state=0).fit(X)
        >>> model.method_
        'sparse EM'
        >>> int(model.support_.sum()) < 20  # of 400 entries
        True
    """

    # Older pickles have none of their own.
    min_cluster_size: int | None = None
    decay: float | None = None
    smooth_covariates: bool | str = "auto"

    def __init__(
        self,
        n_clusters: int | Sequence[int] | str = 2,
        *,
        method: str = "auto",
        penalty: str | float | Sequence[float] | Callable[[int], float] = "auto",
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
        min_cluster_size: int | None = None,
        decay: float | None = None,
        smooth_covariates: bool | str = "auto",
        features: str | torch.nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.n_clusters = n_clusters
        self.method = method
        self.penalty = penalty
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
        self.min_cluster_size = min_cluster_size
        self.decay = decay
        self.smooth_covariates = smooth_covariates
        self.features = features

    def __setattr__(self, name: str, value: Any) -> None:
        """Keep `features` a plain argument. The submodule is `features_`, which a fit sets."""
        if name == "features":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def _algorithm(self) -> str:
        return str(arguments.choice("method", self.method, ("auto", "paper")))

    def _settings(self) -> Settings:
        smooth = arguments.choice("smooth_covariates", self.smooth_covariates, ("auto", False))
        decay = arguments.optional(arguments.number, "decay", self.decay, 1)
        settings = replace(super()._settings(), smooth=bool(smooth), decay=decay)
        if self.min_cluster_size is not None:
            least = arguments.whole("min_cluster_size", self.min_cluster_size)
            settings = replace(settings, min_size=least)
        if arguments.is_default(self.penalty):
            return settings
        if callable(self.penalty):
            return replace(settings, schedule=arguments.checked_schedule(self.penalty))
        return replace(
            settings, penalties=arguments.several(arguments.number, "penalty", self.penalty)
        )

    def _parameter_count(self) -> int:
        """As in the paper: the nonzero coefficients, with the first cluster as the reference."""
        return int((self.coef_[1:] - self.coef_[0]).count_nonzero())
