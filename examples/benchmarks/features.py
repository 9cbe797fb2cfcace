"""`features="auto"` on signals and pictures, beside the methods of that field.

    python examples/benchmarks/features.py --data FOLDER

FOLDER holds NAME.npz files with `X` and labels `y`. The series table needs aeon and tslearn, and
takes the sets whose last mode is time. Scores are adjusted Rand indices times 100, and times are
process CPU time over that of k-means on the raw samples.
"""

import argparse
import time
from collections.abc import Callable, Iterator

import numpy as np
from common import header, kmeans, load_set, print_tables, row, seeds, set_names, table_parser
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from torchdeem import DEEM

Method = Callable[[np.ndarray, int, int], np.ndarray]


def deem(features: str | None) -> Method:
    return lambda X, k, seed: DEEM(k, features=features, random_state=seed).fit_predict(X)


def k_shape(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Paparrizos and Gravano's method, from tslearn, on series of mean 0 and variance 1."""
    from tslearn.clustering import KShape
    from tslearn.preprocessing import TimeSeriesScalerMeanVariance

    series = X.reshape(len(X), -1, X.shape[-1]).transpose(0, 2, 1)
    series = TimeSeriesScalerMeanVariance().fit_transform(series)
    return KShape(k, random_state=seed).fit_predict(series)


def r_clustering(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    """R-clustering's steps on aeon's MiniRocket, since aeon 1.6 has no estimator for it.

    These are 500 features, scaled; the components with 1% of their variance or more; and k-means.
    """
    from aeon.transformations.collection.convolution_based import MiniRocket

    rocket = MiniRocket(n_kernels=504, random_state=seed)  # The nearest multiple of its 84.
    features = scale(rocket.fit_transform(X.reshape(len(X), -1, X.shape[-1])))
    pca = PCA(min(100, len(X) - 1), random_state=seed).fit(features)
    return kmeans(pca.transform(features)[:, pca.explained_variance_ratio_ >= 0.01], k, seed)


def shifted(seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Three kinds of burst at random times, and three directions of stripes in random phases."""
    rng = np.random.default_rng(seed)
    y = rng.integers(3, size=240)
    lag = np.arange(128) - rng.uniform(20, 108, (240, 1))
    bursts = np.exp(-((lag / 6) ** 2) / 2) * np.cos(lag * 0.6 * y[:, None])
    turn, (i, j) = y[:, None, None] * np.pi / 3, np.indices((24, 24))
    stripes = np.sin(i * np.cos(turn) + j * np.sin(turn) + rng.uniform(0, 7, (240, 1, 1)))
    for name, X in (("bursts", bursts), ("stripes", stripes)):
        yield name, (X + 0.1 * rng.standard_normal(X.shape)).astype(np.float32), y


def real_sets(options: argparse.Namespace) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in set_names(options.data, options.sets) if options.data else ():
        X, y = load_set(options.data, name)
        yield name, X[y >= 0], y[y >= 0]


def compare(title: str, methods: dict[str, Method], sets: Iterator, replicates: int) -> None:
    """Print each method's score on each set, then the mean scores and the mean relative times."""
    methods = {"k-means": kmeans} | methods
    header(title, "Set", *methods)
    scores, times = [], []
    for name, X, y in sets:
        k = len(set(y))
        scores.append([])
        times.append([])
        for method in methods.values():
            method(X[:16], 2, 0)  # Imports and compilation do not count.
            start = time.process_time()
            found = [method(X, k, seed) for seed in seeds(replicates)]
            times[-1].append(time.process_time() - start)
            scores[-1].append(100 * np.mean([adjusted_rand_score(y, each) for each in found]))
        row([name, *scores[-1]])
    if scores:
        row([f"Mean of {len(scores)}", *np.mean(scores, 0)])
        ratios = np.array(times) / np.array(times)[:, :1]
        row(["Time (geometric mean)", *np.exp(np.log(ratios).mean(0))])


def drawn(options: argparse.Namespace) -> None:
    methods = {str(name): deem(name) for name in (None, "scattering", "kernels", "auto")}
    compare("Drawn signals", methods, shifted(seeds(1)[0]), options.replicates)


def real(options: argparse.Namespace) -> None:
    methods = {"None": deem(None), "auto": deem("auto")}
    compare("Real sets", methods, real_sets(options), options.replicates)


def series(options: argparse.Namespace) -> None:
    methods = {"k-Shape": k_shape, "R-clustering": r_clustering}
    methods |= {str(name): deem(name) for name in (None, "kernels", "auto")}
    compare("Series", methods, real_sets(options), options.replicates)


def held_out(options: argparse.Namespace) -> None:
    header("Fitted to two thirds", "Set", "Map", "Its own rows", "The other third")
    scores = []
    for name, X, y in real_sets(options):
        own = np.random.default_rng(seeds(1)[0]).permutation(len(X)) % 3 > 0
        model = DEEM(len(set(y)), features="auto", random_state=seeds(1)[0]).fit(X[own])
        pairs = (y[own], model.labels_), (y[~own], model.predict(X[~own]))
        scores.append([100 * adjusted_rand_score(*pair) for pair in pairs])
        row([name, type(model.features_).__name__ if model.features_ else "none", *scores[-1]])
    if scores:
        row([f"Mean of {len(scores)}", "", *np.mean(scores, 0)])


if __name__ == "__main__":
    tables = [drawn, real, held_out, series]
    print_tables(tables, table_parser(__doc__, tables, replicates=1).parse_args())
