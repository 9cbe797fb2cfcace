"""How the modules take tensors: checked, never below float32, and with one leading batch axis."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor


def require_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor) or value.is_complex():
        found = value.dtype if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise TypeError(f"{name} is {found}. Pass a real tensor, such as torch.as_tensor({name}).")


def sample_rows(X: Tensor, like: Tensor, first_mode: int) -> Tensor:
    """Flatten `X` to (n, p), in a dtype that holds it and `like`.

    The samples must have the shape that `like` has from its dimension `first_mode` on.
    """
    require_tensor("X", X)
    if X.shape[1:] != like.shape[first_mode:]:
        raise ValueError(
            f"X has shape {tuple(X.shape)}, but samples of shape {tuple(like.shape[first_mode:])} "
            "are expected. Dimension 0 counts samples; for a single one, pass X[None]."
        )
    return X.flatten(1).to(compute_dtype(X, like))


def batch_shape(**shapes: Sequence[int]) -> torch.Size:
    """The leading dimensions that the named `shapes` broadcast to."""
    first, *others = [shape for shape in shapes.values() if len(shape)] or [()]
    if all(shape == first for shape in others):  # The general way is slow, and imports SymPy.
        return torch.Size(first)
    try:
        return torch.broadcast_shapes(*map(tuple, shapes.values()))
    except RuntimeError:
        found = ", ".join(f"{tuple(shape)} in {name}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch dimensions do not broadcast: {found}. Give each the same, or none."
        ) from None


def flat_batch(tensor: Tensor, batch: Sequence[int], trailing: int) -> Tensor:
    """(..., *rest) as (R, *rest), where `rest` has `trailing` dimensions."""
    rest = tensor.shape[tensor.ndim - trailing :]
    return tensor.expand((*batch, *rest)).reshape(-1, *rest)


def compute_dtype(*tensors: Tensor) -> torch.dtype:
    return reduce(torch.promote_types, [tensor.dtype for tensor in tensors], torch.float32)


def never_half(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's `convert` of its tensors, but for a cast below float32."""

    def converted(tensor: Tensor) -> Tensor:
        moved = convert(tensor)
        half = moved.is_floating_point() and moved.itemsize < 4
        return tensor.to(moved.device) if half else moved

    return converted


def require_unrounded(buffer: Tensor, name: str) -> None:
    """Raise if a wrapper has cast a module's `buffer` below float32, past `never_half`."""
    if buffer.itemsize < 4:
        raise ValueError(
            f"The buffers of this {name} were rounded to {buffer.dtype}, which ruins its means. "
            "With FSDP, leave MixedPrecision's buffer_dtype at None or name the module in "
            "ignored_modules. Then load its state again."
        )
