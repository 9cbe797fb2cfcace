"""How often clusters are claimed where there are none, and confirmed where there are some.

    python examples/benchmarks/significance.py --data FOLDER

recordings.py names the files of FOLDER that lend their variation. `--replicates` counts the draws
of each kind of set without clusters from each background: 17 give more than 400 sets. The grid of
null designs runs only when it is named, with `--draws` studies of each design:

    python examples/benchmarks/significance.py --only null_grid [--draws 400] [--designs NAME ...]
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from common import (
    FIRST_SEED,
    Result,
    error,
    flat,
    header,
    median,
    percent,
    print_tables,
    row,
    seeds,
    table_parser,
)
from null_designs import DESIGNS, null_grid
from recordings import Case, cases, coarsened, generator, lively, pattern, recordings, sizes
from scipy import stats
from sklearn.cluster import KMeans
from subtypes import LOSSES, draw

from torchdeem import DEEM, FitWarning
from torchdeem.datasets import simulate
from torchdeem.metrics import replication, significance

LEVEL = 0.05
RIGHT = 5.0  # the error, in percent, below which a fit counts as right
KINDS = "Gaussian", "heavy-tailed", "skewed", "a continuum"
ROWS = 50, 120  # of the sets without clusters, in turn
MOST_ENTRIES = 1200  # Larger backgrounds are coarsened for those sets.
SIGCLUST_DRAWS = 40

Judge = Callable[[np.ndarray, int], list[bool]]  # from samples and a seed to a row of verdicts


def timed(work: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """The result of one call, and its seconds of processor time."""
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def cluster_index(scores: np.ndarray, seed: int) -> float:
    """The share of the sum of squares that 2-means leaves."""
    within = KMeans(2, n_init=3, random_state=seed).fit(scores).inertia_
    return within / (len(scores) * scores.var(0).sum())


def sigclust(X: np.ndarray, seed: int) -> float:
    """SigClust: the cluster index against that of a Gaussian with the sample's eigenvalues.

    The eigenvalues are not thresholded, and a normal law is fitted to the simulated indices.
    """
    centred = flat(X).astype(float) - flat(X).mean(0)
    squares, vectors = np.linalg.eigh(centred @ centred.T)
    lengths, rng = squares.clip(0) ** 0.5, generator(seed, "SigClust")
    drawn = (rng.normal(size=vectors.shape) * lengths for _ in range(SIGCLUST_DRAWS))
    null = [cluster_index(scores, seed) for scores in drawn]
    return stats.norm.cdf(cluster_index(vectors * lengths, seed), np.mean(null), np.std(null))


def sigclust_of_pairs(X: np.ndarray, labels: np.ndarray, k: int, seed: int) -> float:
    """The largest over the pairs of clusters, as `p_value` is."""
    if np.bincount(labels, minlength=k).min() < 2:
        return 1.0
    return max(
        sigclust(X[np.isin(labels, pair)], seed) for pair in itertools.combinations(range(k), 2)
    )


def small_backgrounds(options: argparse.Namespace) -> dict[str, np.ndarray]:
    found = recordings(options)
    if not options.sets or "white" in options.sets:
        found["white"] = generator(FIRST_SEED, "white").normal(size=(3000, 8, 8, 5))
    for name in found:
        while found[name][0].size > MOST_ENTRIES:
            found[name] = coarsened(found[name], 2)
    return found


def without_clusters(like: np.ndarray, kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """The principal components of `like`, with scores from a law that has a single mode."""
    mean = flat(like).mean(0)
    _, lengths, axes = np.linalg.svd(flat(like) - mean, full_matrices=False)
    scores = rng.normal(size=(n, len(axes)))
    if kind == "heavy-tailed":  # Student's t with 4 degrees of freedom.
        scores /= np.sqrt(rng.chisquare(4, (n, 1)) / 2)
    elif kind == "skewed":
        scores = (rng.gamma(2, size=scores.shape) - 2) / 2**0.5
    elif kind == "a continuum":  # Uniform along the first component, at twice its spread.
        scores[:, 0] = 2 * 3**0.5 * rng.uniform(-1, 1, n)
    X = mean + (scores * lengths / len(like) ** 0.5) @ axes
    return X.reshape(n, *like.shape[1:]).astype(np.float32)


def null_sets(
    backgrounds: dict[str, np.ndarray], kind: str, draws: int
) -> Iterator[tuple[np.ndarray, int]]:
    for seed, (i, name) in itertools.product(seeds(draws), enumerate(backgrounds)):
        n = ROWS[(seed + i) % len(ROWS)]
        yield without_clusters(backgrounds[name], kind, n, generator(seed, name, kind)), seed


def _null_table(
    title: str, columns: tuple[str, ...], judge: Judge, draws: int, options: argparse.Namespace
) -> None:
    backgrounds, everything = small_backgrounds(options), []
    shapes = ", ".join(
        f"{name} {' x '.join(map(str, X.shape[1:]))}" for name, X in backgrounds.items()
    )
    header(f"{title} ({ROWS[0]} or {ROWS[1]} samples like {shapes})", "law", "sets", *columns)
    for kind in KINDS:
        found = [judge(X, seed) for X, seed in null_sets(backgrounds, kind, draws)]
        row([kind, len(found), *map(percent, zip(*found, strict=True))])
        everything += found
    row(["all", len(everything), *map(percent, zip(*everything, strict=True))])


def count(options: argparse.Namespace) -> None:
    def judge(X: np.ndarray, seed: int) -> list[bool]:
        return [DEEM(k, random_state=seed).fit(X).n_clusters_ > 1 for k in (range(1, 6), "auto")]

    title, columns = "No clusters: more than one is chosen (%)", ("`range(1, 6)`", '`"auto"`')
    _null_table(title, columns, judge, max(1, options.replicates // 4), options)


def level(options: argparse.Namespace) -> None:
    def judge(X: np.ndarray, seed: int) -> list[bool]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            model = DEEM(2, random_state=seed).fit(X)
        doubts = "arbitrary split", "the data shows fewer"
        warned = any(doubt in str(each.message).lower() for each in caught for doubt in doubts)
        p_value = significance(model, X, random_state=seed).p_value
        return [not warned, p_value < LEVEL, sigclust(X, seed) < LEVEL]

    columns = "no warning", f"`p_value` < {LEVEL}", f"SigClust < {LEVEL}"
    _null_table("No clusters, K = 2 (%)", columns, judge, options.replicates, options)


@dataclass(frozen=True)
class Tested:
    ours: bool
    not_normal: bool
    peer: bool
    fits: tuple[float, float]  # the time of our test and of SigClust, over that of the fit
    differs: np.ndarray
    support: np.ndarray


def tested(model: DEEM, seconds: float, X: np.ndarray, seed: int) -> Tested:
    result, ours = timed(lambda: significance(model, X, random_state=seed))
    p_value, theirs = timed(sigclust, X, seed)
    maps = np.asarray(result.differs), np.asarray(model.support_)
    rejected = result.p_value < LEVEL, result.p_normal < LEVEL, p_value < LEVEL
    return Tested(*rejected, (ours / seconds, theirs / seconds), *maps)


def match(claimed: np.ndarray, height: np.ndarray) -> tuple[float, float]:
    """The share of `claimed` that was changed, and the share of the core that is claimed."""
    return (height[claimed] > 0).sum() / max(1, claimed.sum()), claimed[height >= 0.5].mean()


def power(options: argparse.Namespace) -> None:
    def summary(name: str, number: int, found: list[Tested]) -> None:
        rates = [
            percent(each.ours for each in found),
            percent(each.not_normal for each in found),
            percent(each.peer for each in found),
        ]
        times = [
            statistics.geometric_mean(each.fits[i] for each in found) if found else ""
            for i in (0, 1)
        ]
        row([name, number, len(found), *rates, *times])

    backgrounds = recordings(options)
    columns = "cases", "tested", f"`p_value` < {LEVEL} (%)", f"`p_normal` < {LEVEL} (%)"
    columns += f"SigClust < {LEVEL} (%)", "the test's time in fits", "SigClust's"
    title = f"Two clusters: every draw of M1, and the even patterns fitted within {RIGHT:g}% error"
    header(f"{title} ({sizes(backgrounds)})" if backgrounds else title, "data", *columns)
    found = []
    for seed in seeds(5 * options.replicates):
        X = simulate("M1", separation=2.25, random_state=seed).X.numpy()
        found.append(tested(*timed(DEEM(2, random_state=seed).fit, X), X, seed))
    summary("M1, `separation=2.25`", len(found), found)
    right, total = [], 0
    for name, scans in backgrounds.items():
        own, number = [], 0
        for case in cases(name, scans, ["even"], max(1, options.replicates // 4)):
            model, seconds = timed(DEEM(2, random_state=case.seed).fit, case.X)
            number += 1
            if error(case.y, model.labels_) < RIGHT:
                own.append((case, tested(model, seconds, case.X, case.seed)))
        summary(name, number, [test for _, test in own])
        right, total = right + own, total + number
    if backgrounds:
        summary("all patterns", total, [test for _, test in right])
        _extent([(case, test) for case, test in right if test.ours])


def _extent(confirmed: list[tuple[Case, Tested]]) -> None:
    columns = "`differs`: inside", "core covered", "`support_`: inside", "core covered"
    title = "Where they were confirmed: medians against the planted region and its upper half"
    header(title, "shape", "cases", *columns)
    for shape in (*dict.fromkeys(case.groups[1] for case, _ in confirmed), "all"):
        shares = [
            (*match(test.differs, case.height), *match(test.support, case.height))
            for case, test in confirmed
            if shape in (*case.groups, "all")
        ]
        row([shape, len(shares), *(median(each[i] for each in shares) for i in range(4))])


def one_too_many(options: argparse.Namespace) -> None:
    def judge(name: str, k: int, seed: int) -> tuple[bool, bool]:
        rng = generator(seed, name, k)
        X, y = without_clusters(backgrounds[name], "Gaussian", n, rng), np.arange(n) % k
        sd = X.std(0)
        for cluster in range(1, k):
            X[y == cluster] += 4 * sd * pattern("boxes", lively(sd), rng)
        model = DEEM(k + 1, random_state=seed).fit(X)
        peer = sigclust_of_pairs(X, np.asarray(model.labels_), k + 1, seed)
        return significance(model, X, random_state=seed).p_value < LEVEL, peer < LEVEL

    backgrounds, n = small_backgrounds(options), max(ROWS)
    columns = "fitted", "sets", f"`p_value` < {LEVEL} (%)", f"SigClust of every pair < {LEVEL} (%)"
    header(f"One cluster more than were planted in a Gaussian ({n} samples)", "planted", *columns)
    draws = seeds(max(1, options.replicates // 2))
    for k in (2, 3):
        found = [judge(name, k, seed) for name in backgrounds for seed in draws]
        row([k, k + 1, len(found), *map(percent, zip(*found, strict=True))])


def new_site(options: argparse.Namespace) -> None:
    """Plant two subtypes at every site, or no disease. Fit on all sites but one, and test there."""
    path = options.data and options.data / "studies" / "abide_fc.npz"
    if not (path and path.exists()):
        return
    with np.load(path) as arrays:
        scans, table = arrays["X"].astype("f4"), {name: arrays[name] for name in ("site", "age")}

    def replicated(site: str, losses: tuple[float, float], seed: int) -> tuple[float, ...]:
        study, there = draw("sites", scans, 2, losses, seed), table["site"] == site
        old, new = study.part(~there), study.part(there)
        known, z = ({name: v[rows] for name, v in table.items()} for rows in (~there, there))
        model = DEEM(2, random_state=seed).fit(old.X, reference=old.y < 0, covariates=known)
        model = model.adapted(new.X, reference=new.y < 0, covariates=z)
        test = replication(model, new.X, reference=new.y < 0, covariates=z, random_state=seed)
        ill, severity = new.y >= 0, model.severity(new.X, z)
        wrong = error(new.y[ill], model.predict(new.X, z)[ill])
        return severity[~ill].mean(), severity[ill].mean(), wrong, test.p_value, test.p_reference

    columns = "scans", "controls' severity", "patients' severity", "error (%)", "confirmed (%)"
    header("A frozen model at a new site", "site", *columns, "false alarms without disease (%)")
    for site, size in zip(*np.unique(table["site"], return_counts=True), strict=True):
        ill, healthy = (
            np.array([replicated(site, losses, seed) for seed in seeds(options.replicates)])
            for losses in (LOSSES[0], (0, 0))
        )
        severities = (f"{each:.2f}" for each in ill[:, :2].mean(0))
        rates = percent(ill[:, 3:].max(1) < LEVEL), percent(healthy[:, 4] < LEVEL)
        row([site, size, *severities, ill[:, 2].mean(), *rates])


def main() -> None:
    tables = [count, level, power, one_too_many, new_site, null_grid]
    parser = table_parser(__doc__, tables, replicates=3)
    parser.set_defaults(only=[table.__name__ for table in tables if table is not null_grid])
    parser.add_argument("--draws", type=int, default=400, help="of each null design")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, metavar="NAME", help="only these")
    print_tables(tables, parser.parse_args())


if __name__ == "__main__":
    main()
