"""A fitted model as plain tensors: the buffers of a module, and the content of its state dict."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._records import Mixture, Model, Rule

FORMAT_VERSION = 1
DETAILS_KEY = "details"  # the Python values, as UTF-8 JSON in a uint8 tensor
DETAILS = (
    "n_clusters_",
    "penalty_",
    "shrinkage_",
    "n_iter_",
    "converged_",
    "candidates_",
    "n_samples_seen_",
    "_reason",
)


def covariance_names(order: int) -> list[str]:
    return [f"_covariance_{mode}" for mode in range(order)]


def to_buffers(model: Model, axes: Tensor | None) -> dict[str, Tensor]:
    """Ordinary tensors, even of a model that was made in inference mode."""
    mixture, dims = model.mixture, model.mixture.dims
    buffers = {
        "center_": model.center.view(dims),
        "weights_": mixture.weights[0],
        "means_": (mixture.means[0] + model.center).unflatten(1, dims),
        **dict(zip(covariance_names(len(dims)), (f[0] for f in mixture.factors), strict=True)),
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
    factors = tuple(buffers[name].to(dtype)[None] for name in covariance_names(center.ndim))
    return Model(center.flatten(), Mixture(weights[None], means.flatten(1)[None], factors), rule)


def encode(details: Mapping[str, Any]) -> Tensor:
    text = json.dumps({"version": FORMAT_VERSION, **details})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, from a newer torchdeem; this one reads up to "
            f"version {FORMAT_VERSION}, so upgrade torchdeem"
        )


def decode(state: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The buffers and Python values in a state dict, or a `ValueError` that says what is amiss."""
    try:
        details = json.loads(bytes(state[DETAILS_KEY].cpu().byte().tolist()))
        check_version(details["version"])
        dims, k = tuple(state["center_"].shape), details["n_clusters_"]
        shared = state["_covariance_0"].ndim == 2
        shapes = {"center_": dims, "weights_": (k,), "means_": (k, *dims)}
        for name, size in zip(covariance_names(len(dims)), dims, strict=True):
            shapes[name] = (size, size) if shared else (k, size, size)
        if shared:
            shapes |= {"coef_": (k, *dims), "intercept_": (k,), "_axes": (k - 1, k)}
        for name, shape in shapes.items():
            if tuple(state[name].shape) != shape:
                raise ValueError(f"{name} has shape {tuple(state[name].shape)}, not {shape}")
            if not (state[name].is_floating_point() and state[name].isfinite().all()):
                raise ValueError(f"{name} does not hold finite floating-point numbers")
        return {name: state[name] for name in shapes}, {name: details[name] for name in DETAILS}
    except KeyError as error:
        raise ValueError(f"it lacks {error}") from error
    except (AttributeError, TypeError) as error:
        raise ValueError("some of its entries are of the wrong type") from error
