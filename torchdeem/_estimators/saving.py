"""Write a model file: a dict of strings, numbers and tensors."""

import json
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._algebra.random import GENERATORS
from .._files import replacing
from . import details, maps
from .estimator import Estimator, defaults
from .module import fitted_buffers

FORMAT = "torchdeem"


def save(estimator: Estimator, path: str | os.PathLike[str]) -> None:
    """Starting labels, callables, generators, and a subclass's or a user's modules are not kept."""
    ours = next(c for c in type(estimator).__mro__ if c.__module__.startswith("torchdeem."))
    plain = {
        name: value
        for name in defaults(ours)
        if not callable(value := getattr(estimator, name))
        and not isinstance(value, GENERATORS)
        and (name != "init" or isinstance(value, str))
    }
    state = {name: tensor.cpu() for name, tensor in fitted_buffers(estimator).items()}
    if _is_built_in(estimator.features):
        plain["features"] = {"map": maps.recipe(estimator.features)}
    if (features := estimator.features_) is not None and _is_built_in(features):
        state |= {f"{maps.NAME}.{name}": t.cpu() for name, t in features.state_dict().items()}
    values = {name: getattr(estimator, name) for name in details.NAMES}
    content = {
        "format": FORMAT,
        "version": details.FORMAT_VERSION,
        "estimator": ours.__name__,
        "arguments": json.dumps(plain, default=_encoded),
        "state": state | {details.KEY: details.as_tensor(details.encode(values))},
    }
    checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)  # By these, `load` knows a damaged file.
    try:
        with replacing(path) as temporary:
            torch.save(content, temporary)
    finally:
        torch.serialization.set_crc32_options(checksums)


def _is_built_in(value: Any) -> bool:
    return isinstance(value, nn.Module) and maps.kind_of(value) != "module"


def _encoded(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return str(value)
    raise TypeError(f"The argument {value!r} cannot be saved. Set it to a plain value first.")


def decoded(value: dict[str, Any]) -> Any:
    """The `object_hook` that undoes the encoding of arguments."""
    if list(value) == ["range"]:
        return range(*value["range"])
    if list(value) == ["dtype"]:
        kinds = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
        return {str(kind): kind for kind in kinds}[f"torch.{value['dtype']}"]
    return value
