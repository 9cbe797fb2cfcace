"""A simulated whole-brain study, from files to a verdict (Linux): a table of subtypes.py."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import FIRST_SEED, error, header, row, timed
from polytope import z_score_kmeans
from scipy import ndimage

from torchdeem import DEEM
from torchdeem._readers import ReadOptions, read
from torchdeem.metrics import significance

LOSS = 0.1, 0.3
FACTORS = 10  # smooth patterns in which healthy brains vary together

Run = tuple[np.ndarray, list[float], str]  # the patients' labels, each stage's seconds, a p-value


def write_study(folder: Path, n: int, grid: tuple[int, ...]) -> np.ndarray:
    """Compressed NIfTI scans and a mask. Gives the subtypes: 0, 1, or -1 for two fifths."""
    import nibabel

    def smooth_noise(width: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal(grid, np.float32), width)[brain]
        return noise / noise.std()

    def save(volume: np.ndarray, path: Path) -> None:
        nibabel.Nifti1Image(volume, np.diag([2.0, 2, 2, 1])).to_filename(path)

    rng = np.random.default_rng(FIRST_SEED)
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, d) for d in grid), indexing="ij"), -1)
    brain = np.linalg.norm(places, axis=-1) < 0.8
    centres = 0.5 * np.vstack([np.eye(3), -np.eye(3)])
    balls = np.linalg.norm(places[brain] - centres[:, None], axis=-1) < 0.15
    regions = balls[[0, 1, 2]].any(0), balls[[0, 4, 5]].any(0)
    factors = np.array([smooth_noise(min(grid) / 15) for _ in range(FACTORS)])
    y = rng.permutation(np.where(np.arange(n) < 0.4 * n, -1, np.arange(n) % 2))
    (folder / "scans").mkdir()
    save(brain.astype(np.uint8), folder / "mask.nii.gz")
    volume = np.zeros(grid, np.float32)
    for i, subtype in enumerate(y):
        values = 1 + 0.03 * rng.normal(size=FACTORS) @ factors + 0.1 * smooth_noise(min(grid) / 90)
        if subtype >= 0:
            values *= 1 - rng.uniform(*LOSS) * regions[subtype]
        volume[brain] = values
        save(volume, folder / "scans" / f"sub-{i:06}.nii.gz")
    return y


def ours(folder: Path, controls: np.ndarray) -> Run:
    samples, reading = timed(read, folder / "scans", ReadOptions(mask=folder / "mask.nii.gz"))
    arguments = {"mask": samples.mask, "reference": controls}
    model, fitting = timed(lambda: DEEM(2, random_state=FIRST_SEED).fit(samples.x, **arguments))
    result, testing = timed(
        lambda: significance(model, samples.x, random_state=FIRST_SEED, **arguments)
    )
    return (
        np.asarray(model.labels_)[~controls],
        [reading, fitting, testing],
        f"{result.p_value:.2g}",
    )


def peer(folder: Path, controls: np.ndarray) -> Run:
    import nibabel

    def load() -> np.ndarray:
        brain = nibabel.load(folder / "mask.nii.gz").get_fdata() > 0
        paths = sorted((folder / "scans").iterdir())
        return np.array([np.asarray(nibabel.load(path).dataobj)[brain] for path in paths])

    X, reading = timed(load)
    labels, fitting = timed(z_score_kmeans, X, controls, 2, FIRST_SEED)
    return labels, [reading, fitting], ""


def with_peak(method: Callable[[Path, np.ndarray], Run], *arguments: object) -> tuple[Run, float]:
    """The most gigabytes that the process ever held, with its libraries and mapped files."""
    warnings.simplefilter("ignore")
    run, lines = method(*arguments), Path("/proc/self/status").read_text().splitlines()
    return run, next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024e-9


def whole_brain(options: argparse.Namespace) -> None:
    title = f"{options.scans:,} scans of {' x '.join(map(str, options.grid))} under a mask"
    columns = "error (%)", "`p_value`", "reading (s)", "fit (s)", "test (s)", "all (s)"
    header(f"{title}, from files", "method", *columns, "time over k-means", "peak memory (GB)")
    with tempfile.TemporaryDirectory() as folder:
        y, totals = write_study(Path(folder), options.scans, tuple(options.grid)), []
        for name, method in (("k-means on z-scores", peer), ("default", ours)):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # Its peak is its own.
                run, peak = fresh.submit(with_peak, method, Path(folder), y < 0).result()
            labels, seconds, p_value = run
            totals.append(sum(seconds))
            stages = [*seconds, ""][:3]
            cells = error(y[y >= 0], labels), p_value, *stages, totals[-1], totals[-1] / totals[0]
            row([name, *cells, f"{peak:.2f}"])
