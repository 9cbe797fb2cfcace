"""The layers and partial_fit beside their peers: the tables of docs/layers.md.

    OMP_NUM_THREADS=1 python examples/benchmarks/layers.py [--data FOLDER] [--only TABLE ...]

FOLDER holds the embeddings of EMBEDDINGS, each as NAME.npz with X and y. Times are the process's
CPU time, so use one thread. torch_kmeans is a peer if it is installed. It is slow, so it gets
only the first few problems, and its time is scaled to all.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import torch
from common import error, header, kmeans, load_set, print_tables, row, seeds, table_parser
from sklearn.cluster import MiniBatchKMeans
from torch import Tensor

from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.nn import BatchedDEEM, OnlineDEEM

EMBEDDINGS = ("cifar10_dinov2_cls", "text/stackoverflow_minilm", "text/banking77_minilm")
ROWS, DECAY = 256, 0.97
_FEW = 2
_TURN = 60  # batches that a method takes before the next method's turn


def lloyd(X: Tensor, k: int) -> Tensor:
    """Plain batched k-means: one start from the first rows, and 20 iterations."""
    x = X.flatten(2)
    centres = x[:, :k]
    for _ in range(20):
        labels = torch.cdist(x, centres).argmin(2)
        members = torch.nn.functional.one_hot(labels, k).to(x.dtype).mT
        centres = members @ x / members.sum(2, keepdim=True).clamp_min(1)
    return labels


def by_torch_kmeans(X: Tensor, k: int) -> Tensor:
    from torch_kmeans import KMeans

    return KMeans(n_clusters=k, verbose=False)(X.flatten(2)).labels


BATCHED: dict[str, Callable] = {
    "Loop of KMeans(n_init=10)": lambda X, k: [kmeans(x, k, 0) for x in X],
    "BatchedDEEM": lambda X, k: BatchedDEEM(k)(X).labels,
    "Loop of DEEM": lambda X, k: [DEEM(k, random_state=0).fit_predict(x) for x in X],
    "Batched Lloyd": lloyd,
    **({"torch_kmeans": by_torch_kmeans} if find_spec("torch_kmeans") else {}),
}


def cpu_timed(work: Callable, *arguments: object) -> tuple[object, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def embeddings(options: argparse.Namespace) -> Iterator[tuple[str, Tensor, np.ndarray]]:
    for name in (options.sets or EMBEDDINGS) if options.data else ():
        X, y = load_set(options.data, name)
        yield name.rpartition("/")[2], torch.tensor(X), y


def compared(name: str, X: Tensor, y: list, k: int) -> None:
    cells, unit = [], None
    for label, method in BATCHED.items():
        some = X[:_FEW] if label == "torch_kmeans" else X
        method(X[:1, : 4 * k], k)  # The first call loads libraries.
        labels, seconds = cpu_timed(method, some, k)
        seconds *= len(X) / len(some)
        unit = unit or max(seconds, 1e-9)
        cells.append(f"{np.mean(list(map(error, y, labels))):.1f} ({seconds / unit:.2f})")
    row([name, *cells])


def batches(options: argparse.Namespace) -> None:
    header("Mean error (%), and time over the first column's", "Problems", *BATCHED)
    for model in ("M1", "M3", "M4", "M5"):
        drawn = [simulate(model, random_state=seed) for seed in seeds(options.replicates)]
        X = torch.stack([each.X for each in drawn]).float()
        compared(model, X, [each.y for each in drawn], drawn[0].n_clusters)
    rng = np.random.default_rng(seeds(1)[0])
    for name, X, y in embeddings(options):
        classes = (rng.choice(np.unique(y), 4, replace=False) for _ in range(32))
        pools = [np.flatnonzero(np.isin(y, four)) for four in classes]
        if min(map(len, pools)) >= ROWS:
            rows = np.stack([rng.choice(pool, ROWS, replace=False) for pool in pools])
            compared(name, X[rows], list(y[rows]), 4)


def emerging(X: Tensor, seed: int, steps: int = 400) -> Iterator[Tensor]:
    """Batches as from an encoder in training: noise at first, and X from a third of the way on."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(X.shape, generator=generator) * X.std()
    for step in range(steps):
        rows = torch.randint(len(X), (ROWS,), generator=generator)
        yield noise[rows].lerp(X[rows], min(1, 3 * step / steps))


def learners(k: int, p: int) -> dict[str, tuple[Callable, Callable]]:
    """For each method: what takes a batch, and what labels rows."""
    peer, head = MiniBatchKMeans(k, n_init=1, random_state=0), OnlineDEEM(k, p, decay=DECAY)
    forgetful, plain = DEEM(k, decay=DECAY, random_state=0), DEEM(k, random_state=0)
    return {
        "MiniBatchKMeans": (
            lambda x: peer.partial_fit(x.numpy()),
            lambda x: peer.predict(x.numpy()),
        ),
        "OnlineDEEM": (head, lambda x: head.eval()(x).argmax(1)),
        f"partial_fit, decay={DECAY}": (forgetful.partial_fit, forgetful.predict),
        "partial_fit": (plain.partial_fit, plain.predict),
    }


def streams(options: argparse.Namespace) -> None:
    header("Error (%) after a stream that starts as noise", "Set", *learners(2, 2))
    for name, X, y in embeddings(options):
        errors = []
        for seed in seeds(min(3, options.replicates)):
            methods = learners(len(set(y)), X.shape[1]).values()
            for batch in emerging(X, seed):
                for learn, _ in methods:
                    learn(batch)
            errors.append([error(y, label(X)) for _, label in methods])
        row([name, *np.mean(errors, 0).tolist()])


def steps(options: argparse.Namespace) -> None:
    header("Milliseconds a batch of 256, and over the first column's", "K x p", *learners(2, 2))
    generator, turns = torch.Generator().manual_seed(seeds(1)[0]), -(-options.replicates // 20)
    for k, p in (10, 384), (77, 384), (200, 768):
        means, methods = torch.randn(k, p, generator=generator) / 2, learners(k, p).values()

        def draw(n: int, means: Tensor = means) -> Tensor:
            labels = torch.randint(len(means), (n,), generator=generator)
            return means[labels] + torch.randn(n, means.shape[1], generator=generator)

        first, seconds = draw(max(1024, 20 * k)), np.zeros(len(methods))
        for learn, _ in methods:
            learn(first)
        for _ in range(turns):  # In turns, so that a busy machine slows all alike.
            some = [draw(ROWS) for _ in range(_TURN)]
            seconds += [cpu_timed(list, map(learn, some))[1] for learn, _ in methods]
        times = seconds * 1e3 / (_TURN * turns)
        row([f"{k} x {p}", *(f"{each:.2f} ({each / times[0]:.1f})" for each in times)])


TABLES = [batches, streams, steps]

if __name__ == "__main__":
    print_tables(TABLES, table_parser(__doc__, TABLES, replicates=100).parse_args())
