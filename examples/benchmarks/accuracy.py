"""Make every accuracy table of docs/accuracy.md.

    python examples/benchmarks/accuracy.py --data FOLDER

FOLDER holds one .npz file for each real set, with `X` of shape (n, p1, ..., pM) and labels `y`.
Further sets are in FOLDER/more. planting.py names the scans that get a planted difference.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import (
    FIRST_SEED,
    describe,
    error,
    flat,
    header,
    kmeans,
    load_set,
    row,
    seeds,
    set_names,
    spectral,
)
from departures import nearly_normal
from planting import planted
from sklearn.mixture import GaussianMixture

from torchdeem import DEEM, TensorGMM
from torchdeem.datasets import MODELS, Simulation, simulate

# The paper's Table 1: the optimal rule, k-means, standard EM and DEEM.
TABLE_1 = {
    "M1": (16.81, 32.43, 34.38, 19.85),
    "M2": (9.59, 31.26, 28.20, 12.99),
    "M3": (17.27, 34.57, 32.84, 20.16),
    "M4": (22.31, 44.62, 42.74, 26.84),
    "M5": (8.47, 24.53, 19.64, 10.07),
    "M6": (10.40, 34.69, 27.36, 16.00),
    "M7": (8.30, 34.08, 33.48, 12.27),
}
TABLE_2 = {"bhl20": (14.81, 14.81, 7.41), "bhl30": (11.11, 11.11, 11.11)}  # k-means, EM, DEEM


def replicates(
    name: str, count: int, measure: Callable[[Simulation, int], list[float]], **options: float
) -> np.ndarray:
    """(count, figures)"""
    return np.array([measure(simulate(name, random_state=s, **options), s) for s in seeds(count)])


def default(options: argparse.Namespace) -> None:
    def measure(data: Simulation, seed: int) -> list[float]:
        model = DEEM(data.n_clusters, random_state=seed).fit(data.X)
        errors = [error(data.y, labels) for labels in (data.optimal_labels(), model.labels_)]
        used = model.support_
        return [*errors, float(used[data.support].float().mean()), int(used[~data.support].sum())]

    columns = "optimal", "default", "excess (s.e.)", "printed excess", "recall", "false entries"
    header("The default against the optimal rule", "model", *columns)
    excesses = []
    for name in MODELS:
        found = replicates(name, _count(name, options), measure)
        excess, (optimal, ours, recall, false) = found[:, 1] - found[:, 0], found.mean(0)
        spread = f"{excess.mean():.2f} ({excess.std() / len(excess) ** 0.5:.2f})"
        printed = TABLE_1[name][3] - TABLE_1[name][0]
        row([name, optimal, ours, spread, printed, f"{recall:.2f}", false])
        excesses.append([excess.mean(), printed])
    row(["mean", "", "", *(f"{value:.2f}" for value in np.mean(excesses, 0)), "", ""])


def table1(options: argparse.Namespace) -> None:
    def measure(data: Simulation, seed: int) -> list[float]:
        k, X = data.n_clusters, data.X
        models = [TensorGMM(k), DEEM(k, method="paper"), DEEM(k)]
        labels = [m.set_params(random_state=seed).fit_predict(X) for m in models]
        return [
            error(data.y, each) for each in (data.optimal_labels(), kmeans(X, k, seed), *labels)
        ]

    columns = "optimal", "k-means", "`TensorGMM`", '`method="paper"`', "default"
    header("Table 1, with the printed figures in brackets", "model", *columns)
    for name in MODELS:
        *ours, last = replicates(name, _count(name, options), measure).mean(0)
        row([name, *(f"{a:.1f} ({b:.1f})" for a, b in zip(ours, TABLE_1[name], strict=True)), last])


def separation(options: argparse.Namespace) -> None:
    def measure(data: Simulation, seed: int) -> list[float]:
        models = [DEEM(2, method=m, random_state=seed).fit(data.X) for m in ("paper", "auto")]
        labels = [data.optimal_labels(), kmeans(data.X, 2, seed), *(m.labels_ for m in models)]
        return [*(error(data.y, each) for each in labels), *(m.n_iter_ for m in models)]

    names = "optimal", "k-means", "paper", "default", "paper's iterations", "default's iterations"
    header("M1 with its separation multiplied", "factor", *names)
    factors, table = (0.5, 0.75, 1, 2, 3, 4), []
    for factor in factors:
        table.append(replicates("M1", options.replicates, measure, separation=factor).mean(0))
        row([f"{factor:g}", *table[-1]])
    if options.figure:
        _plot_separation(factors, np.array(table), names, options.figure)


def _plot_separation(factors: tuple, table: np.ndarray, names: tuple, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = {"error (%)": table[:, :4], "above optimal": table[:, :4] - table[:, :1]}
    for ax, (label, values) in zip(
        figure.subplots(1, 3), [*panels.items(), ("iterations", table[:, 4:])], strict=True
    ):
        for i, curve in enumerate(values.T, 4 - values.shape[1]):
            ax.plot(factors, curve, "o-", color=f"C{i}", label=names[i])
        ax.set(xlabel="separation, as a multiple of M1's", ylabel=label)
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def clusters(options: argparse.Namespace) -> None:
    def measure(data: Simulation, seed: int) -> list[float]:
        return [DEEM(range(1, 9), random_state=seed).fit(data.X).n_clusters_]

    header("K chosen from 1 to 8", "model", "K", "right (%)", "too few (%)", "too many (%)")
    for name, k in zip((*MODELS[:5], "noise"), (2, 2, 3, 3, 6, 1), strict=True):
        model, factor = ("M1", 0) if name == "noise" else (name, 1)
        found = replicates(model, options.replicates, measure, separation=factor)
        row([name, k, *(round(100 * hits.mean()) for hits in (found == k, found < k, found > k))])


def five_entries(options: argparse.Namespace) -> None:
    def excess(n: int, dims: tuple[int, ...], share: float, seed: int) -> float:
        generator = torch.Generator().manual_seed(seed)
        X, y = torch.randn(n, *dims, generator=generator), torch.arange(n) < n * share
        places = torch.randperm(X[0].numel(), generator=generator)[:5]
        distance = 4 + torch.rand((), generator=generator)
        X.flatten(1)[y.nonzero(), places] += distance / 5**0.5
        score = X.flatten(1)[:, places].sum(1) * distance / 5**0.5 - distance**2 / 2
        optimal = error(y, score > np.log((1 - share) / share))
        return error(y, DEEM(2, random_state=seed).fit_predict(X)) - optimal

    header("Five entries in white noise: points above optimal", "n", "shape", "50 : 50", "90 : 10")
    shapes = (50,), (1000,), (20, 20), (8, 8, 8), (5, 5, 4, 4)
    for n, dims in [*((200, dims) for dims in shapes), (120, (30, 40))]:
        count = max(1, options.replicates // 2)
        means = [np.mean([excess(n, dims, p, seed) for seed in seeds(count)]) for p in (0.5, 0.1)]
        row([n, " x ".join(map(str, dims)), *means])


def missing(options: argparse.Namespace) -> None:
    def measure(data: Simulation, seed: int) -> list[float]:
        hidden = torch.rand(data.X.shape, generator=torch.Generator().manual_seed(seed + 1)) < 0.1
        X, model = (
            data.X.masked_fill(hidden, torch.nan),
            DEEM(3, missing="impute", random_state=seed),
        )
        return [
            error(data.y, model.fit_predict(x)) for x in (data.X, X, X.where(~hidden, X.nanmean(0)))
        ]

    header("M3 with 10% of its entries missing", "complete", '`missing="impute"`', "entry means")
    row(replicates("M3", max(1, options.replicates // 4), measure).mean(0))


def table2(options: argparse.Namespace) -> None:
    columns = "k-means", "`TensorGMM`", '`method="paper"`', "default"
    header("Table 2, with the printed figures in brackets", "set", *columns)
    for name, printed in TABLE_2.items():
        if (options.data / f"{name}.npz").exists():
            X, y = load_set(options.data, name)
            models = [TensorGMM(3, n_init=30), DEEM(3, method="paper", n_init=30), DEEM(3)]
            labels = [m.set_params(random_state=FIRST_SEED).fit_predict(X) for m in models]
            *ours, last = (error(y, each) for each in (kmeans(X, 3, FIRST_SEED), *labels))
            row([name, *(f"{a:.1f} ({b:.1f})" for a, b in zip(ours, printed, strict=True)), last])


def real(options: argparse.Namespace) -> None:
    _real_sets("Real sets", options.data, options)


def more(options: argparse.Namespace) -> None:
    _real_sets("More real sets", options.data / "more", options)


def _real_sets(title: str, folder: Path, options: argparse.Namespace) -> None:
    names = set_names(folder, options.sets)
    if not names:
        return
    columns = "k-means", "spectral", "Gaussian mixture", "default", "entries used (%)", "K chosen"
    header(title, "set", "shape", "K", *columns)
    table = []
    for name in names:
        X, y = load_set(folder, name)
        k, found = len(np.unique(y)), []
        for seed in seeds(3):
            mixture = GaussianMixture(k, covariance_type="diag", random_state=seed)
            labels = [peer(X, k, seed) for peer in (kmeans, spectral)]
            labels.append(mixture.fit_predict(flat(X).astype(float)))
            model = DEEM(k, random_state=seed).fit(X)
            found.append([error(y, each) for each in (*labels, model.labels_)])
        chosen = DEEM(range(1, 2 * k + 5), random_state=FIRST_SEED).fit(X).n_clusters_
        table.append(np.mean(found, 0))
        used = round(100 * float(model.support_.float().mean()))
        row([name, " x ".join(map(str, X.shape)), k, *table[-1], used, chosen])
    means = np.mean(table, 0)
    row(["mean", "", "", *means, "", ""])
    row(["ratio to k-means", "", "", *(f"{mean / means[0]:.2f}" for mean in means), "", ""])


def _count(name: str, options: argparse.Namespace) -> int:
    return max(1, options.replicates * 3 // 10) if name == "M7" else options.replicates


def main() -> None:
    tables = [default, table1, separation, clusters, five_entries, missing, nearly_normal]
    with_data = [table2, real, more, planted]
    names = [table.__name__ for table in tables + with_data]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="without it, the real sets are left out")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--sets", nargs="+", help="only these real sets or backgrounds")
    parser.add_argument("--figure", type=Path, help="where to save the separation figure")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe()
    for table in tables + with_data if options.data else tables:
        if table.__name__ in options.only:
            table(options)


if __name__ == "__main__":
    main()
