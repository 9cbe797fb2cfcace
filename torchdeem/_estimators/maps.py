"""The feature map of a model: as the user asks for it, as it is stored, and as it is described."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra.modes import Dims
from .._data.mapped import apply_map
from ..features import Normalize, Pretrained, RandomKernels, Scattering
from ..features._base import OrderedMap

NAME = "features_"  # of the map among a model's submodules, and so the prefix of its state

BY_NAME = {"normalize": Normalize, "scattering": Scattering, "kernels": RandomKernels}
_BUILT_IN: dict[str, type[nn.Module]] = {**BY_NAME, "pretrained": Pretrained}
_MEANINGS = {
    "normalize": "the samples at unit length (normalize)",
    "scattering": "wavelet moduli averaged over cells (scattering)",
    "kernels": "shares of time in which random kernels pass a level (kernels)",
    "pretrained": "the embedding of the encoder {name}",
    "module": "the outputs of a {name} module",
}
_LEARNED = ("layout", "centre", "mixing", *Scattering.learned, *RandomKernels.learned)
BUFFERS = tuple(f"{NAME}.{name}" for name in _LEARNED)  # that a fit may give a model

Record = dict[str, Any]  # A map's "kind" and "arguments", and the "shape" that it takes, as JSON.


def asked(value: Any) -> nn.Module | None:
    """Check the argument `features`, and return its map. `"auto"` has none as yet."""
    if value is None or isinstance(value, nn.Module):
        return value
    if not isinstance(value, str) or value not in (*BY_NAME, "auto"):
        raise ValueError(
            f"features is {value!r}; pass None, 'auto', {', '.join(map(repr, BY_NAME))} or an "
            "nn.Module, such as torchdeem.features.Pretrained(name) for an image encoder."
        )
    return None if value == "auto" else BY_NAME[value]()


def suits(value: Any, used: nn.Module | None) -> bool:
    """Tell whether the argument `features` allows for the map that a fit has `used`."""
    if (module := asked(value)) is None:
        return used is None or value == "auto"
    return used is not None and recipe(module) == recipe(used)


def learns(module: nn.Module) -> bool:
    """Tell whether the map, or any part of it, takes something from the data."""
    return any(isinstance(part, OrderedMap) for part in module.modules())


def taught(module: nn.Module, x: Tensor) -> nn.Module:
    """Return a copy of `module` whose built-in parts have learned afresh from the samples `x`."""
    twin = copy.deepcopy(module)
    if isinstance(twin, OrderedMap):
        return twin.fit(x)
    for part in twin.modules():
        if isinstance(part, OrderedMap):
            part.forget()
    with torch.no_grad():
        apply_map(twin, x)  # Each part learns from what reaches it.
    return twin


def same_kind(module: nn.Module | None) -> nn.Module | None:
    """Return a map that is to learn afresh, but to give features of the same meaning."""
    if module is None or not learns(module):
        return module
    twin = copy.deepcopy(module)
    for part in twin.modules():
        if isinstance(part, OrderedMap):
            part.modes = part.modes_
    return twin


def kind_of(module: nn.Module) -> str:
    """Name a built-in map. A subclass has code of its own, and so is a "module" like any other."""
    return next((name for name, kind in _BUILT_IN.items() if type(module) is kind), "module")


def recipe(module: Any) -> Record:
    """Return what `built` needs in order to make an unfitted map like `module`."""
    if (kind := kind_of(module)) == "module":
        return {"kind": kind, "arguments": {"name": type(module).__name__}}
    return {"kind": kind, "arguments": module._arguments()}


def built(record: Record) -> nn.Module:
    """Make the unfitted built-in map of a record."""
    return _BUILT_IN[record["kind"]](**record["arguments"])


def values_of(module: nn.Module | None, shape: Dims) -> dict[str, Any]:
    """Return the fitted values of a model whose samples, of this `shape`, go through `module`."""
    record = None if module is None else recipe(module) | {"shape": list(shape)}
    return {NAME: module, "_features": record}


def meaning(record: Record) -> str:
    """Say what the entries of a model with this map are."""
    return _MEANINGS[record["kind"]].format(**record["arguments"])


def require_module(record: Record | None, given: Any) -> None:
    """Raise unless a module is `given` where a stored model needs one, and can use one."""
    kind = record and record["kind"]
    if record and kind == "module" and not isinstance(given, nn.Module):
        raise ValueError(
            f"its samples go through a {record['arguments']['name']} module, whose code is not "
            "stored. Pass that module again, as torchdeem.load(path, features=module) or, for a "
            "state dict, DEEM(features=module)"
        )
    if not (given is None or kind == "module" or kind == kind_of(given) == "pretrained"):
        raise ValueError("it was not fitted with such a module. Leave out features=")


def restored(record: Record, state: Mapping[str, Tensor], given: Any, dims: Dims) -> nn.Module:
    """Return the map of a stored model with features of shape `dims`, or raise a `ValueError`.

    A module of the user's own cannot be stored, and is the one that is `given`.
    """
    if record["kind"] == "module":
        require_module(record, given)
        return copy.deepcopy(given) if learns(given) else given
    if record["kind"] == "pretrained" and isinstance(given, Pretrained):
        return given  # The weights are large, and may have moved to another folder.
    module = built(record)
    if isinstance(module, OrderedMap):
        try:
            module.load_state_dict(state)
            found = module(torch.zeros(1, *record["shape"], device=module.layout.device)).shape[1:]
        except (AttributeError, IndexError, RuntimeError) as error:
            raise ValueError("the state of its feature map is damaged") from error
        if found != dims:
            raise ValueError(f"its feature map gives the shape {tuple(found)}, not {dims}")
    return module
