"""What the benchmarks share."""

import argparse
import platform
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import numpy as np
import sklearn
import torch
from sklearn.cluster import KMeans, SpectralClustering

from torchdeem.metrics import clustering_error

FIRST_SEED = 500_000  # Development and the tests use seeds below this.

Result = TypeVar("Result")


def error(y: object, labels: object) -> float:
    return 100 * clustering_error(np.asarray(y), np.asarray(labels))


def flat(X: object) -> np.ndarray:
    return np.asarray(X).reshape(np.shape(X)[0], -1)


def kmeans(X: object, k: int, seed: int) -> np.ndarray:
    return KMeans(k, n_init=10, random_state=seed).fit_predict(flat(X))


def spectral(X: object, k: int, seed: int) -> np.ndarray:
    model = SpectralClustering(k, affinity="nearest_neighbors", random_state=seed)
    return model.fit_predict(flat(X).astype(float))


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def timed(work: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """The result of one call, and its seconds. On one thread, other work does not count."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return work(*arguments), clock() - start


def percent(hits: Iterable[object]) -> str:
    """The share that is true, in whole percent; empty if there are none to count."""
    hits = [bool(hit) for hit in hits]
    return f"{100 * np.mean(hits):.0f}" if hits else ""


def median(values: Iterable[float], digits: int = 2) -> str:
    values = list(values)
    return f"{np.median(values):.{digits}f}" if values else ""


def set_names(folder: Path, wanted: list[str] | None) -> list[str]:
    """The sets in `folder`: all of them, or those that are `wanted`."""
    names = sorted(path.stem for path in folder.glob("*.npz"))
    return [name for name in names if not wanted or name in wanted]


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


Table = Callable[[argparse.Namespace], None]


def table_parser(usage: str, tables: list[Table], replicates: int) -> argparse.ArgumentParser:
    """The options that the scripts on real recordings share."""
    names = [table.__name__ for table in tables]
    parser = argparse.ArgumentParser(
        description=usage, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="without it, the real sets are left out")
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--sets", nargs="+", help="only these real sets or backgrounds")
    return parser


def print_tables(tables: list[Table], options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    describe()
    for table in tables:
        if table.__name__ in options.only:
            table(options)
