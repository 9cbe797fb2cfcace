"""The class under `DEEM` and `TensorGMM`, which differ in their arguments and their method."""

import math
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from .._algebra.covariance import covariance_of
from .._data.coding import coded_names
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._errors import OrderWarning, unformed
from ..nn import TensorNormalMixture
from . import adapting, arguments, fitting, outputs, quantiles, saving, state, streaming
from .hierarchy import linkage_of
from .prediction import evaluate, weighted_mean
from .scikit_learn import ScikitLearnEstimator
from .tensor_normal import draw, mixture_distribution
from .trainable import TrainableMixture

Self = TypeVar("Self", bound="MixtureEstimator")


class MixtureEstimator(ScikitLearnEstimator):
    """A module whose buffers appear with a fit, and a scikit-learn estimator.

    A tensor gives a tensor on its device, and a NumPy array gives a NumPy array.
    """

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
        reference: Any = None,
    ) -> Self:
        """Fit to `X` of shape (n, p1, ..., pM): a tensor, array, `Dataset` or `DataLoader`.

        `y` is ignored. `sample_weight` (n,) counts as repeats of each sample. `known_labels` (n,)
        fixes the clusters of some samples, with -1 for the rest. Only the entries in the `mask`
        (p1, ..., pM) have a say. The effects of `covariates`, an (n, q) array, a data frame or a
        mapping of columns, are estimated with the clusters; every later call then needs them.
        With a `torch.distributed` process `group`, `X` is this rank's shard. `reference` (n,) is
        true for controls: the clusters are then subtypes of the others, by how they depart from
        those. If the fit fails, the model stays as it was.
        """
        given = {
            "sample_weight": sample_weight,
            "known_labels": known_labels,
            "reference": reference,
        }
        fitting.fit(self, X, Ranks(group), mask=mask, covariates=covariates, **given)
        return self

    def partial_fit(
        self: Self,
        X: Any,
        y: Any = None,
        *,
        mask: Any = None,
        covariates: Any = None,
        reference: Any = None,
        group: Any = None,
    ) -> Self:
        """Take one step of online EM on a batch. `labels_` then describes that batch.

        A stream's first rows are kept and fitted afresh each time their number doubles, so that a
        small or lopsided first batch does no lasting harm. It sets the `mask`, and the coding of
        the `covariates`, whose effects are straight unless `fit` came first and found curves. With
        a `torch.distributed` process `group`, `X` is this rank's share of the batch.
        """
        if reference is not None or "reference_mean_" in self._buffers:
            raise ValueError(
                "partial_fit cannot take a reference, or go on from a fit that had one: subtypes "
                "are sought in all samples at once. Use fit, which also reads a Dataset in chunks."
            )
        streaming.partial_fit(self, X, mask, covariates, Ranks(group))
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

    def adapted(self: Self, X: Any, *, covariates: Any, reference: Any = None) -> Self:
        """Return a copy that also knows the new levels in `covariates`, such as another site.

        Only the effects of those levels are estimated. The rule, and so every prediction at a level
        that the fit saw, stays as it is.

        Args:
            X: New samples, among which are those of the new levels.
            covariates: Their covariates, with the columns of the fit.
            reference: (n,) true for controls, if the model was fitted with some. A new level's
                effect is then what brings its controls to the fit's. Without controls it comes
                from all rows of that level, which must hold more than one of the clusters.

        Returns:
            The adapted model. This one does not change.

        Example:
            >>> site = np.repeat(["A", "B", "C"], 40)
            >>> X = torch.randn(120, 4, 5) + 6 * (torch.arange(120) % 2)[:, None, None]
            >>> X[80:] += 9
            >>> model = DEEM(2).fit(X[:80], covariates={"site": site[:80]})
            >>> model.adapted(X[80:], covariates={"site": site[80:]}).covariate_names_
            ['site=B', 'site=C']
        """
        return adapting.adapted(self, X, covariates, reference)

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

    def severity(self, X: Any, covariates: Any = None) -> Any:
        """(n,) 0 at the controls' mean, and 1 at that of the sample's subtype. Differentiable."""
        if (origin := self.reference_mean_) is None:
            raise ValueError("Severity is measured from controls. Fit with reference= first.")
        origin = self._fitted().grid.padded(origin.flatten())
        prepare = partial(outputs.severity, origin=origin)
        return evaluate(self, X, covariates, prepare, outputs.unchanged)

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
        return self._as_output(values, X)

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
        weight = by_row_id(sample_weight, X, "sample_weight")
        return weighted_mean(self._log_densities(X, covariates, weight is not None), weight)

    def outlier_scores(self, X: Any, covariates: Any = None) -> Any:
        """(n,) from 0 to 1: the share of ordinary samples that lie nearer to their cluster's mean.

        New samples of the fit's kind are about uniform. The fit's own samples score lower.
        """
        if (knots := self._distance_quantiles) is None:
            raise ValueError(
                "This model was fitted by a torchdeem that kept no record of how far ordinary "
                "samples lie. Fit it again; with warm_start=True the clusters keep their numbers."
            )

        def scores(found: Tensor) -> Tensor:
            return quantiles.levels(knots, found[:, 1])

        with torch.no_grad():
            return evaluate(self, X, covariates, outputs.label_and_distance, scores)

    def bic(self, X: Any, covariates: Any = None) -> float:
        """Minus twice the log-likelihood, plus log n for each parameter. Lower is better."""
        values, regression = self._log_densities(X, covariates), self._fitted().regression
        effects = 0 if regression is None else regression.effects.count_nonzero()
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

    def _log_densities(self, X: Any, covariates: Any, ordered: bool = False) -> Tensor:
        """(n,) on the host in float64, to be summed. Their order matters only if `ordered`."""
        with torch.no_grad(), warnings.catch_warnings():
            if not ordered:
                warnings.simplefilter("ignore", OrderWarning)
            values = self.score_samples(X, **arguments.given(covariates=covariates))
        values = values.reshape(-1)
        if not len(values):
            raise ValueError("X is empty, so it has no score. Pass at least one sample.")
        return torch.as_tensor(values, device="cpu").double()

    def _entry_count(self) -> int:
        return self.center_.numel() if self.mask_ is None else int(self.mask_.sum())

    def _parameter_count(self) -> int:
        raise NotImplementedError

    # What was fitted

    def hierarchy(self) -> np.ndarray:
        """The clusters merged two by two, as a SciPy linkage matrix of shape (K - 1, 4).

        It is Ward's method on the means, in standard deviations within the clusters.
        """
        return linkage_of(self._fitted().model.mixture)

    @property
    def cluster_centers_(self) -> Tensor:
        """`means_`, under the name that k-means gives them."""
        return self.means_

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
        return grid.entries(covariance_of(state.factors(self._buffers)).variances())

    @property
    def covariate_names_(self) -> list[str]:
        """A name for each row of `covariate_effects_`, such as "age" or "site=B"."""
        return coded_names(self._covariate_coding or [])

    @property
    def covariate_curves_(self) -> dict[str, dict[str, Tensor]]:
        """The covariates whose effect is curved, by name.

        Each has its "knots" (k,), and the "effects" (k, p1, ..., pM) that its curve adds there to
        the straight line of `covariate_effects_`. The curve is the natural spline through them.
        """
        names = self.covariate_names_
        return {names[column]: table for column, table in state.curve_tables(self._buffers).items()}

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

    def summary(self) -> str:
        """One line on what was chosen, and why."""
        how, *remarks = self._reason.split("; ")
        parts = [f"{self.n_clusters_} cluster{'s' * (self.n_clusters_ > 1)}, {how}"]
        if self._has_rule() and self.n_clusters_ > 1:
            used, p = int(self.support_.sum()), self._entry_count()
            parts.append(f"the rule uses {'all' if used == p else f'{used:,} of'} {p:,} entries")
        if others := len(vars(self).get("alternatives_", ())):
            some = "another grouping stands" if others == 1 else f"{others} other groupings stand"
            remarks.append(f"{some} out too, in alternatives_")
        return "; ".join(parts + remarks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its plain arguments to a file for `torchdeem.load`, atomically."""
        self._require_fit()
        saving.save(self, path)

    def extra_repr(self) -> str:
        fitted = f"; {self.summary()}" if self.__sklearn_is_fitted__() else ""
        return self._changed_params() + fitted
