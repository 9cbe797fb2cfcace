"""Small departures from the tensor normal model: the nearly-normal table of accuracy.py."""

import argparse

import numpy as np
from common import error, header, kmeans, row, seeds, spectral

from torchdeem import DEEM
from torchdeem.datasets import simulate

SEPARATION = 1.5**2  # At the paper's own, the optimal rule's error would hide the differences.


def gains(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (X.T * rng.lognormal(0, 0.1, len(X))).T


def heavy_tails(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (X.T / np.sqrt(rng.gamma(4, 1 / 4, len(X)))).T


def nuisance(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return X + np.multiply.outer(rng.normal(size=len(X)), rng.normal(0, 0.4 * X.std(), X.shape[1:]))


def skew(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.exp(X / X.std() / 3)


def entry_scales(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return X * rng.lognormal(0, 0.2, X.shape[1:])


DEPARTURES = {
    "a gain of 10% for each sample": gains,
    "heavy tails (t, 8 degrees)": heavy_tails,
    "one nuisance pattern": nuisance,
    "skew": skew,
    "a scale of 20% for each entry": entry_scales,
}


def nearly_normal(options: argparse.Namespace) -> None:
    def excess(departure: str, name: str, seed: int) -> list[float]:
        data = simulate(name, separation=SEPARATION, random_state=seed)
        X, k = data.X.numpy(), data.n_clusters
        if departure in DEPARTURES:
            X = DEPARTURES[departure](X, np.random.default_rng(seed)).astype(np.float32)
        labels = DEEM(k, random_state=seed).fit_predict(X), kmeans(X, k, seed), spectral(X, k, seed)
        optimal = error(data.y, data.optimal_labels())
        return [error(data.y, each) - optimal for each in labels]

    title = "Nearly normal: points above the clean data's optimal rule"
    header(title, "departure", "default, M1", "default, M3", "default", "k-means", "spectral")
    draws, table = seeds(max(1, options.replicates // 4)), []
    for departure in ("none", *DEPARTURES):
        found = np.mean([[excess(departure, m, seed) for m in ("M1", "M3")] for seed in draws], 0)
        table.append([*found[:, 0], *found.mean(0)])
        row([departure, *table[-1]])
    row(["mean of the departures", *np.mean(table[1:], 0)])
