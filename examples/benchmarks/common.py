"""What the two benchmarks share."""

import platform
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import sklearn
import torch


def load_set(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """`X` as float32 and the labels `y` of NAME.npz."""
    with np.load(folder / f"{name}.npz") as file:
        return file["X"].astype(np.float32), file["y"]


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(columns)
    row(["---"] * len(columns))


def row(cells: Iterable[object]) -> None:
    """A row of a Markdown table."""
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def describe(device: str = "cpu") -> None:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else platform.machine()
    print(
        f"{name}, {torch.get_num_threads()} thread(s); torch {torch.__version__}, "
        f"scikit-learn {sklearn.__version__}"
    )
