"""Differences of many shapes in real recordings, and what each part of the search buys.

    python examples/benchmarks/patterns.py --data FOLDER

recordings.py names the files of FOLDER that get a planted difference. `--replicates` counts the
draws of M1 to M6; every 20 of them bring one draw of each planted case.
"""

import argparse
import statistics
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
from common import (
    error,
    header,
    kmeans,
    load_set,
    percent,
    print_tables,
    row,
    seeds,
    table_parser,
    timed,
)
from recordings import DESIGNS, SHAPES, Case, cases, generator, recordings, sizes

from torchdeem import DEEM
from torchdeem._algebra import screened_lasso
from torchdeem._search import gap, graph, pieces, sparse
from torchdeem.datasets import MODELS, simulate

FOUND = 5.0  # the error, in percent, below which a case counts as found
REAL_SETS = "basicmotions", "more/coil20", "more/fsdd_speaker", "text/agnews_minilm"
TAIL = 20_000, 64, 150  # rows, entries and clusters

# Each method's package, and what its search returns when it has found nothing.
METHODS = {
    "pieces": (pieces, None),
    "sparse EM": (sparse, (None, {})),
    "graph": (graph, None),
    "gap": (gap, []),
}

Problem = tuple[np.ndarray, np.ndarray, int]  # samples, labels and a seed


@dataclass(frozen=True)
class Outcome:
    groups: tuple[str, ...]
    error: float
    least_error: float  # among the answer and its alternatives
    found: bool
    offered: bool  # found by the answer or by an alternative
    kmeans_error: float
    time_ratio: float


def finds(y: np.ndarray, labels: object) -> bool:
    """A low error alone would let a group of 5% go missing, so most of each must be set apart."""
    labels = np.asarray(labels)
    counts = np.array([np.bincount(labels[y == k], minlength=labels.max() + 1) for k in set(y)])
    return error(y, labels) < FOUND and len(set(counts.argmax(1))) == len(counts)


def outcome(case: Case) -> Outcome:
    k = len(set(case.y))
    model, ours = timed(DEEM(k, random_state=case.seed).fit, case.X)
    labels, theirs = timed(kmeans, case.X, k, case.seed)
    answers = [model.labels_, *(each["labels"] for each in model.alternatives_)]
    errors, found = ([judge(case.y, each) for each in answers] for judge in (error, finds))
    peer = error(case.y, labels), ours / theirs
    return Outcome(case.groups, errors[0], min(errors), found[0], any(found), *peer)


def with_slices_shuffled(case: Case) -> Case:
    """Every mode in random order, so that nothing can be gained from smoothness."""
    rng = generator(case.seed, *case.groups, "shuffled")
    order = np.ix_(*map(rng.permutation, case.height.shape))
    return replace(
        case, X=np.ascontiguousarray(case.X[(slice(None), *order)]), height=case.height[order]
    )


def planted(options: argparse.Namespace) -> None:
    _planted("Patterns planted in real recordings", list(DESIGNS), False, options)


def shuffled(options: argparse.Namespace) -> None:
    _planted("The even cases, with the slices of every mode shuffled", ["even"], True, options)


def _planted(title: str, designs: list[str], shuffle: bool, options: argparse.Namespace) -> None:
    def summary(group: str) -> None:
        own = [each for each in outcomes if group in (*each.groups, "all")]
        shares = percent(each.found for each in own), percent(each.offered for each in own)
        errors = np.mean([(each.error, each.kmeans_error) for each in own], 0)
        ratio = statistics.geometric_mean(each.time_ratio for each in own)
        row([group, len(own), *shares, *errors, f"{ratio:.2f}"])

    if not (backgrounds := recordings(options)):
        return
    columns = f"under {FOUND:g}% error (%)", "counting `alternatives_` (%)", "mean error"
    columns += "k-means' error", "time over k-means"
    header(f"{title} ({sizes(backgrounds)})", "cases", "number", *columns)
    _warm_up()
    outcomes = []
    for name, scans in backgrounds.items():
        for case in cases(name, scans, designs, _draws(options)):
            outcomes.append(outcome(with_slices_shuffled(case) if shuffle else case))
        summary(name)
    for group in (*SHAPES, *(designs if len(designs) > 1 else ()), "all"):
        summary(group)


def sites(options: argparse.Namespace) -> None:
    path = options.data and options.data / "studies" / "abide_fc.npz"
    if not path or not path.exists():
        return
    with np.load(path) as file:
        X, y = file["X"].astype(np.float32), np.unique(file["site"], return_inverse=True)[1]
    count = min(3, options.replicates)
    columns = "default", "best with `alternatives_`", "k-means", "time over k-means"
    header(f"Error (%) by site, over {count} seed(s)", "set", "shape", "K", *columns)
    _warm_up()
    found = [outcome(Case((), seed, X, y, np.zeros(X.shape[1:]))) for seed in seeds(count)]
    errors = np.mean([(each.error, each.least_error, each.kmeans_error) for each in found], 0)
    ratio = statistics.geometric_mean(each.time_ratio for each in found)
    row([path.stem, " x ".join(map(str, X.shape)), y.max() + 1, *errors, f"{ratio:.2f}"])


def long_tail(seed: int) -> Problem:
    """Clusters that do not overlap, of which the j-th has a share proportional to 1 / j."""
    (n, p, k), rng = TAIL, np.random.default_rng(seed)
    shares = 1 / np.arange(1, k + 1)
    y = rng.choice(k, n, p=shares / shares.sum())
    X = rng.normal(size=(k, p))[y] + rng.normal(size=(n, p)) * np.linspace(1.5, 0.3, p)
    return X.astype(np.float32), y, seed


def simulated(name: str, count: int) -> Iterator[Problem]:
    for seed in seeds(count):
        data = simulate(name, random_state=seed)
        yield data.X.numpy(), data.y.numpy(), seed


def mix(options: argparse.Namespace) -> Iterator[tuple[str, list[Problem]]]:
    for name in ("M1", "M3"):
        yield name, list(simulated(name, max(1, options.replicates // 2)))
    yield "a long tail, {:,} x {}, K = {}".format(*TAIL), [long_tail(seeds(1)[0])]
    backgrounds = recordings(options)
    for design in ("even", "15%") if backgrounds else ():
        chosen = []
        for i, (name, scans) in enumerate(backgrounds.items()):  # Another shape in each.
            chosen += list(cases(name, scans, [design], _draws(options)))[
                i % len(SHAPES) :: len(SHAPES)
            ]
        yield f"patterns, {design}", [(case.X, case.y, case.seed) for case in chosen]
    for file in REAL_SETS if options.data else ():
        name = file.split("/")[-1]
        if (options.data / f"{file}.npz").exists() and (not options.sets or name in options.sets):
            yield name, [(*load_set(options.data, file), seeds(1)[0])]


def fit_errors(problems: list[Problem]) -> list[float]:
    return [error(y, DEEM(len(set(y)), random_state=s).fit_predict(X)) for X, y, s in problems]


def methods(options: argparse.Namespace) -> None:
    def without(method: str | None, problems: list[Problem]) -> tuple[float, float]:
        package, nothing = METHODS.get(method, (None, None))
        with patch.object(package, "search", return_value=nothing) if package else nullcontext():
            errors, seconds = timed(fit_errors, problems)
        return np.mean(errors), seconds

    columns = "all methods", *(f"without {method}" for method in METHODS)
    header("Error (%) with one method of the search removed", "data", "cases", *columns)
    _warm_up()
    table = []
    for name, problems in mix(options):
        table.append(np.array([without(method, problems) for method in (None, *METHODS)]))
        row([name, len(problems), *table[-1][:, 0]])
    errors, seconds = np.transpose(table)
    row(["mean of the rows", "", *errors.mean(1)])
    ratios = (f"{statistics.geometric_mean(each / seconds[0]):.2f}" for each in seconds)
    row(["time over all methods", "", *ratios])


def fibre(options: argparse.Namespace) -> None:
    columns = "draws", "default", "without the discount", "its worth (s.e.)"
    header("Error (%) without the discount within a fibre", "model", *columns)
    table = []
    for name in MODELS:
        count = max(1, options.replicates // 4) if name == "M7" else options.replicates
        problems = list(simulated(name, count))
        default = np.array(fit_errors(problems))
        with patch.object(screened_lasso, "_FIBRE_DISCOUNT", 0.0):
            plain = np.array(fit_errors(problems))
        variance = np.var(plain - default, ddof=1) / count if count > 1 else np.nan
        table.append([default.mean(), plain.mean(), variance])
        row([name, count, *_worth(*table[-1])])
    default, plain, variance = np.mean(table, 0)
    row(["mean", "", *_worth(default, plain, variance / len(table))])


def _worth(default: float, plain: float, variance: float) -> list[object]:
    return [default, plain, f"{plain - default:.2f} ({variance**0.5:.2f})"]


def _draws(options: argparse.Namespace) -> int:
    return max(1, options.replicates // 20)


def _warm_up() -> None:
    """Both libraries load some parts at their first use, which must not be timed."""
    X = np.random.default_rng(0).normal(size=(30, 4, 3)).astype(np.float32)
    DEEM(2, random_state=0).fit(X)
    kmeans(X, 2, 0)


def main() -> None:
    tables = [planted, shuffled, sites, methods, fibre]
    print_tables(tables, table_parser(__doc__, tables, replicates=20).parse_args())


if __name__ == "__main__":
    main()
