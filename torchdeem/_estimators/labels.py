"""`labels_` after a fit to NumPy: a tensor that also takes what scikit-learn's users write."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def _keeping(name: str) -> Callable[..., Any]:
    """The tensor's method `name`, whose result is `Labels` again."""

    def method(self: "Labels", *others: Any) -> Any:
        result = getattr(_plain(self), name)(*map(_operand, others))
        return result.as_subclass(Labels) if isinstance(result, Tensor) else result

    return method


class Labels(Tensor):
    """Its elements hash by value, so sets and dicts work, and NumPy's reductions take it.

    Indexing and comparing keep this type. Every other operation gives a plain tensor.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    __getitem__ = _keeping("__getitem__")
    __eq__, __ne__ = _keeping("__eq__"), _keeping("__ne__")
    __lt__, __le__ = _keeping("__lt__"), _keeping("__le__")
    __gt__, __ge__ = _keeping("__gt__"), _keeping("__ge__")
    __and__, __or__, __invert__ = _keeping("__and__"), _keeping("__or__"), _keeping("__invert__")

    def __iter__(self) -> Iterator["Labels"]:
        return (label.as_subclass(Labels) for label in _plain(self))

    def __hash__(self) -> int:
        return id(self) if self.ndim else hash(self.item())

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        def call(convert: Callable[[Tensor], Any]) -> Any:
            named = {name: _converted(value, convert) for name, value in kwargs.items()}
            return function(*_converted(args, convert), **named)

        try:
            return call(_plain)  # Whatever works on a tensor gives what it gives for one.
        except (TypeError, RuntimeError):
            return call(Tensor.numpy)

    def astype(self, *args: Any, **kwargs: Any) -> np.ndarray:
        return self.numpy().astype(*args, **kwargs)

    def copy(self) -> np.ndarray:
        return self.numpy().copy()

    def mean(self, *args: Any, **kwargs: Any) -> Tensor:
        """Of integers and bools too, as in `(labels_ == 0).mean()`."""
        return self.double().mean(*args, **kwargs)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(_plain(self))

    def __format__(self, spec: str) -> str:
        return format(_plain(self), spec)

    # Copies and files hold plain tensors, which `torch.load` accepts with `weights_only=True`.

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


class LabelsAttribute:
    """Keeps a plain tensor, and shows it as `Labels` if the fit was to NumPy."""

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        if "labels_" not in module.__dict__:
            raise AttributeError("labels_")
        labels = module.__dict__["labels_"]
        wanted = module.__dict__.get("_gave_numpy") and not torch.compiler.is_compiling()
        if wanted and isinstance(labels, Tensor) and labels.is_cpu:
            return labels.as_subclass(Labels)
        return labels

    def __set__(self, module: Any, labels: Tensor) -> None:
        module.__dict__["labels_"] = labels

    def __delete__(self, module: Any) -> None:
        del module.__dict__["labels_"]


def _plain(labels: Tensor) -> Tensor:
    return labels.as_subclass(Tensor)


def _operand(value: Any) -> Any:
    numbers = isinstance(value, np.ndarray) and value.dtype.kind in "bif"
    return torch.from_numpy(value.copy()) if numbers else value


def _converted(value: Any, convert: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, list | tuple):
        parts = [_converted(part, convert) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    return convert(value) if isinstance(value, Labels) else value
