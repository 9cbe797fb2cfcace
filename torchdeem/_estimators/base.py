"""The class under `DEEM` and `TensorGMM`, which differ in their arguments and their method."""

import math
import os
import warnings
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
from . import adapting, arguments, fitting, maps, outputs, quantiles, saving, state, streaming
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
        """Find the clusters. If the fit fails, the model stays as it was.

        Args:
            X: (n, p1, ..., pM) samples: a tensor, an array, a frame, a sparse matrix, a list of
                samples, a `Dataset` or a `DataLoader`.
            y: Ignored.
            sample_weight: (n,) weights, which count as repeats of each sample.
            known_labels: (n,) the clusters of some samples, with -1 for the rest.
            mask: (p1, ..., pM) true for the entries that have a say.
            covariates: An (n, q) array, a data frame or a mapping of columns. Their effects are
                estimated with the clusters, and every later call needs them too.
            group: A `torch.distributed` process group, of which `X` is this rank's shard.
            reference: (n,) true for controls. The clusters are then subtypes of the other samples,
                by how they depart from those.

        Returns:
            This model.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.labels_.shape, model.means_.shape
            (torch.Size([225]), torch.Size([3, 10, 10, 4]))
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
        small or lopsided first batch does no lasting harm. That batch settles the `mask`, the
        coding of the `covariates` and any map of `features`.

        Args:
            X: (n, p1, ..., pM) a batch of samples.
            y: Ignored.
            mask: As for `fit`.
            covariates: As for `fit`. Their effects are straight, unless `fit` came first and found
                curves.
            reference: Refused, since subtypes are sought in all samples at once.
            group: A `torch.distributed` process group, of which `X` is this rank's share.

        Returns:
            This model.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0)
            >>> for batch in X.split(75):
            ...     model = model.partial_fit(batch)
            >>> model.n_samples_seen_
            225.0
        """
        if reference is not None or "reference_mean_" in self._buffers:
            raise ValueError(
                "partial_fit cannot take a reference, or go on from a fit that had one: subtypes "
                "are sought in all samples at once. Use fit, which also reads a Dataset in chunks."
            )
        streaming.partial_fit(self, X, mask, covariates, Ranks(group))
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_arguments: Any) -> Any:
        """Fit, and give the clusters of the samples.

        Args:
            X: As for `fit`.
            y: Ignored.
            **fit_arguments: Those of `fit`.

        Returns:
            `labels_`, in the kind of array that `X` is.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> DEEM(3, random_state=0).fit_predict(X.numpy()).shape
            (225,)
        """
        labels = self.fit(X, y, **fit_arguments).labels_
        return labels.numpy() if self._gave_numpy else labels

    def fit_transform(self, X: Any, y: Any = None, **fit_arguments: Any) -> Any:
        """Fit, then `transform` the same samples.

        Args:
            X: As for `fit`.
            y: Ignored.
            **fit_arguments: Those of `fit`.

        Returns:
            (n, K - 1) discriminant coordinates.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> DEEM(3, random_state=0).fit_transform(X).shape
            torch.Size([225, 2])
        """
        self.fit(X, y, **fit_arguments)
        return self.transform(X, **arguments.given(covariates=fit_arguments.get("covariates")))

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
        """Apply the rule, as a layer of a network.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n, K) log responsibilities, differentiable in `X`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model(X.view(5, 45, 10, 10, 4)).shape
            torch.Size([5, 45, 3])
        """
        return evaluate(
            self, X, covariates, outputs.logits, lambda v: v.log_softmax(1), patient=False
        )

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """Give the probability of each cluster, by the rule.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n, K) responsibilities.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.predict_proba(X[:2]).shape
            torch.Size([2, 3])
        """
        return evaluate(self, X, covariates, outputs.logits, lambda v: v.softmax(1))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """Give the likeliest cluster of each sample.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n,) labels.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> torch.equal(model.predict(X), model.labels_)
            True
        """
        with torch.no_grad():
            return evaluate(self, X, covariates, outputs.logits, outputs.labels)

    def severity(self, X: Any, covariates: Any = None) -> Any:
        """Say how far each sample lies along its subtype, after a fit with `reference`.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n,) 0 at the controls' mean, and 1 at that of the subtype. It is differentiable.

        Examples:
            >>> data = datasets.simulate("M3", separation=4, random_state=0)
            >>> model = DEEM(2, random_state=0).fit(data.X, reference=data.y == 0)
            >>> round(float(model.severity(data.X[data.y > 0]).mean()))
            1
        """
        if (origin := self.reference_mean_) is None:
            raise ValueError("Severity is measured from controls. Fit with reference= first.")
        origin = self._fitted().grid.padded(origin.flatten())
        prepare = partial(outputs.severity, origin=origin)
        return evaluate(self, X, covariates, prepare, outputs.unchanged)

    def transform(self, X: Any, covariates: Any = None) -> Any:
        """Give canonical discriminant coordinates, in which to plot or search the samples.

        They have unit variance within the clusters, and the most separating comes first. Those
        beyond the rule's rank are zero. With `covariance="separate"` there is no such method.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n, K - 1) coordinates, differentiable in `X`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.transform(X).shape
            torch.Size([225, 2])
        """
        values = evaluate(
            self, X, covariates, lambda m: outputs.coordinates(m, self._axes), outputs.unchanged
        )
        return self._as_output(values, X)

    def _has_rule(self) -> bool:
        return "coef_" in self._buffers or not self.__sklearn_is_fitted__()

    # The density

    def score_samples(self, X: Any, covariates: Any = None) -> Any:
        """Evaluate the density of the mixture.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n,) log densities, differentiable in `X`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> bool(model.score_samples(X[:1]) > model.score_samples(X[:1] + 5))
            True
        """
        return evaluate(self, X, covariates, outputs.log_density, outputs.unchanged)

    def score(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, covariates: Any = None
    ) -> float:
        """Average the log density, which on held-out samples compares models.

        Args:
            X: (n, p1, ..., pM) samples.
            y: Ignored.
            sample_weight: (n,) weights for the mean.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            The mean of `score_samples`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.score(X) > model.score(2 * X)
            True
        """
        weight = by_row_id(sample_weight, X, "sample_weight")
        return weighted_mean(self._log_densities(X, covariates, weight is not None), weight)

    def outlier_scores(self, X: Any, covariates: Any = None) -> Any:
        """Say what share of ordinary samples lie nearer to their cluster's mean than each does.

        New samples of the fit's kind score about uniformly. The fit's own samples score lower.

        Args:
            X: (n, p1, ..., pM) samples, of any kind that `fit` takes. A tensor or an array may have
                more leading dimensions, which the result then has too.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            (n,) scores from 0 to 1.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> bool(model.outlier_scores(3 * X[:1]) > 0.99)
            True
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
        """Compute the Bayesian information criterion, as the paper does.

        `DEEM` counts the nonzero coefficients, with cluster 0 as the reference. `TensorGMM` counts
        all free parameters.

        Args:
            X: (n, p1, ..., pM) samples.
            covariates: Those of `X`, exactly if the fit had some.

        Returns:
            Minus twice the log-likelihood, plus log n for each parameter. Lower is better.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.bic(X) < DEEM(1).fit(X).bic(X)
            True
        """
        values, regression = self._log_densities(X, covariates), self._fitted().regression
        effects = 0 if regression is None else regression.effects.count_nonzero()
        return float(-2 * values.sum()) + math.log(len(values)) * (
            self._parameter_count() + int(effects)
        )

    def sample(self, n: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw from the density.

        Args:
            n: How many samples to draw.
            generator: Where the random numbers come from; by default torch's global generator.

        Returns:
            The (n, p1, ..., pM) samples, and the (n,) cluster of each.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> draws, clusters = model.sample(5)
            >>> draws.shape
            torch.Size([5, 10, 10, 4])
        """
        grid, factors = self._fitted().grid, state.factors(self._buffers)
        means = grid.padded(self.means_.flatten(1)).unflatten(1, grid.modes)
        cells, labels = draw(self.weights_, means, factors, n, generator)
        return grid.entries(cells.flatten(1)), labels

    def distribution(self) -> MixtureSameFamily:
        """Give the density as a torch distribution.

        Returns:
            A `MixtureSameFamily` of `TensorNormal`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.distribution().event_shape
            torch.Size([10, 10, 4])
        """
        return mixture_distribution(self.weights_, self.means_, self.covariances_)

    def mixture(self) -> TensorNormalMixture:
        """Copy the density into a module, for the steps of `torchdeem.nn`.

        Returns:
            The weights, means and covariances, without the rule.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.mixture()
            TensorNormalMixture(n_clusters=3, event_shape=(10, 10, 4))
        """
        covariances = [factor.clone() for factor in self.covariances_]
        if not self._has_rule():
            raise ValueError(
                'With covariance="separate", the clusters share no covariance, as those of a '
                "TensorNormalMixture do. Use distribution() or to_trainable()."
            )
        return TensorNormalMixture(self.weights_.clone(), self.means_.clone(), covariances)

    def to_trainable(self) -> TrainableMixture:
        """Copy the mixture into parameters, for gradient descent.

        Returns:
            A module with `forward`, `score_samples` and `distribution()`. Any values of its
                parameters give a valid mixture, and its `forward` starts as the fitted rule.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> trainable = model.to_trainable()
            >>> trainable.score_samples(X).mean().backward()
            >>> trainable.mean_moves.grad.shape
            torch.Size([3, 400])
        """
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
        """Merge the clusters two by two, by Ward's method on their whitened means.

        Returns:
            A (K - 1, 4) linkage matrix, for `scipy.cluster.hierarchy`.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.hierarchy().shape
            (2, 4)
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
        """Say what was chosen, and how it was found.

        Returns:
            One line, which `repr` shows too.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.summary().split(",")[0]
            '3 clusters'
        """
        how, *remarks = self._reason.split("; ")
        parts = [f"{self.n_clusters_} cluster{'s' * (self.n_clusters_ > 1)}, {how}"]
        if self._has_rule() and self.n_clusters_ > 1:
            used, p = int(self.support_.sum()), self._entry_count()
            parts.append(f"the rule uses {'all' if used == p else f'{used:,} of'} {p:,} entries")
        if self._features is not None:
            parts.append(f"the entries are {maps.meaning(self._features)}")
        if others := len(vars(self).get("alternatives_", ())):
            some = "another grouping stands" if others == 1 else f"{others} other groupings stand"
            remarks.append(f"{some} out too, in alternatives_")
        return "; ".join(parts + remarks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its plain arguments to a file, atomically.

        Args:
            path: The file, which `torchdeem.load` reads.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> model.save("model.pt")
        """
        self._require_fit()
        saving.save(self, path)

    def extra_repr(self) -> str:
        fitted = f"; {self.summary()}" if self.__sklearn_is_fitted__() else ""
        return self._changed_params() + fitted
