"""A fitted model as plain tensors: the buffers of a module, and the content of its state dict."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._data.arrays import MAX_MODES
from .._kronecker import Dims
from .._records import Mixture, Model, Rule
from . import details

_FACTORS = tuple(f"_covariance_{mode}" for mode in range(MAX_MODES))
BUFFERS = (
    *("center_", "weights_", "means_", *_FACTORS),
    *("coef_", "intercept_", "_axes"),  # unless each cluster has its own covariance
    "_fit_mask",  # 1 inside and 0 outside, so that every buffer can be averaged
    *("covariate_effects_", "_covariate_center", "_covariate_covariance"),
)


def factors(buffers: Mapping[str, Any]) -> tuple[Tensor, ...]:
    """One for each mode, or several for a long vector, which is folded into a grid."""
    return tuple(buffers[name] for name in _FACTORS if name in buffers)


def to_buffers(model: Model, axes: Tensor | None) -> dict[str, Tensor]:
    """Ordinary tensors, even of a model that was made in inference mode."""
    mixture, dims = model.mixture, model.mixture.dims
    buffers = {
        "center_": model.center.view(dims),
        "weights_": mixture.weights[0],
        "means_": (mixture.means[0] + model.center).unflatten(1, dims),
        **dict(zip(_FACTORS, (f[0] for f in mixture.factors), strict=False)),
    }
    if model.rule is not None and axes is not None:
        buffers["coef_"] = model.rule.coef[0].unflatten(1, dims)
        buffers["intercept_"], buffers["_axes"] = model.rule.intercept[0], axes
    return {name: ordinary(tensor) for name, tensor in buffers.items()}


def ordinary(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


def to_model(buffers: Mapping[str, Any], dtype: torch.dtype) -> Model:
    center, rule = buffers["center_"].to(dtype), None
    if "coef_" in buffers:
        coef, intercept = buffers["coef_"].to(dtype), buffers["intercept_"].to(dtype)
        rule = Rule(coef.flatten(1)[None], intercept[None])
    weights, means = buffers["weights_"].to(dtype), buffers["means_"].to(dtype) - center
    modes = tuple(factor.to(dtype)[None] for factor in factors(buffers))
    return Model(center.flatten(), Mixture(weights[None], means.flatten(1)[None], modes), rule)


def decode(state: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The buffers and Python values in a state dict, or a `ValueError` that says what is amiss."""
    try:
        values = details.decode(state[details.KEY])
        shapes = _shapes(state, values)
        for name, shape in shapes.items():
            if tuple(state[name].shape) != shape:
                raise ValueError(f"{name} has shape {tuple(state[name].shape)}, not {shape}")
            if not (state[name].is_floating_point() and state[name].isfinite().all()):
                raise ValueError(f"{name} does not hold finite floating-point numbers")
        return {name: state[name] for name in shapes}, values
    except KeyError as error:
        raise ValueError(f"it lacks {error}") from error
    except (AttributeError, IndexError, TypeError) as error:
        raise ValueError("some of its entries are of the wrong type") from error


def _shapes(state: Mapping[str, Any], values: dict[str, Any]) -> dict[str, Dims]:
    """The buffers that this fit must have."""
    dims, k = tuple(state["center_"].shape), values["n_clusters_"]
    shared, modes = state[_FACTORS[0]].ndim == 2, tuple(f.shape[-1] for f in factors(state))
    folded = len(dims) == 1 < len(modes) and math.prod(modes) >= dims[0]
    shapes = {"center_": dims, "weights_": (k,), "means_": (k, *dims)}
    for name, size in zip(_FACTORS, modes if folded else dims, strict=False):
        shapes[name] = (size, size) if shared else (k, size, size)
    if shared:
        shapes |= {"coef_": (k, *dims), "intercept_": (k,), "_axes": (k - 1, k)}
    if "_fit_mask" in state:
        shapes["_fit_mask"] = dims
    if values["_covariate_coding"]:
        q = len(state["_covariate_center"])
        shapes["covariate_effects_"] = (q, *dims)
        shapes |= {"_covariate_center": (q,), "_covariate_covariance": (q, q)}
    return shapes
