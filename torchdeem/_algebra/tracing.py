"""Whether code may look at the values of a tensor."""

import torch
from torch import Tensor


def is_traced() -> bool:
    """Tell whether this runs under `torch.compile` or `torch.vmap`, where values are unknown."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def can_read(tensor: Tensor) -> bool:
    """Tell whether the values of `tensor` can be read without a wait for a device."""
    return not is_traced() and tensor.device == torch.device("cpu")
