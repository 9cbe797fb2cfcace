"""TensorLy's unfoldings and mode products, on its PyTorch backend.

This is the only module that imports TensorLy. Its functions look their backend up in state that
belongs to the user's program, and under `use_static_dispatch` no call can switch it for one thread.
So they are bound to the PyTorch backend here, and that state is neither read nor written.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import tensorly
from tensorly import datasets
from tensorly.tenalg import core_tenalg
from torch import Tensor

_BACKEND = tensorly.backend.load_backend("pytorch")


def _on_torch(function: Any, **callees: Callable[..., Tensor]) -> Callable[..., Any]:
    """`function` with the PyTorch backend, and with `callees` for its functions of those names."""
    names = function.__globals__ | {"tl": _BACKEND, "T": _BACKEND} | callees
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


unfold = _on_torch(tensorly.unfold)
partial_unfold = _on_torch(tensorly.partial_unfold)
mode_dot = _on_torch(core_tenalg.mode_dot, unfold=unfold, fold=_on_torch(tensorly.fold))
multi_mode_dot = _on_torch(core_tenalg.multi_mode_dot, mode_dot=mode_dot)
load_indian_pines = _on_torch(datasets.load_indian_pines)
