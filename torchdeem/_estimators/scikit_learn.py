"""scikit-learn's estimator protocol, without needing scikit-learn."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from .base import MixtureEstimator

_METADATA = {
    "fit": ("sample_weight", "known_labels", "mask", "covariates"),
    "partial_fit": ("mask", "covariates"),
    "score": ("sample_weight", "covariates"),
    **dict.fromkeys(("predict", "predict_proba", "transform"), ("covariates",)),
}


def defaults(kind: type) -> dict[str, Any]:
    """The constructor's arguments, which are attributes of the same names."""
    return {name: each.default for name, each in inspect.signature(kind).parameters.items()}


def set_params(estimator: MixtureEstimator, params: dict[str, Any]) -> None:
    names = defaults(type(estimator))
    if unknown := [name for name in params if name not in names]:
        raise ValueError(
            f"{type(estimator).__name__} has no argument {unknown[0]!r}. It takes "
            f"{', '.join(names)}."
        )
    for name, value in params.items():
        setattr(estimator, name, value)


def changed_params(estimator: MixtureEstimator) -> str:
    shown = []
    for name, default in defaults(type(estimator)).items():
        value = getattr(estimator, name)
        if name == "n_clusters" or type(value) is not type(default) or value != default:
            sized = hasattr(value, "__len__") and getattr(value, "ndim", None) != 0
            long = sized and not isinstance(value, range) and len(value) > 12
            shown.append(f"{name}=<{len(value)} values>" if long else f"{name}={value!r}")
    return ", ".join(shown)


def tags(estimator: MixtureEstimator) -> Any:
    from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

    transforms = TransformerTags(preserves_dtype=["float64", "float32"])
    return Tags(
        estimator_type="clusterer",
        target_tags=TargetTags(required=False),
        transformer_tags=transforms if hasattr(estimator, "transform") else None,
        input_tags=InputTags(three_d_array=True, allow_nan=estimator.missing == "impute"),
    )


def names_out(estimator: MixtureEstimator, given: Any) -> np.ndarray:
    count, names = estimator.n_features_in_, estimator._feature_names
    if given is not None and names is not None and list(given) != names:
        raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
    if given is not None and len(given) != count:
        raise ValueError(f"input_features should have length equal to {count}, not {len(given)}.")
    prefix = type(estimator).__name__.lower()
    return np.array([f"{prefix}{axis}" for axis in range(estimator.n_clusters_ - 1)], object)


def as_output(estimator: MixtureEstimator, values: Any, X: Any) -> Any:
    """`values` as `set_output` asked. scikit-learn's global choice leaves tensors alone."""
    kind = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    if kind is None and not isinstance(values, Tensor) and "sklearn" in sys.modules:
        kind = sys.modules["sklearn"].get_config().get("transform_output")
    if kind in (None, "default"):
        return values
    values = values.numpy(force=True) if isinstance(values, Tensor) else values
    library, names = import_module(kind), estimator.get_feature_names_out().tolist()
    if kind == "polars":
        return library.DataFrame(values, schema=names, orient="row")
    index = X.index if isinstance(X, library.DataFrame | library.Series) else None
    return library.DataFrame(values, index, names)


def requests(estimator: MixtureEstimator) -> Any:
    from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

    if hasattr(estimator, "_metadata_request"):  # `clone` carries it over under this name.
        return get_routing_for_object(estimator._metadata_request)
    found = MetadataRequest(owner=type(estimator).__name__)
    for method, names in _METADATA.items():
        for name in names:
            getattr(found, method).add_request(param=name, alias=None)
    # A search then scores with the weights that it fits with, as it does without routing.
    found.score.add_request(param="sample_weight", alias=True)
    return found


def request_setter(method: str) -> Callable[..., Any]:
    def set_request(estimator: MixtureEstimator, **wanted: bool | str | None) -> Any:
        """Say of each argument whether to route it here: True, False, or its other name."""
        from sklearn import get_config
        from sklearn.utils.metadata_routing import UNCHANGED

        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                f"set_{method}_request needs sklearn.set_config(enable_metadata_routing=True)."
            )
        if unknown := wanted.keys() - _METADATA[method]:
            raise TypeError(f"{method} takes {_METADATA[method]}, and not {sorted(unknown)}.")
        found = requests(estimator)
        for name, alias in wanted.items():
            if alias is not UNCHANGED:
                getattr(found, method).add_request(param=name, alias=alias)
        estimator._metadata_request = found
        return estimator

    return set_request
