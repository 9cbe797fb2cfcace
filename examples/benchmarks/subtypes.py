"""Subtypes against controls, simulated in real recordings, beside k-means and a HYDRA-style peer.

    python examples/benchmarks/subtypes.py --data FOLDER
    python examples/benchmarks/subtypes.py --only whole_brain [--scans 1000]

recordings.py names the files of FOLDER that stand for healthy people. `--replicates` counts the
draws of each case. The whole-brain study runs only when it is named: it takes as long as the rest.
"""

import argparse
import itertools
import statistics
from dataclasses import dataclass
from functools import partial

import numpy as np
from common import (
    error,
    header,
    median,
    percent,
    print_tables,
    row,
    seeds,
    table_parser,
    timed,
)
from polytope import polytope, z_score_kmeans
from recordings import generator, lively, recordings, sizes
from sklearn.cluster import KMeans
from whole_brain import whole_brain

from torchdeem import DEEM
from torchdeem.metrics import significance

FOUND = 10.0  # the error among the patients, in percent, below which a study counts as found
LEVEL = 0.05
LOSSES = (0.1, 0.3), (0.05, 0.15)
CLEAR_LOSS = 0.15, 0.35  # for choosing the number of subtypes
PARCELS, OWN_PARCELS = 80, 3
CONTROLS = 0.4


@dataclass(frozen=True)
class Study:
    X: np.ndarray
    y: np.ndarray  # -1 for controls
    loss: np.ndarray
    seed: int

    def fit(self, k: int | range) -> DEEM:
        return DEEM(k, random_state=self.seed).fit(self.X, reference=self.y < 0)

    def error(self, model: DEEM) -> float:
        return error(self.y[self.y >= 0], model.predict(self.X[self.y >= 0]))

    def part(self, rows: np.ndarray) -> "Study":
        return Study(self.X[rows], self.y[rows], self.loss[rows], self.seed)


def draw(name: str, scans: np.ndarray, k: int, losses: tuple[float, float], seed: int) -> Study:
    """Each patient loses a share of the signal in one common parcel and in their subtype's.

    The signal is an entry's value, or in signed data the range of its central 95% of values.
    """
    rng, n = generator(seed, name, k, losses), len(scans)
    inside = lively(scans.std(0))
    atlas = np.full(inside.shape, -1)
    parcels = KMeans(PARCELS, n_init=1, random_state=seed).fit_predict(np.argwhere(inside))
    atlas[inside] = rng.permutation(PARCELS)[parcels]
    hit = np.array([(atlas // OWN_PARCELS == j) | (atlas == PARCELS - 1) for j in range(k)])
    y = rng.permutation(np.where(np.arange(n) < CONTROLS * n, -1, np.arange(n) % k))
    loss = np.where(y < 0, 0, rng.uniform(*losses, n))
    signed = np.quantile(scans, 0.05) < 0
    signal = np.ptp(np.quantile(scans, [0.025, 0.975], axis=0), axis=0) if signed else scans
    X = scans - np.einsum("n,n...->n...", loss, hit[y]) * signal
    return Study(X.astype(np.float32), y, loss, seed)


@dataclass(frozen=True)
class Outcome:
    groups: tuple[str, ...]  # its background, number of subtypes and losses
    errors: tuple[float, ...]  # the default's, k-means', the polytope's
    time_ratio: float
    correlation: float | None = None  # These two only where the subtypes were found.
    new_error: float | None = None


def outcome(study: Study, k: int, groups: tuple[str, ...]) -> Outcome:
    patients, arguments = study.y >= 0, (study.X, study.y < 0, k, study.seed)
    model, ours = timed(study.fit, k)
    faces, theirs = timed(polytope, *arguments)
    peers = (error(study.y[patients], each) for each in (z_score_kmeans(*arguments), faces))
    errors = study.error(model), *peers
    if errors[0] >= FOUND:
        return Outcome(groups, errors, ours / theirs)
    correlation = np.corrcoef(model.severity(study.X[patients]), study.loss[patients])[0, 1]
    new = np.arange(len(patients)) % 3 == 0
    new_error = study.part(new).error(study.part(~new).fit(k))
    return Outcome(groups, errors, ours / theirs, correlation, new_error)


def accuracy(options: argparse.Namespace) -> None:
    def summary(group: str) -> None:
        own = [each for each in outcomes if group in (*each.groups, "all")]
        errors = np.transpose([each.errors for each in own])
        cells = [f"{each.mean():.1f} ({percent(each < FOUND)})" for each in errors]
        found = [each for each in own if each.correlation is not None]
        cells.append(median(each.correlation for each in found))
        cells.append(np.mean([each.new_error for each in found]) if found else "")
        ratio = statistics.geometric_mean(each.time_ratio for each in own)
        row([group, len(own), *cells, f"{ratio:.2f}"])

    if not (backgrounds := recordings(options)):
        return
    columns = "default", "k-means on z-scores", "polytope", "where found: severity's correlation"
    columns += "where found: error on new patients", "time over the polytope"
    title = f"Error (%) among the patients; in brackets, the share of studies under {FOUND:g}%"
    header(f"{title} ({sizes(backgrounds)})", "studies", "number", *columns)
    counts = {f"{k} subtypes": k for k in (2, 3)}
    losses = {_loss(each): each for each in LOSSES}
    outcomes = []
    for name, scans in backgrounds.items():
        for count, loss, seed in itertools.product(counts, losses, seeds(options.replicates)):
            study = draw(name, scans, counts[count], losses[loss], seed)
            outcomes.append(outcome(study, counts[count], (name, count, loss)))
        summary(name)
    for group in (*counts, *losses, "all"):
        summary(group)


def count(options: argparse.Namespace) -> None:
    def summary(name: object, excess: list[int]) -> None:
        signs = np.sign(excess)
        row([name, len(signs), *(percent(signs == sign) for sign in (0, -1, 1))])

    if not (backgrounds := recordings(options)):
        return
    columns = "studies", "right (%)", "too few (%)", "too many (%)"
    header(f"The number chosen from `range(1, 6)`, at a {_loss(CLEAR_LOSS)}", "subtypes", *columns)
    everything = []
    for k in (1, 2, 3, 4):
        excess = [
            draw(name, scans, k, CLEAR_LOSS, seed).fit(range(1, 6)).n_clusters_ - k
            for name, scans in backgrounds.items()
            for seed in seeds(options.replicates)
        ]
        summary(k, excess)
        everything += excess
    summary("all", everything)


def p_values(options: argparse.Namespace) -> None:
    if not (backgrounds := recordings(options)):
        return
    columns = "studies", "tested", f"`p_value` < {LEVEL} (%)", f"`p_reference` < {LEVEL} (%)"
    header(f"Two subtypes are fitted and tested, at a {_loss(LOSSES[0])}", "truth", *columns)
    truths = {
        "no disease": partial(draw, k=1, losses=(0, 0)),
        "one subtype": partial(draw, k=1, losses=LOSSES[0]),
        "two, where found": partial(draw, k=2, losses=LOSSES[0]),
    }
    for truth, make in truths.items():
        results, draws = [], list(itertools.product(backgrounds, seeds(2 * options.replicates)))
        for name, seed in draws:
            study = make(name, backgrounds[name], seed=seed)
            model = study.fit(2)
            if study.y.max() == 0 or study.error(model) < FOUND:
                results.append(
                    significance(model, study.X, reference=study.y < 0, random_state=seed)
                )
        subtypes = percent(each.p_value < LEVEL for each in results)
        disease = percent(each.p_reference < LEVEL for each in results)
        row([truth, len(draws), len(results), subtypes, disease])


def _loss(losses: tuple[float, float]) -> str:
    return f"loss of {100 * losses[0]:g} to {100 * losses[1]:g}%"


def main() -> None:
    tables = [accuracy, count, p_values, whole_brain]
    parser = table_parser(__doc__, tables, replicates=2)
    parser.set_defaults(only=[table.__name__ for table in tables if table is not whole_brain])
    parser.add_argument("--scans", type=int, default=1000, help="of the whole-brain study")
    parser.add_argument("--grid", type=int, nargs=3, default=[91, 109, 91], help="of each of them")
    print_tables(tables, parser.parse_args())


if __name__ == "__main__":
    main()
