"""scikit-learn's estimator protocol, without needing scikit-learn."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .base import MixtureEstimator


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
