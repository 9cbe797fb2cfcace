"""Keep a table's column names in the model file, so that `predict` can match columns by name."""

from collections.abc import Sequence
from pathlib import Path

import torch

from .. import DEEM

_KEY = "columns"  # `torchdeem.load` ignores it.


def save_with_columns(model: DEEM, columns: Sequence[str] | None, path: Path) -> None:
    model.save(path)
    if columns is not None:
        torch.save({**torch.load(path, weights_only=True), _KEY: list(columns)}, path)


def saved_columns(path: Path) -> tuple[str, ...] | None:
    """Return the names in a file that `torchdeem.load` has accepted, if it has any."""
    names = torch.load(path, "cpu", weights_only=True, mmap=True).get(_KEY)
    return tuple(map(str, names)) if isinstance(names, list) else None
