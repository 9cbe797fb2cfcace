"""A stream in which a cluster first appears late, beside a long one."""

import numpy as np
import pytest

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

pytestmark = pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")


def labels(rng):
    return np.r_[rng.integers(0, 2, 1100), rng.integers(0, 3, 400)]


def one_long():
    rng = np.random.default_rng(0)
    y, X = labels(rng), rng.normal(size=(1500, 16))
    X[y == 0, 0] *= 6
    X[:, 1:4] += 20 * np.eye(3)[y]
    return X, y


def parallel():
    rng = np.random.default_rng(0)
    y, X = labels(rng), rng.normal(size=(1500, 10))
    X[:, 0] *= 10
    X[:, 1] += 8 * y
    return X @ np.linalg.qr(rng.normal(size=(10, 10)))[0], y


@pytest.mark.parametrize(
    ("draw", "init"),
    [(one_long, "auto"), (one_long, "scan"), (parallel, "auto"), (parallel, "graph")],
)
def test_it_takes_the_number_of_half_a_long_cluster(draw, init):
    """Whichever search cut that in two. The graph and the gap search shrink the covariance."""
    X, y = draw()
    model = DEEM(3, init=init, random_state=0).fit(X[:1100])
    for rows in np.split(X[1100:], 4):
        model.partial_fit(rows)
    assert clustering_error(y, model.predict(X)) < 0.01


def test_it_takes_none_from_two_clusters_at_a_gap():
    X, y = parallel()
    X = np.c_[X, np.random.default_rng(1).normal(size=(1500, 2)) + 40 * (y == 2)[:, None]]
    model = DEEM(2, init="scan", random_state=0).fit(X[:1100]).partial_fit(X[1100:1200])
    assert clustering_error(y[:1100], model.predict(X[:1100])) < 0.01
