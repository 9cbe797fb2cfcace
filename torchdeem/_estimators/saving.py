"""Write a model file: a dict of strings, numbers and tensors."""

import json
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._files import replacing
from .state import FORMAT_VERSION

FORMAT = "torchdeem"


def save(
    path: str | os.PathLike[str], kind: type, params: dict[str, Any], state: dict[str, Tensor]
) -> None:
    """Starting labels and callables are not kept: those arguments return to their defaults."""
    ours = next(base for base in kind.__mro__ if base.__module__.startswith("torchdeem."))
    plain = {
        name: value
        for name, value in params.items()
        if not callable(value) and (name != "init" or isinstance(value, str))
    }
    content = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "estimator": ours.__name__,
        "arguments": json.dumps(plain, default=_encoded),
        "state": {name: tensor.cpu() for name, tensor in state.items()},
    }
    with replacing(path) as temporary:
        torch.save(content, temporary)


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
