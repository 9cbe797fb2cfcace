"""Real recordings, made small, and differences of many shapes to plant in them."""

import argparse
import itertools
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from common import seeds
from scipy import ndimage

# The file in the data folder; the array whose commonest value marks the samples to keep; and the
# length of the runs of entries that are averaged along each mode.
RECORDINGS = {
    "brains": ("studies/pixar_t1", "coil", 2),
    "connectomes": ("studies/abide_fc", None, 2),
    "trials": ("studies/n400_eeg", None, 1),
    "hippocampus": ("backgrounds/hippocampus", None, 2),
    "shirts": ("fashion5k", "y", 1),
}
MOST_SAMPLES = 300
SHAPES = "spots", "boxes", "sheet", "islands", "specks"
# The clusters' shares, and the weakest and strongest sample's multiple of the depth.
DESIGNS = {
    "even": ((0.5, 0.5), (1, 1)),
    "15%": ((0.85, 0.15), (1, 1)),
    "5%": ((0.95, 0.05), (1, 1)),
    "graded": ((0.4, 0.3, 0.3), (0.65, 1.35)),
}
DEPTH = 2.0  # at a pattern's peak, in the standard deviations of the entries that it touches


@dataclass(frozen=True)
class Case:
    groups: tuple[str, ...]  # its background, shape and design
    seed: int
    X: np.ndarray
    y: np.ndarray
    height: np.ndarray  # of the planted patterns: 1 at a peak, 0 where nothing was changed


def generator(seed: int, *names: object) -> np.random.Generator:
    """Seeded by name, so that a case is the same whichever others are run."""
    return np.random.default_rng([seed, zlib.crc32(" ".join(map(str, names)).encode())])


def coarsened(X: np.ndarray, run: int) -> np.ndarray:
    for axis in range(1, X.ndim):
        X = np.add.reduceat(X, np.arange(0, X.shape[axis], run), axis) / run
    return X


def recordings(options: argparse.Namespace) -> dict[str, np.ndarray]:
    """Those that the data folder holds and `--sets` allows."""
    found = {}
    for name, (file, key, run) in RECORDINGS.items():
        path = options.data and options.data / f"{file}.npz"
        if path and path.exists() and (not options.sets or name in options.sets):
            with np.load(path) as arrays:
                X = arrays["X"]
                if key:
                    values, counts = np.unique(arrays[key], return_counts=True)
                    X = X[arrays[key] == values[counts.argmax()]]
            found[name] = coarsened(X[:MOST_SAMPLES].astype(np.float32), run)
    return found


def sizes(backgrounds: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name} {' x '.join(map(str, X.shape))}" for name, X in backgrounds.items())


def lively(sd: np.ndarray) -> np.ndarray:
    """Leaves out the nearly constant entries around a head or a garment."""
    return sd > 0.25 * np.quantile(sd, 0.9)


def pattern(shape: str, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At most 1, and 0 outside the pattern, which keeps to the `allowed` entries."""
    dims, places = np.array(allowed.shape), rng.permutation(np.argwhere(allowed))
    grid = np.moveaxis(np.indices(allowed.shape), 0, -1)
    if shape == "spots":  # Five cones.
        radius = np.maximum(0.1 * dims, 2)
        values = 1 - np.min([np.linalg.norm((grid - at) / radius, axis=-1) for at in places[:5]], 0)
    elif shape == "boxes":
        half = np.maximum(0.07 * dims, 1)
        values = np.any([(abs(grid - at) <= half).all(-1) for at in places[:3]], 0)
    elif shape == "sheet":  # Oblique, one entry thick, and cut to a disc.
        normal, steps = rng.normal(size=len(dims)), grid - places[0]
        near = np.linalg.norm(steps / dims, axis=-1) < 0.35
        values = near & (abs(steps @ normal) <= abs(normal).max() / 2)
    elif shape == "islands":  # Where a smooth random field is highest.
        field = ndimage.gaussian_filter(rng.normal(size=dims), 0.08 * dims, mode="wrap")
        values = (field - np.quantile(field[allowed], 0.85)).clip(0) ** 0.5
    else:
        values = np.zeros(dims)
        values[tuple(places[:20].T)] = 1
    values = np.where(allowed, values, 0).clip(0)
    return values / values.max()


def plant(
    scans: np.ndarray, shape: str, design: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every cluster but the first gains or loses a pattern of its own. The shares are exact."""
    (shares, strengths), n, sd = DESIGNS[design], len(scans), scans.std(0)
    y = rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n))
    heights = np.array([np.zeros(sd.shape), *(pattern(shape, lively(sd), rng) for _ in shares[1:])])
    effects = np.zeros_like(heights)
    for effect, height in zip(effects[1:], heights[1:], strict=True):
        effect += rng.choice([-DEPTH, DEPTH]) * np.average(sd, weights=height) * height
    X = scans + np.einsum("n,n...->n...", rng.uniform(*strengths, n), effects[y])
    return X.astype(np.float32), y, heights.max(0)


def cases(name: str, scans: np.ndarray, designs: Iterable[str], draws: int) -> Iterator[Case]:
    for seed, shape, design in itertools.product(seeds(draws), SHAPES, designs):
        groups = name, shape, design
        yield Case(groups, seed, *plant(scans, shape, design, generator(seed, *groups)))
