"""A known local difference in real scans: the planted table of accuracy.py.

Every cluster but the first gets a region of its own, up to three local standard deviations deep.
"""

import argparse
import itertools
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import error, header, kmeans, load_set, row, seeds, spectral, timed
from scipy import ndimage

from torchdeem import DEEM

# The file in the data folder, and the one class of it to keep.
BACKGROUNDS = {
    "faces": ("olivetti", None),
    "shirts": ("fashion5k", 0),
    "eeg": ("eeg", None),
    "fmri": ("backgrounds/haxby_slice", None),
    "hippocampus": ("backgrounds/hippocampus", None),
}
SHAPES = "round", "streak", "box", "arc"
SIGNS = {"dip": -1, "bump": 1}
DESIGNS = {"50 : 50": (0.5, 0.5), "75 : 25": (0.75, 0.25), "40 : 30 : 30": (0.4, 0.3, 0.3)}
MOST_SCANS = 400
DEPTH = 3.0
WIDTH = 0.06  # a round region's standard deviation, as a share of each side
FOUND = 10.0  # the error, in percent, below which a case counts as found


@dataclass(frozen=True)
class Outcome:
    groups: tuple[str, ...]  # its background, shape, sign and design
    errors: tuple[float, ...]  # the default's, the same on new scans, k-means', spectral's
    in_region: float
    time_ratio: float


def profile(
    shape: str, dims: tuple[int, ...], at: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A region around `at`, turned at random: at most 1, and 0 outside."""
    steps = (np.moveaxis(np.indices(dims), 0, -1) - at) / np.maximum(WIDTH * np.array(dims), 0.7)
    steps = steps @ np.linalg.qr(rng.normal(size=(len(dims), len(dims))))[0]
    along, across = steps[..., 0], steps[..., 1:].copy()
    if shape == "box":  # At this height it has about the round region's norm.
        return 0.6 * ((abs(along) <= 2) & (abs(across) <= 1).all(-1))
    if shape == "arc":
        across[..., 0] -= along**2 / 5
    length, breadth = (1, 1) if shape == "round" else (2, 0.6)
    values = np.exp(-((along / length) ** 2 + ((across / breadth) ** 2).sum(-1)) / 2)
    return np.where(values >= 0.05, values, 0)


def plant(
    scans: np.ndarray, shape: str, sign: int, shares: tuple[float, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changed scans, their labels, and the entries that were changed in any of them."""
    sd = scans.std(0)
    places = np.argwhere(sd >= np.quantile(sd[sd > 0], 0.3))  # Not the empty background.
    effects = np.zeros((len(shares), *sd.shape), np.float32)
    for effect in effects[1:]:
        region = profile(shape, sd.shape, rng.choice(places), rng) * (sd > 0)
        effect += sign * DEPTH * np.average(sd, weights=region) * region
    y = rng.choice(len(shares), len(scans), p=shares)
    return scans + effects[y], y, effects.any(0)


def share_in_region(model: DEEM, region: np.ndarray) -> float:
    """The share of the rule's squared norm within two entries of `region`."""
    energy = (model.coef_ - model.coef_.mean(0)).square().sum(0).numpy()
    near = ndimage.binary_dilation(region, iterations=2)
    return float(energy[near].sum() / energy.sum()) if energy.any() else 0.0


def backgrounds(folder: Path, wanted: list[str] | None) -> Iterator[tuple[str, np.ndarray]]:
    for name, (file, kept) in BACKGROUNDS.items():
        if (folder / f"{file}.npz").exists() and (not wanted or name in wanted):
            X, y = load_set(folder, file)
            yield name, (X if kept is None else X[y == kept])[:MOST_SCANS]


def outcomes(options: argparse.Namespace) -> Iterator[Outcome]:
    draws = seeds(max(1, options.replicates // 100))
    for name, scans in backgrounds(options.data, options.sets):
        cases = itertools.product(draws, SHAPES, SIGNS, DESIGNS)
        for case, (seed, shape, sign, design) in enumerate(cases):
            rng, k = np.random.default_rng([seed, case]), len(DESIGNS[design])
            X, y, region = plant(scans, shape, SIGNS[sign], DESIGNS[design], rng)
            model, ours = timed(DEEM(k, random_state=seed).fit, X)
            labels, theirs = timed(kmeans, X, k, seed)
            new = rng.permutation(len(X)) < len(X) // 3
            predicted = DEEM(k, random_state=seed).fit(X[~new]).predict(X[new])
            errors = error(y, model.labels_), error(y[new], predicted)
            errors += error(y, labels), error(y, spectral(X, k, seed))
            in_region = share_in_region(model, region)
            yield Outcome((name, shape, sign, design), errors, in_region, ours / theirs)


def planted(options: argparse.Namespace) -> None:
    everything = list(outcomes(options))
    if not everything:
        return
    columns = f"under {FOUND:g}% error (%)", "default", "on new scans", "k-means", "spectral"
    columns += "rule in the region", "time over k-means"
    header("A local difference planted in real scans", "cases", "number", *columns)
    for group in (*BACKGROUNDS, *SHAPES, *SIGNS, *DESIGNS, "all"):
        cases = [case for case in everything if group in (*case.groups, "all")]
        if cases:
            found = [case.in_region for case in cases if case.errors[0] < FOUND]
            errors = np.mean([case.errors for case in cases], 0)
            in_region = f"{statistics.median(found):.2f}" if found else ""
            ratio = f"{statistics.geometric_mean(case.time_ratio for case in cases):.2f}"
            share = round(100 * len(found) / len(cases))
            row([group, len(cases), share, *errors, in_region, ratio])
