"""TensorLy's unfoldings and mode products, on its PyTorch backend.

This is the only module that imports TensorLy. Its functions look their backend up in state that
belongs to the user's program, and under `use_static_dispatch` no call can switch it for one thread.
So they are bound to the PyTorch backend here, and that state is neither read nor written.
"""

import copy
from collections.abc import Callable
from types import FunctionType
from typing import Any

import tensorly
import torch
from tensorly import datasets
from tensorly.tenalg import core_tenalg
from torch import Tensor

_BACKEND = copy.copy(tensorly.backend.load_backend("pytorch"))
_BACKEND.moveaxis = torch.movedim  # The same operation, under the name that `torch.vmap` knows.


def _on_torch(function: Any, **callees: Callable[..., Tensor]) -> Callable[..., Any]:
    """Bind `function` to the PyTorch backend, and to `callees` for its functions of those names."""
    names = function.__globals__ | {"tl": _BACKEND, "T": _BACKEND} | callees
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


_unfold = _on_torch(tensorly.unfold)
_mode_dot = _on_torch(core_tenalg.mode_dot, unfold=_unfold, fold=_on_torch(tensorly.fold))
partial_unfold = _on_torch(tensorly.partial_unfold)
multi_mode_dot = _on_torch(core_tenalg.multi_mode_dot, mode_dot=_mode_dot)
load_indian_pines = _on_torch(datasets.load_indian_pines)
