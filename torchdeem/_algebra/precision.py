"""Compute at the full precision of a dtype, whatever torch's global switches say."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """No autocast on `device` and no TF32, either of which rounds a product to three digits."""
    if torch.compiler.is_compiling():  # Traced code cannot change a switch of the process.
        return torch.autocast(device.type, enabled=False)
    return _full_precision(device.type)


@contextmanager
def callers_precision() -> Iterator[None]:
    """Undo `full_precision`, to run the user's own code."""
    outside = getattr(_thread, "outside", None)
    if outside is None:
        yield
        return
    _thread.outside = None
    _products.release()
    try:
        with torch.autocast(outside[0], enabled=outside[1]):
            yield
    finally:
        _products.hold()
        _thread.outside = outside


@contextmanager
def _full_precision(kind: str) -> Iterator[None]:
    outermost = getattr(_thread, "outside", None) is None
    if outermost:
        _thread.outside = kind, torch.is_autocast_enabled(kind)
        _products.hold()
    try:
        with torch.autocast(kind, enabled=False):
            yield
    finally:
        if outermost:
            _thread.outside = None
            _products.release()


class _ExactProducts:
    """The precision of float32 products belongs to the process, so threads share one hold on it.

    Since 2.9, torch keeps it both as one word and as a word for each backend.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._found: tuple[str, list[str]] | None = None
        self._backends: list[Any] = []
        if hasattr(torch.backends, "fp32_precision"):
            self._backends = [getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn")]

    def hold(self) -> None:
        with self._lock:
            self._holders += 1
            if self._holders > 1:
                return
            overall, each = "highest", [backend.fp32_precision for backend in self._backends]
            with suppress(RuntimeError):  # It refuses to answer once a backend's word differs.
                overall = torch.get_float32_matmul_precision()
            if overall != "highest" or set(each) - {"none", "ieee"}:
                self._found = overall, each
                torch.set_float32_matmul_precision("highest")

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders or self._found is None:
                return
            (overall, each), self._found = self._found, None
            torch.set_float32_matmul_precision(overall)
            for backend, word in zip(self._backends, each, strict=True):
                backend.fp32_precision = "none"  # It may have had its word from a wider setting.
                if backend.fp32_precision != word:
                    backend.fp32_precision = word


_thread, _products = threading.local(), _ExactProducts()
