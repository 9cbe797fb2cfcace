"""Measure one fit's peak memory, in a process of its own (Linux). speed.py calls this."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import torch

from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def embeddings(n: int, d: int, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Overlapping clusters whose noise fades across random directions, made in little memory."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(d, d, generator=generator)).Q
    colour = basis * torch.linspace(1.5, 0.3, d)[:, None]
    means, y = (
        0.4 * torch.randn(k, d, generator=generator),
        torch.randint(k, (n,), generator=generator),
    )
    X = torch.empty(n, d)
    for rows, labels in zip(X.split(2000), y.split(2000), strict=True):
        rows.copy_(torch.randn(rows.shape, generator=generator) @ colour + means[labels])
    return X, y


def volumes(n: int, side: int) -> tuple[torch.Tensor, torch.Tensor]:
    """White noise, with a bright cube of 3 x 3 x 3 voxels in every second volume."""
    X = torch.randn(n, side, side, side, generator=torch.Generator().manual_seed(0))
    X[::2, 5:8, 9:12, 2:5] += 2
    return X, torch.arange(n) % 2


def allocated() -> float:
    """Megabytes of anonymous memory: the pages of a memory map do not count."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) / 1e3


def peak_memory(model: DEEM, X: torch.Tensor | np.ndarray) -> float:
    """Fit the model, and return the most megabytes that it added."""
    peak = before = allocated()
    fit = threading.Thread(target=model.fit, args=(X,))
    fit.start()
    while fit.is_alive():
        peak = max(peak, allocated())
        time.sleep(0.001)
    return peak - before


def measure(model: DEEM, X: torch.Tensor | np.ndarray, y: torch.Tensor) -> None:
    """Print the input's size and the peak beyond it in MB, and the error in percent."""
    peak = peak_memory(model, X)
    print(X.nbytes / 1e6, peak, 100 * clustering_error(y, model.labels_))


def main(case: str) -> None:
    DEEM(random_state=0).fit(simulate("M1", random_state=0).X)  # Load the libraries' own buffers.
    if case in ("M7", "M7 paper"):
        data = simulate("M7", random_state=0)
        measure(DEEM(method="paper" if "paper" in case else "auto", random_state=0), data.X, data.y)
    elif case == "embeddings":
        measure(DEEM(100, random_state=0), *embeddings(200_000, 384, 100))
    elif case == "volumes":
        measure(DEEM(random_state=0), *volumes(200, 96))
    else:
        X, y = embeddings(2_620_000, 384, 10)
        with tempfile.TemporaryDirectory() as folder:
            if case == "memory map":
                np.save(Path(folder) / "x.npy", X.numpy())
                X = np.load(Path(folder) / "x.npy", mmap_mode="r")
            measure(DEEM(10, random_state=0), X, y)


if __name__ == "__main__":
    main(sys.argv[1])
