"""How a fit gets into its module, from the search or from a state dict."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from . import state

if TYPE_CHECKING:
    from .base import MixtureEstimator


def never_half(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's `convert` of its tensors, but for a cast below float32."""

    def converted(tensor: Tensor) -> Tensor:
        moved = convert(tensor)
        return (
            tensor.to(moved.device) if moved.is_floating_point() and moved.itemsize < 4 else moved
        )

    return converted


def install(
    estimator: MixtureEstimator, buffers: dict[str, Tensor], values: dict[str, Any]
) -> None:
    """Replace the whole fitted state in one step, which an interrupt cannot split."""
    stale = [name for name in ("labels_", "_early_rows") if name not in values]
    place = state.ordinary(buffers["center_"].new_empty(0))
    vars(estimator).update(values, _buffers=buffers, _place=place)
    for name in stale:
        vars(estimator).pop(name, None)


def load_fit(
    estimator: MixtureEstimator,
    state_dict: dict[str, Any],
    prefix: str,
    local_metadata: dict[str, Any],
    strict: bool,
    missing_keys: list[str],
    unexpected_keys: list[str],
    error_msgs: list[str],
) -> None:
    own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
    if not own:
        missing_keys += [prefix + name for name in estimator._buffers]
        return
    try:
        buffers, details = state.decode(own)
    except ValueError as error:
        error_msgs.append(f"Cannot load the state of {type(estimator).__name__}: {error}.")
        return
    unexpected_keys += [prefix + k for k in own if k not in (*buffers, state.DETAILS_KEY)]
    center, place = buffers["center_"], estimator._place
    assign = local_metadata.get("assign_to_params_buffers") or place.is_meta
    device = center.device if assign else place.device
    dtype = torch.promote_types(place.dtype, center.dtype)
    buffers = {name: state.ordinary(value.to(device, dtype)) for name, value in buffers.items()}
    install(estimator, buffers, details)
