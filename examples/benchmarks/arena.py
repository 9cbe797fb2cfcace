"""The adjusted Rand index on many real labelled sets, with only K given.

    python examples/benchmarks/arena.py --data FOLDER --graph-peers

FOLDER/arena holds one NAME.npz for each set, with samples `X` and labels `y`. Rows labelled -1 are
left out. Its sets.tsv has the columns `name` and `family`. The peers run once, and the default
`--replicates` times. `--graph-peers` adds Leiden and UMAP, which need the benchmarks extra.
"""

import argparse
import csv
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import describe, flat, header, kmeans, load_set, row, seeds, spectral, timed
from peers import Peers
from sklearn.cluster import AgglomerativeClustering
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from torchdeem import DEEM

LOSS = 30  # points under k-means, at which a set counts as lost

Method = Callable[[np.ndarray, int, int], np.ndarray]  # labels, from the samples, K and a seed


def components(X: np.ndarray, most: int, seed: int) -> np.ndarray:
    return PCA(min(most, *flat(X).shape), random_state=seed).fit_transform(flat(X))


def ward(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return AgglomerativeClustering(k).fit_predict(flat(X))


def mixture(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return GaussianMixture(k, random_state=seed).fit_predict(components(X, 10, seed).astype(float))


def leiden(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return Peers(components(X, 50, seed), k, seed, None).tuned_leiden()


def umap_kmeans(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return Peers(components(X, 50, seed), k, seed, None).umap_kmeans()


def default(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    return DEEM(k, random_state=seed).fit_predict(X)


PEERS = {"k-means": kmeans, "Ward": ward, "Gaussian mixture": mixture, "spectral": spectral}
GRAPH_PEERS = {"Leiden": leiden, "UMAP and k-means": umap_kmeans}


def measured(method: Method, X: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """The mean index, times 100, and the mean seconds of `count` runs."""
    runs = [timed(method, X, len(set(y)), seed) for seed in seeds(count)]
    return np.mean([(100 * adjusted_rand_score(y, labels), time) for labels, time in runs], 0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--replicates", type=int, default=3)
    parser.add_argument("--graph-peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe()

    methods = PEERS | (GRAPH_PEERS if options.graph_peers else {}) | {"default": default}
    with open(options.data / "arena" / "sets.tsv", encoding="utf-8-sig") as file:
        listed = list(csv.DictReader(file, delimiter="\t"))
    for method in methods.values():  # Some libraries load or compile parts at their first use.
        method(np.random.default_rng(0).normal(size=(60, 8)).astype(np.float32), 2, 0)
    results = {name: [] for name in methods}
    for each in listed:
        X, y = load_set(options.data / "arena", each["name"])
        for name, method in methods.items():
            count = options.replicates if method is default else 1
            results[name].append(measured(method, X[y >= 0], y[y >= 0], count))

    families = np.array([each["family"] for each in listed])
    groups = {name: families == name for name in sorted(set(families))} | {"all": families != ""}
    titles = [f"{name} ({members.sum()})" for name, members in groups.items()]
    titles += [f"sets {LOSS} points under k-means", "time over k-means"]
    header("Adjusted Rand index, times 100", "method", *titles)
    their_scores, their_seconds = np.transpose(results["k-means"])
    for name, found in results.items():
        scores, seconds = np.transpose(found)
        means = [scores[members].mean() for members in groups.values()]
        lost = (scores < their_scores - LOSS).sum()
        row([name, *means, lost, statistics.geometric_mean(seconds / their_seconds)])


if __name__ == "__main__":
    main()
