"""Streams that change: a cluster appears late, the clusters drift, or they emerge from noise."""

import numpy as np
import pytest
import torch
from oracle import far_apart

from torchdeem import DEEM
from torchdeem._search.em import stream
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


def test_a_wide_stream_finds_it_between_two_renewals():
    X, y = far_apart([900] * 4, (200,), gap=30)
    model = DEEM(4, random_state=0).fit(X[:2000][y[:2000] < 3])
    for rows in (*X[2000:2600][y[2000:2600] < 3].split(150), *X[2600:].split(200)):
        model.partial_fit(rows)
    assert clustering_error(y, model.predict(X)) == 0


@pytest.mark.parametrize("decay", [None, 0.9])
@pytest.mark.parametrize("dims", [(100,), (6, 5)])
def test_a_stream_that_starts_as_noise_recovers(dims, decay):
    X, y = far_apart([600] * 5, dims, gap=10)
    noise = torch.randn(1500, *dims, generator=torch.Generator().manual_seed(1))
    model = DEEM(5, decay=decay, random_state=0)
    for rows in (noise[:1200], noise[1200:], *X.split(150) * 3):
        model.partial_fit(rows)
    assert clustering_error(y, model.predict(X)) < 0.01
    assert torch.equal(model.labels_, model.predict(rows))


def test_decay_is_the_share_that_each_batch_keeps():
    X, _ = far_apart([1000] * 2, (8,), gap=30)
    model = DEEM(decay=0.8, random_state=0).fit(X)
    before = model.means_.clone()
    for rows in (X + 1).split(400):
        model.partial_fit(rows)
    assert (model.means_ - before).mean() == pytest.approx(1 - 0.8**5, abs=0.05)


def test_few_renewals_give_the_model_that_many_do(monkeypatch):
    X, y = far_apart([2000] * 3, (100,), gap=8)

    def streamed():
        model = DEEM(3, random_state=0).fit(X[:1100])
        for rows in (X[1100:] + 0.1).split(100):
            model.partial_fit(rows)
        return model

    lazy = streamed()
    monkeypatch.setattr(stream, "_RENEWAL", 0)
    eager = streamed()
    torch.testing.assert_close(lazy.means_, eager.means_, atol=0.02, rtol=0)
    torch.testing.assert_close(lazy.variances_.mean(), eager.variances_.mean(), atol=0.05, rtol=0)
    assert clustering_error(y, lazy.predict(X + 0.1)) < 0.002
