"""scikit-learn's tags, output frames and metadata routing, without needing scikit-learn."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from . import arguments
from .estimator import Estimator

Self = TypeVar("Self", bound="ScikitLearnEstimator")

_METADATA = {
    "fit": ("sample_weight", "known_labels", "mask", "covariates"),
    "partial_fit": ("mask", "covariates"),
    "score": ("sample_weight", "covariates"),
    **dict.fromkeys(("predict", "predict_proba", "transform"), ("covariates",)),
}


def _request_setter(method: str) -> Callable[..., Any]:
    def set_request(estimator: "ScikitLearnEstimator", **wanted: bool | str | None) -> Any:
        """Say of each argument whether to route it here: True, False, or its other name."""
        from sklearn import get_config
        from sklearn.utils.metadata_routing import UNCHANGED

        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                f"set_{method}_request needs sklearn.set_config(enable_metadata_routing=True)."
            )
        if unknown := wanted.keys() - _METADATA[method]:
            raise TypeError(f"{method} takes {_METADATA[method]}, and not {sorted(unknown)}.")
        found = estimator.get_metadata_routing()
        for name, alias in wanted.items():
            if alias is not UNCHANGED:
                getattr(found, method).add_request(param=name, alias=alias)
        estimator._metadata_request = found
        return estimator

    return set_request


class ScikitLearnEstimator(Estimator):
    """What `Pipeline`, `GridSearchCV` and `clone` ask of an estimator beyond its arguments."""

    set_fit_request = _request_setter("fit")
    set_partial_fit_request = _request_setter("partial_fit")
    set_predict_request = _request_setter("predict")
    set_predict_proba_request = _request_setter("predict_proba")
    set_transform_request = _request_setter("transform")
    set_score_request = _request_setter("score")

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn which arguments to pass to each method.

        `set_fit_request`, `set_predict_request` and their kin choose them.

        Returns:
            A `sklearn.utils.metadata_routing.MetadataRequest`.

        Examples:
            >>> DEEM().get_metadata_routing().score.requests["sample_weight"]
            True
        """
        from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

        if hasattr(self, "_metadata_request"):  # `clone` carries it over under this name.
            return get_routing_for_object(self._metadata_request)
        found = MetadataRequest(owner=type(self).__name__)
        for method, names in _METADATA.items():
            for name in names:
                getattr(found, method).add_request(param=name, alias=None)
        # A search then scores with the weights that it fits with, as it does without routing.
        found.score.add_request(param="sample_weight", alias=True)
        return found

    def set_output(self: Self, *, transform: str | None = None) -> Self:
        """Choose what `transform` gives.

        Args:
            transform: `"pandas"` or `"polars"` for a frame, or `"default"` for an array.

        Returns:
            This model.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> list(model.set_output(transform="pandas").transform(X))
            ['deem0', 'deem1']
        """
        if transform is not None:
            arguments.choice("transform", transform, ("default", "pandas", "polars"))
            self._sklearn_output_config = {"transform": transform}
        return self

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Args:
            input_features: The names of the fit's columns, which are only checked.

        Returns:
            (K - 1,) names.

        Examples:
            >>> X = datasets.simulate("M3", random_state=0).X
            >>> model = DEEM(3, random_state=0).fit(X)
            >>> list(model.get_feature_names_out())
            ['deem0', 'deem1']
        """
        count, names = self.n_features_in_, self._feature_names
        if input_features is not None and names is not None and list(input_features) != names:
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        if input_features is not None and len(input_features) != count:
            raise ValueError(
                f"input_features should have length equal to {count}, not {len(input_features)}."
            )
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{axis}" for axis in range(self.n_clusters_ - 1)], object)

    def _as_output(self, values: Any, X: Any) -> Any:
        """`values` as `set_output` asked. scikit-learn's global choice leaves tensors alone."""
        kind = getattr(self, "_sklearn_output_config", {}).get("transform")
        if kind is None and not isinstance(values, Tensor) and "sklearn" in sys.modules:
            kind = sys.modules["sklearn"].get_config().get("transform_output")
        if kind in (None, "default"):
            return values
        values = values.numpy(force=True) if isinstance(values, Tensor) else values
        library, names = import_module(kind), self.get_feature_names_out().tolist()
        if kind == "polars":
            return library.DataFrame(values, schema=names, orient="row")
        index = X.index if isinstance(X, library.DataFrame | library.Series) else None
        return library.DataFrame(values, index, names)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        transforms = TransformerTags(preserves_dtype=["float64", "float32"])
        return Tags(
            estimator_type="clusterer",
            target_tags=TargetTags(required=False),
            transformer_tags=transforms if hasattr(self, "transform") else None,
            input_tags=InputTags(
                three_d_array=True, sparse=True, allow_nan=self.missing == "impute"
            ),
        )
