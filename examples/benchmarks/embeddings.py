"""Compare torchdeem with its peers on sentence embeddings, real and drawn.

    pip install ".[benchmarks]"
    python examples/benchmarks/embeddings.py --data FOLDER [--cache FOLDER]

FOLDER/text holds one .npz file for each set, with unit vectors `X` of shape (n, p) and labels `y`.
The drawn rows take their centres and their spread from the sets named *_minilm.
"""

import argparse
import itertools
import multiprocessing
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import (
    FIRST_SEED,
    Result,
    describe,
    error,
    header,
    load_set,
    row,
    seeds,
    set_names,
)
from memory import peak_memory
from peers import Peers, faiss_kmeans
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from torchdeem import DEEM

TAILS = ["100000,100,0", "100000,100,1", "200000,1000,0", "200000,1000,0.7"]
SIZES = [125_000, 250_000, 500_000, 1_000_000, 2_000_000]
SPREAD = 1.5  # A cluster's standard deviations, as a multiple of those of all real rows.
MOST_ALIKE = 0.7  # The largest cosine of two centres: real sets repeat some texts.
BLOCK = 20_000


def text_sets(options: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, list[Peers]]]:
    """Each set's name and labels, and its peers for each seed."""
    for name in set_names(options.data / "text", options.sets):
        X, y = load_set(options.data / "text", name)
        k = len(np.unique(y))
        yield name, y, [Peers(X, k, seed, options.cache) for seed in seeds(options.replicates)]


def clocked(options: argparse.Namespace, work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of `work`, and its seconds by the clock that was asked for."""
    clock = time.process_time if options.cpu_time else time.perf_counter
    start = clock()
    return work(), clock() - start


def evoc(X: np.ndarray, seed: int) -> np.ndarray:
    """EVoC at its defaults. Its noise has the label -1."""
    from evoc import EVoC

    return EVoC(random_state=seed).fit_predict(X)


def ours(X: np.ndarray, k: int | str, seed: int) -> np.ndarray:
    return DEEM(k, random_state=seed).fit_predict(X)


def agreement(runs: list[np.ndarray]) -> float:
    """The mean adjusted Rand index of all pairs."""
    return statistics.mean(adjusted_rand_score(*pair) for pair in itertools.combinations(runs, 2))


def scored(y: np.ndarray, labels: np.ndarray) -> tuple[float, int]:
    """Adjusted mutual information and clusters. Noise is scored as one group, and not counted."""
    return adjusted_mutual_info_score(y, labels), len(set(labels) - {-1})


def text(options: argparse.Namespace) -> None:
    columns = "k-means", "UMAP + k-means", "Leiden", "best peer", "default", "two seeds agree"
    header("Sentence embeddings, K given: error (%)", "set", "K", *columns)
    table, agreements = [], []
    for name, y, runs in text_sets(options):
        theirs = [(run.kmeans(), run.umap_kmeans(), run.tuned_leiden()) for run in runs]
        errors = np.mean([[error(y, labels) for labels in each] for each in theirs], 0)
        found = [ours(run.X, run.k, run.seed) for run in runs]
        table.append([*errors, errors.min(), np.mean([error(y, labels) for labels in found])])
        agreements.append(agreement(found))
        row([name, runs[0].k, *table[-1], f"{agreements[-1]:.2f}"])
    means = np.mean(table, 0)
    row(["mean", "", *means, f"{np.mean(agreements):.2f}"])
    row(["ratio to k-means", "", *(f"{mean / means[0]:.2f}" for mean in means), ""])


def auto(options: argparse.Namespace) -> None:
    columns = "Leiden", "UMAP + HDBSCAN", "EVoC", '`"auto"`'
    columns += "its time over one fit", "over EVoC's"
    title = "Sentence embeddings, K not given: adjusted mutual information (clusters found)"
    header(title, "set", "K", *columns)
    table, ratios = [], []
    for name, y, runs in text_sets(options):
        found, times = [], []
        evoc(runs[0].X, FIRST_SEED)  # It is compiled at its first use.
        for run in runs:
            given = clocked(options, partial(ours, run.X, run.k, run.seed))[1]
            chosen, our_time = clocked(options, partial(ours, run.X, "auto", run.seed))
            theirs, their_time = clocked(options, partial(evoc, run.X, run.seed))
            times.append((our_time / given, our_time / their_time))
            found.append([scored(y, z) for z in (run.leiden(), run.umap_hdbscan(), theirs, chosen)])
        scores, counts = np.mean(found, 0).T
        table.append(scores)
        ratios.append(np.median(times, 0))
        cells = (f"{score:.3f} ({count:.0f})" for score, count in zip(scores, counts, strict=True))
        row([name, runs[0].k, *cells, *ratios[-1]])
    row(["mean", "", *(f"{mean:.3f}" for mean in np.mean(table, 0)), *np.mean(ratios, 0)])


def together(options: argparse.Namespace) -> None:
    X, y = real_rows(options.data)
    columns = "adjusted mutual information", "clusters", "two seeds agree", "two subsets agree"
    title = f"All *_minilm sets together: {len(X):,} rows, {len(np.unique(y))} labels"
    header(title, "method", *columns, "seconds")
    place = np.random.default_rng(FIRST_SEED).permutation(len(X)) % 10
    for name, cluster in {"EVoC": evoc, '`"auto"`': lambda X, seed: ours(X, "auto", seed)}.items():
        cluster(X[:3000], FIRST_SEED)
        runs = [clocked(options, partial(cluster, X, seed)) for seed in seeds(options.replicates)]
        found, times = zip(*runs, strict=True)
        # Each subset lacks another tenth of the rows; they are compared on those that both have.
        shared = [cluster(X[place != j], FIRST_SEED)[place[place != j] > 1] for j in range(2)]
        score, count = np.mean([scored(y, labels) for labels in found], 0)
        agreements = (f"{agreement(each):.2f}" for each in (list(found), shared))
        row([name, f"{score:.3f}", f"{count:.0f}", *agreements, statistics.median(times)])


def real_rows(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all *_minilm sets, and labels that no two sets share."""
    names = [name for name in set_names(folder / "text", None) if name.endswith("_minilm")]
    if not names:
        raise SystemExit(f"{folder / 'text'} holds no *_minilm.npz.")
    rows, labels = zip(*(load_set(folder / "text", name) for name in names), strict=True)
    distinct = [y.astype(int) * len(names) + j for j, y in enumerate(labels)]
    return np.vstack(rows), np.concatenate(distinct)


def draw(X: np.ndarray, real: np.ndarray, k: int, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Fill `X` with unit vectors around `k` real rows; give the labels and the nearest centres.

    The share of cluster j is proportional to j ** -tail.
    """
    rng = np.random.default_rng(FIRST_SEED)
    centres = real[rng.permutation(len(real))[: 4 * k]]
    centres = centres[np.tril(centres @ centres.T, -1).max(1) <= MOST_ALIKE][:k]
    if len(centres) < k:
        raise SystemExit(f"The sets give {len(centres)} distinct centres, fewer than K = {k}.")
    variances, directions = np.linalg.eigh(np.cov(real, rowvar=False))
    colour = (SPREAD * variances.clip(0) ** 0.5 * directions).T.astype(np.float32)
    shares = 1 / np.arange(1, k + 1) ** tail
    y, nearest = rng.choice(k, len(X), p=shares / shares.sum()), []
    for start in range(0, len(X), BLOCK):
        rows = centres[y[start : start + BLOCK]]
        rows += rng.standard_normal(rows.shape, np.float32) @ colour
        X[start : start + BLOCK] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        nearest.append((rows @ centres.T).argmax(1))
    return y, np.concatenate(nearest)


def long_tail(options: argparse.Namespace) -> None:
    columns = "nearest true centre", "faiss", "default", "seconds", "time over faiss"
    columns += 'K by `"auto"`', "its time over one fit"
    header("A long tail: error (%)", "rows", "K", "largest : smallest cluster", *columns)
    real = real_rows(options.data)[0]
    faiss_kmeans(real[:200], 2)  # Both libraries load some parts at their first use.
    DEEM(2).fit(real[:200])
    for n, k, tail in options.tails:
        X = np.empty((n, real.shape[1]), np.float32)
        y, nearest = draw(X, real, k, tail)
        theirs, their_time = clocked(options, partial(faiss_kmeans, X, k))
        found, our_time = clocked(options, partial(ours, X, k, FIRST_SEED))
        chosen, auto_time = clocked(options, partial(DEEM("auto", random_state=FIRST_SEED).fit, X))
        sizes = np.bincount(y, minlength=k)
        cells = [f"{n:,}", f"{k:,}", f"{sizes.max():,} : {sizes.min():,}"]
        cells += [error(y, labels) for labels in (nearest, theirs, found)]
        cells += [our_time, f"{our_time / their_time:.2f}"]
        row([*cells, f"{chosen.n_clusters_:,}", auto_time / our_time])


def fit_from_file(
    options: argparse.Namespace, path: Path, k: int
) -> tuple[np.ndarray, float, float]:
    """Labels, seconds and peak megabytes. Watching the memory slows a fit, so there are two."""
    warnings.simplefilter("ignore")
    X, model = np.load(path, mmap_mode="r"), DEEM(k, random_state=FIRST_SEED)
    peak = peak_memory(model, X)
    return *clocked(options, partial(model.fit_predict, X)), peak


def scaling(options: argparse.Namespace) -> None:
    real, k = real_rows(options.data)[0], options.scaling_clusters
    columns = "file (MB)", "error (%)", "seconds", "seconds per million rows", "peak memory (MB)"
    header(f"From a memory map: p = {real.shape[1]}, K = {k}, with a tail", "rows", *columns)
    for n in options.sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "rows.npy"
            X = np.lib.format.open_memmap(path, "w+", np.float32, (n, real.shape[1]))
            y = draw(X, real, k, tail=1)[0]
            X.flush()
            # A new process has no freed memory to reuse.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                labels, seconds, peak = process.submit(fit_from_file, options, path, k).result()
        size = round(X.nbytes / 1e6)
        row([f"{n:,}", f"{size:,}", error(y, labels), seconds, 1e6 * seconds / n, round(peak)])


def tail_case(text: str) -> tuple[int, int, float]:
    rows, k, tail = text.split(",")
    return int(rows), int(k), float(tail)


def main() -> None:
    tables = {table.__name__: table for table in (text, auto, together, long_tail, scaling)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="keep the peers' labels for the text sets here")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="measure CPU time, for one thread on a busy machine",
    )
    parser.add_argument("--sets", nargs="+", help="only these text sets")
    parser.add_argument("--replicates", type=int, default=3, help="seeds for each text set")
    parser.add_argument(
        "--tails",
        nargs="+",
        type=tail_case,
        default=[*map(tail_case, TAILS)],
        metavar="ROWS,K,TAIL",
        help="the long-tail cases; cluster j's share is proportional to j ** -TAIL",
    )
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="rows, for scaling")
    parser.add_argument("--scaling-clusters", type=int, default=100, metavar="K")
    options = parser.parse_args()
    known = set_names(options.data / "text", None)
    if not known or not set(options.sets or ()) <= set(known):
        parser.error(f"{options.data / 'text'} holds these sets: {', '.join(known) or 'none'}")
    if options.replicates < 2:
        parser.error("the agreement of seeds needs at least 2 replicates")
    warnings.simplefilter("ignore")
    describe()
    for name in options.only:
        tables[name](options)


if __name__ == "__main__":
    main()
