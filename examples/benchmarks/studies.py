"""What covariates, masks and long vectors cost, and what stability reads, for docs/study.md.

    python examples/benchmarks/studies.py [--data FOLDER] [--only covariates masks memory ...]

Each figure stands beside that of the same data without the nuisance, from the same run.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from common import describe, header, load_set, row, seeds
from memory import peak_memory
from speed import kmeans_time, seconds

from torchdeem import DEEM, FitWarning
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error, stability

SCANS = ["olivetti", "eeg", "backgrounds/haxby_slice", "backgrounds/hippocampus"]
VECTORS = ["more/lymphoma", "more/leukemia"]

Study = Callable[[int], tuple[np.ndarray, np.ndarray]]  # from a seed to samples and labels


def simulated(name: str, separation: float = 1.0) -> Study:
    def study(seed: int) -> tuple[np.ndarray, np.ndarray]:
        data = simulate(name, separation=separation, random_state=seed)
        return data.X.numpy(), data.y.numpy()

    return study


def ellipsoid(dims: tuple[int, ...]) -> np.ndarray:
    """The largest that the grid holds."""
    axes = np.meshgrid(*[(np.arange(d) + 0.5) / d * 2 - 1 for d in dims], indexing="ij")
    return sum(axis**2 for axis in axes) <= 1


def planted(scans: np.ndarray) -> Study:
    """Half of the scans get a smooth dip, three local standard deviations deep, near the middle."""
    dims, sd = scans.shape[1:], scans.std(0)
    places = np.argwhere(ellipsoid(dims) & (sd >= np.quantile(sd[sd > 0], 0.3)))

    def study(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        y, at = rng.integers(2, size=len(scans)), rng.choice(places)
        steps = [(np.arange(d) - a) / max(0.7, 0.06 * d) for d, a in zip(dims, at, strict=True)]
        dip = np.exp(-sum(step**2 for step in np.meshgrid(*steps, indexing="ij")) / 2)
        dip *= (dip >= 0.05) & (sd > 0)
        depth = 3 * np.average(sd, weights=dip)
        return (scans - np.multiply.outer(y, depth * dip)).astype(np.float32), y

    return study


def studies(options: argparse.Namespace) -> Iterator[tuple[str, Study]]:
    yield from ((name, simulated(name)) for name in ("M1", "M3"))
    yield "M1, 1.5 times the signal", simulated("M1", 1.5**2)
    for name in options.scans if options.data else ():
        yield f"planted in {Path(name).name}", planted(load_set(options.data, name)[0][:400])


def with_effects(X: np.ndarray, y: np.ndarray, share: float, seed: int) -> tuple[np.ndarray, dict]:
    """A site and a standard deviation of age each move `X` twice as far as the clusters differ.

    Site B has `share` of the odd clusters, and the other sites' share of the even ones.
    """
    rng = np.random.default_rng([seed, 1])
    site = rng.random(len(y)) < np.where(y % 2, share, 1 - share)
    age = rng.uniform(20, 80, len(y))
    gap = max(np.linalg.norm(X[y == k].mean(0) - X[y == 0].mean(0)) for k in np.unique(y))
    for z in (site, age / age.std()):
        effect = (1 + rng.normal(size=X.shape[1:])) * (X.std(0) > 0)
        X = X + np.multiply.outer(z, effect * 2 * gap / np.linalg.norm(effect))
    return X.astype(np.float32), {"age": age, "site": np.where(site, "B", "A")}


def error(X: np.ndarray, y: np.ndarray, **arguments: object) -> float:
    labels = DEEM(len(set(y)), random_state=0).fit_predict(X, **arguments)
    return 100 * clustering_error(y, labels)


def covariates(options: argparse.Namespace) -> None:
    columns = "no effects", "ignored", "as covariates", "confounded 70 : 30"
    header("Error (%) with a site and an age effect", "data", *columns)
    for name, study in studies(options):
        errors = []
        for seed in options.seeds:
            X, y = study(seed)
            moved = [with_effects(X, y, share, seed) for share in (0.5, 0.7)]
            errors.append([error(X, y), error(moved[0][0], y)])
            errors[-1] += [error(data, y, covariates=z) for data, z in moved]
        row([name, *np.mean(errors, 0)])


def masks(options: argparse.Namespace) -> None:
    header("An ellipsoid as the mask", "data", "error (%)", "masked", "time, masked over unmasked")
    for name, study in studies(options):
        found = []
        for seed in options.seeds:
            X, y = study(seed)
            gaps = np.ptp([X[y == k].mean(0) for k in np.unique(y)], axis=0)
            mask = ellipsoid(X.shape[1:]) | (gaps > 0.5 * X.std(0))  # It must not cut the signal.
            hidden = np.where(mask, X, np.nan)
            found.append([*timed_error(X, y), *timed_error(hidden, y, mask=mask)])
        plain, plain_time, masked, masked_time = np.mean(found, 0)
        row([name, plain, masked, f"{masked_time / plain_time:.2f}"])


def timed_error(X: np.ndarray, y: np.ndarray, **arguments: object) -> tuple[float, float]:
    start = time.process_time()
    return error(X, y, **arguments), time.process_time() - start


def stabilities(options: argparse.Namespace) -> None:
    header("Stability over 20 refits, with K = 3", "data", "lowest", "mean", "highest")
    for dims in ((20,), (10, 10, 4)):
        for name, gap in (("clear clusters", 1.5), ("noise", 0.0)):
            found = []
            for seed in options.seeds[:3]:
                rng = np.random.default_rng(seed)
                X = rng.normal(size=(150, *dims)) + gap * rng.normal(size=(3, *dims)).repeat(50, 0)
                model = DEEM(3, random_state=0, verbose=False).fit(X)
                found.append(stability(model, X, random_state=0).overall)
            spread = (f"{summary(found):.2f}" for summary in (min, np.mean, max))
            row([f"{name}, {' x '.join(map(str, X.shape))}", *spread])


def long_fit(n: int, p: int) -> list[float]:
    """Noise under five dense patterns, where one entry in 200 differs by two deviations."""
    generator, y = torch.Generator().manual_seed(0), torch.arange(n) % 2
    X, loadings, patterns = (torch.randn(s, generator=generator) for s in ((n, p), (n, 5), (5, p)))
    X.addmm_(loadings, patterns, alpha=0.2)[1::2, ::200] += 2
    model, start = DEEM(random_state=0), time.process_time()
    peak = peak_memory(model, X)
    elapsed = time.process_time() - start
    return [X.nbytes / 1e6, peak, elapsed, 100 * clustering_error(y, model.labels_)]


def memory(options: argparse.Namespace) -> None:
    header("Long vectors", "shape", "input (MB)", "peak beyond it (MB)", "seconds", "error (%)")
    for n, p in ((200, 200_000), (200, 1_000_000)):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # No freed memory to reuse.
            row([f"{n} x {p:,}", *fresh.submit(long_fit, n, p).result()])


def vectors(options: argparse.Namespace) -> None:
    columns = "shape", "error (%)", "seconds", "over KMeans(n_init=10)"
    header("Long vectors with few rows", "data", *columns)
    for name in options.vectors if options.data else ():
        X, y = load_set(options.data, name)
        ours = seconds(partial(error, X, y))
        ratio = ours / kmeans_time(torch.from_numpy(X), len(set(y)))
        row([Path(name).name, " x ".join(map(str, X.shape)), error(X, y), f"{ours:.3f}", ratio])


def main() -> None:
    tables = {table.__name__: table for table in (covariates, masks, stabilities, memory, vectors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of NAME.npz files with X and y")
    parser.add_argument("--scans", nargs="*", default=SCANS, help="the NAMEs to plant a region in")
    parser.add_argument("--vectors", nargs="*", default=VECTORS, help="the NAMEs of wide sets")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    options.seeds = seeds(options.replicates)
    warnings.simplefilter("ignore", FitWarning)
    describe()
    for name in options.only:
        tables[name](options)


if __name__ == "__main__":
    main()
