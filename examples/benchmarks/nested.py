"""Many clusters in a few families, beside faiss' k-means.

    python examples/benchmarks/nested.py

The rows are unit vectors. Two clusters of one family lie closer to each other than a row does to
its own centre, as the breeds of a species do in an embedding of photographs.
"""

import argparse
import warnings

import numpy as np
from common import FIRST_SEED, describe, error, header, row, timed
from peers import faiss_kmeans

from torchdeem import DEEM

CASES = ["60000,200,10,0", "60000,200,10,0.7", "300000,1000,50,0.5"]
ENTRIES = 256
SIBLINGS = 0.6  # the spread of a family's centres, over that of the families
NOISE = 0.11  # of each entry, around a centre of unit length


def unit(rows: np.ndarray) -> np.ndarray:
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def draw(n: int, k: int, families: int, tail: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, labels and centres. The share of cluster j is proportional to j ** -tail."""
    rng = np.random.default_rng(FIRST_SEED)
    parents = np.resize(rng.normal(size=(families, ENTRIES)), (k, ENTRIES))
    centres = unit(rng.normal(parents, SIBLINGS))
    shares = 1 / np.arange(1, k + 1) ** tail
    y = rng.choice(k, n, p=shares / shares.sum())
    return unit(NOISE * rng.standard_normal((n, ENTRIES), np.float32) + centres[y]), y, centres


def case(text: str) -> tuple[int, int, int, float]:
    rows, k, families, tail = text.split(",")
    return int(rows), int(k), int(families), float(tail)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--cases", nargs="+", type=case, default=[*map(case, CASES)], metavar="ROWS,K,FAMILIES,TAIL"
    )
    parser.add_argument("--no-faiss", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe()

    columns = "K", "families", "largest : smallest cluster", "nearest true centre", "default"
    header("Nested clusters: error (%)", "rows", *columns, "seconds", "faiss", "time over faiss")
    DEEM(20).fit(draw(1000, 20, 4, 0)[0])  # Some parts are loaded at their first use.
    for n, k, families, tail in options.cases:
        X, y, centres = draw(n, k, families, tail)
        sizes = np.bincount(y, minlength=k)
        nearest = np.concatenate([(part @ centres.T).argmax(1) for part in np.array_split(X, 32)])
        labels, seconds = timed(DEEM(k, random_state=FIRST_SEED).fit_predict, X)
        cells = [f"{n:,}", f"{k:,}", families, f"{sizes.max():,} : {sizes.min():,}"]
        cells += [error(y, nearest), error(y, labels), seconds]
        if not options.no_faiss:
            theirs, their_seconds = timed(faiss_kmeans, X, k)
            cells += [error(y, theirs), f"{seconds / their_seconds:.2f}"]
        row(cells)


if __name__ == "__main__":
    main()
