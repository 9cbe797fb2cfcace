"""Time torchdeem beside its peers, and make the tables of docs/performance.md.

    python examples/benchmarks/speed.py --data FOLDER [--device cuda]

Times are medians of warm float32 runs. The peers always run on the CPU, on the same threads.
"""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import describe, header, load_set, row
from memory import embeddings, volumes
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error

HERE = Path(__file__).resolve().parent
COLUMNS = "work", "torchdeem (s)", "peer", "peer (s)", "ratio"
PAPER_PENALTIES = {"M1": 0.6, "M5": 1.3, "M7": 1.0}  # about what BIC chooses


def seconds(work: Callable[[], object], budget: float = 1.0) -> float:
    """The median of as many runs as fit in `budget` seconds, after one to warm up."""
    time.sleep(0.1)  # Let the other library's threads stop spinning.
    times = []
    while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 30):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def compare(work: str, ours: float, peer: str, theirs: float) -> float:
    row([work, f"{ours:.3f}", peer, f"{theirs:.3f}", f"{ours / theirs:.2f}"])
    return ours / theirs


def fit_time(X: torch.Tensor, k: int, device: str, **arguments: object) -> float:
    X = X.to(device)
    return seconds(lambda: DEEM(k, random_state=0).set_params(**arguments).fit(X))


def kmeans_time(X: torch.Tensor, k: int) -> float:
    return seconds(lambda: KMeans(k, n_init=10, random_state=0).fit(X.flatten(1).numpy()))


def fits(options: argparse.Namespace) -> None:
    def sets(*names: str) -> dict[str, list[tuple[torch.Tensor, int]]]:
        loaded = {name: load_set(options.data, name) for name in names if options.data}
        return {name: [(torch.tensor(X), len(np.unique(y)))] for name, (X, y) in loaded.items()}

    def against_kmeans(
        label: str, cases: list[tuple[torch.Tensor, int]], **arguments: object
    ) -> float:
        ours = statistics.median(fit_time(*case, options.device, **arguments) for case in cases)
        theirs = statistics.median(kmeans_time(*case) for case in cases)
        return compare(label, ours, "`KMeans(n_init=10)`", theirs)

    drawn = {name: [simulate(name, random_state=s) for s in range(3)] for name in PAPER_PENALTIES}
    models = {name: [(d.X, d.n_clusters) for d in each] for name, each in drawn.items()}
    real = sets("fashion5k", "cifar10_dinov2_cls", "cifar10_dinov2_map")
    header("Whole fits", *COLUMNS)
    ratios = [against_kmeans(f"default, {name}", cases) for name, cases in (models | real).items()]
    row(["default, geometric mean", "", "", "", f"{statistics.geometric_mean(ratios):.2f}"])
    for name, cases in sets("bhl", "cifar10_resnet50").items():
        against_kmeans(f"default, {name}", cases)
    for name, cases in models.items():
        against_kmeans(
            f"paper, one λ, {name}", cases, method="paper", penalty=PAPER_PENALTIES[name]
        )
    for X, k in real.get("fashion5k", []):
        peer = GaussianMixture(k, covariance_type="tied", reg_covar=1e-2, random_state=0)
        theirs = seconds(lambda peer=peer, X=X: peer.fit(X.flatten(1).numpy()))
        compare(
            "default, fashion5k", fit_time(X, k, options.device), "tied `GaussianMixture`", theirs
        )


def large(options: argparse.Namespace) -> None:
    host, y = embeddings(200_000, 384, 100)
    X, model, peer = host.to(options.device), DEEM(100, random_state=0), KMeans(100, random_state=0)
    ours, theirs = seconds(lambda: model.fit(X)), seconds(lambda: peer.fit(host.numpy()))
    errors = [f"{clustering_error(y, each.labels_):.2%} wrong" for each in (model, peer)]
    header("200,000 x 384, K = 100", *COLUMNS)
    compare(f"fit, {errors[0]}", ours, f"`KMeans(n_init=1)`, {errors[1]}", theirs)
    few, many = (fit_time(X, 100, options.device, max_iter=n, tol=0) for n in (1, 10))
    coef, shares = model.coef_, model.predict_proba(X)
    products = seconds(lambda: (X @ coef.T, shares.T @ X))
    compare("an iteration", (many - few) / 9, "its two matrix products", products)
    for k, fitted in ((100, model), (3, DEEM(3, random_state=0).fit(X[:2000]))):
        bare = seconds(lambda fitted=fitted: (X @ fitted.coef_.T).argmax(1))
        ours = seconds(lambda fitted=fitted: fitted.predict(X))
        compare(f"`predict`, K = {k}", ours, "a product and argmax", bare)


def growth(options: argparse.Namespace) -> None:
    header("Ten times the data", *COLUMNS)
    X = embeddings(500_000, 384, 10)[0]
    small, big = (fit_time(part, 10, options.device) for part in (X[:50_000], X))
    compare("500,000 x 384, K = 10", big, "50,000 x 384", small)
    small, big = (fit_time(volumes(200, side)[0], 2, options.device) for side in (45, 96))
    compare("200 x 96 x 96 x 96", big, "200 x 45 x 45 x 45", small)


def peaks(options: argparse.Namespace) -> None:
    header("Host memory of a CPU fit", "input", "its size (MB)", "peak beyond it (MB)", "error (%)")
    for case in ("M7", "M7 paper", "embeddings", "volumes", "memory map", "the same in memory"):
        size, peak, error = map(float, _python(str(HERE / "memory.py"), case).split())
        row([case, round(size), round(peak), error])


def imports(options: argparse.Namespace) -> None:
    code = "import time, torch, tensorly; t = time.time(); import torchdeem; print(time.time() - t)"
    header("Import", "seconds beyond torch and TensorLy")
    row([f"{statistics.median(float(_python('-c', code)) for _ in range(3)):.2f}"])


def counts(options: argparse.Namespace) -> None:
    sys.path.append(str(HERE.parents[1] / "tests"))
    from device_check import cost_of_an_iteration

    header("An iteration under the device check", "fit", "n", "K", "starts", "operations", "waits")
    for method, penalty in (("auto", "auto"), ("paper", 1.0)):
        for name, size, starts in (("M3", 75, 1), ("M3", 750, 1), ("M3", 75, 8), ("M5", 50, 1)):
            data = simulate(name, n_per_cluster=size, random_state=0)
            model = DEEM(
                data.n_clusters, method=method, penalty=penalty, n_init=starts, random_state=0
            )
            cost = cost_of_an_iteration(model, data.X, tol=1e-12)
            row([f"{method}, {name}", len(data.X), data.n_clusters, starts, *cost])


def _python(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, "-W", "ignore", *arguments], text=True)


def main() -> None:
    tables = [fits, large, growth, peaks, imports, counts]
    names = [table.__name__ for table in tables]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="without it, the real sets are left out")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe(options.device)
    for table in tables:
        if table.__name__ in options.only:
            table(options)


if __name__ == "__main__":
    main()
