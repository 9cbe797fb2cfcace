"""How a fit gets into its module and stays there, beside whatever else the module owns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from . import details, state

if TYPE_CHECKING:
    from .base import MixtureEstimator


def fitted_buffers(estimator: MixtureEstimator) -> dict[str, Tensor]:
    """The buffers that the fit made, without those of a subclass."""
    return {name: b for name, b in estimator.named_buffers(recurse=False) if name in state.BUFFERS}


def install(
    estimator: MixtureEstimator, buffers: dict[str, Tensor], values: dict[str, Any]
) -> None:
    """Replace the whole fitted state in one step, which an interrupt cannot split."""
    details.take_back(vars(estimator))
    stale = {"labels_", "_early_rows", "_early_covariates"} - values.keys()
    others = {name: b for name, b in estimator._buffers.items() if name not in state.BUFFERS}
    place = state.ordinary(buffers["center_"].new_empty(0))
    vars(estimator).update(values, _buffers=others | buffers, _place=place)
    for name in stale:
        vars(estimator).pop(name, None)


def load_fit(
    estimator: MixtureEstimator,
    state_dict: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    strict: bool,
    missing_keys: list[str],
    unexpected_keys: list[str],
    errors: list[str],
) -> None:
    """A pre-hook that installs the fit in `state_dict`, of any shape, whole or not at all.

    It leaves the module's own buffers in their stead, so torch has only the rest to load.
    """
    names = [name for name in (*state.BUFFERS, details.KEY) if prefix + name in state_dict]
    if not names:
        return
    given = {name: state_dict.pop(prefix + name) for name in names}
    try:
        buffers, values = state.decode(given)
    except ValueError as error:
        errors.append(f"Cannot load the state of {type(estimator).__name__}: {error}.")
    else:
        unexpected_keys += [prefix + name for name in names if name not in (*buffers, details.KEY)]
        center, place = buffers["center_"], estimator._place
        assign = metadata.get("assign_to_params_buffers") or place.is_meta
        device = center.device if assign else place.device
        dtype = max(place.dtype, center.dtype, key=lambda kind: kind.itemsize)
        moved = {name: state.ordinary(b.to(device, dtype)) for name, b in buffers.items()}
        install(estimator, moved, values)
    state_dict.update({prefix + name: b for name, b in fitted_buffers(estimator).items()})


def keep_fits_local(kind: type[nn.Module]) -> None:
    """Have `DistributedDataParallel` leave the fits of all modules of this `kind` alone.

    On every forward pass it would copy the first rank's buffers over each rank's own fit. It asks
    only the outermost module what to skip, so a child must step in as that module is wrapped.
    """

    def exempt(wrapper: nn.Module, name: str, wrapped: nn.Module | None) -> None:
        if (
            isinstance(wrapper, DistributedDataParallel)
            and name == "module"
            and wrapped is not None
        ):
            paths = [path for path, child in wrapped.named_modules() if isinstance(child, kind)]
            names = (f"{path}.{name}".lstrip(".") for path in paths for name in state.BUFFERS)
            wrapper.parameters_to_ignore.update(names)

    nn.modules.module.register_module_module_registration_hook(exempt)
