"""Long tails, rare and late clusters, empty ones, and n_clusters="auto"."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import far_apart
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from torch.nn.functional import normalize
from torch.utils.data import DataLoader

from torchdeem import DEEM, FitWarning, TensorGMM
from torchdeem._algebra.merging import agglomerated, ward_costs
from torchdeem._data import sampling
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error

TAIL = [600 // j for j in range(1, 41)]


def topics(sizes, seed=0):
    """Unit vectors of topics that overlap, and whose spread grows with their size."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    centres = normalize(torch.randn(len(sizes), 256, generator=generator))
    aspects = normalize(torch.randn(len(sizes), 6, 256, generator=generator), dim=2)
    widths = 0.08 * torch.tensor(sizes).float() ** 0.3
    own = torch.randn(len(y), 1, 6, generator=generator) @ aspects[y]
    noise = torch.randn(len(y), 256, generator=generator) / 16
    return normalize(centres[y] + own[:, 0] * widths[y, None] + noise), y


def test_merges_of_separate_groups_are_wards():
    X = far_apart([9, 7, 5, 3, 1], (6,))[0].double()
    ours = agglomerated(torch.ones(len(X)).double(), X, ward_costs, 5)
    assert adjusted_rand_score(fcluster(linkage(X, "ward"), 5, "maxclust"), ours) == 1


@pytest.mark.parametrize("dims", [(64,), (8, 6)])
@pytest.mark.parametrize("n_clusters", [40, range(30, 50), "auto"])
def test_a_long_tail_is_found(dims, n_clusters):
    X, y = far_apart(TAIL, dims, gap=16)
    model = DEEM(n_clusters, random_state=0).fit(X)
    assert model.n_clusters_ == 40 and clustering_error(y, model.labels_) == 0


def test_a_few_clusters_of_very_uneven_size_are_found():
    X, y = far_apart([1500, 180, 50, 20, 10], (200,), gap=22)
    assert clustering_error(y, DEEM(5, random_state=0).fit_predict(normalize(X))) == 0


def test_uneven_topics_beat_kmeans_whatever_the_seed():
    X, y = topics([500 // j for j in range(1, 21)])
    first, second = (DEEM(20, random_state=seed).fit_predict(X) for seed in range(2))
    theirs = KMeans(20, n_init=10, random_state=0).fit_predict(X)
    assert clustering_error(y, first) < 0.1 < 0.2 < clustering_error(y, theirs)
    assert adjusted_rand_score(first, second) > 0.95


def test_many_clusters_in_few_entries_keep_a_sparse_rule():
    X, y = far_apart([40] * 16, (12,), gap=25)
    X = torch.cat([X, torch.randn(len(X), 60, generator=torch.Generator().manual_seed(0))], 1)
    model = DEEM(16, random_state=0).fit(X)
    assert clustering_error(y, model.labels_) == 0 and model.support_[12:].sum() <= 2


@pytest.mark.parametrize(
    ("sizes", "dims", "far"),
    [
        ([10_000, 9_996, 4], (16,), 1),
        ([10_000, 9_996, 4], (4, 4), 40),
        ([1_500] * 13 + [4], (24,), 1),
    ],
)
def test_a_rare_cluster_that_the_sample_missed_is_found(sizes, dims, far, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 400)
    X, y = far_apart(sizes, dims, gap=25)
    X[y == y.max()] += (far - 1) * X[y == y.max()].mean(0)
    X[(y == 0).nonzero()[-1]] = 1e30
    for data in (X, DataLoader(X, 4096)):
        model = DEEM(len(sizes), random_state=0).fit(data)
        assert clustering_error(y, model.labels_) * len(y) < 1.5
    rare = model.labels_[y == y.max()][0]
    assert float(model.weights_[rare]) == pytest.approx(4 / (len(X) - 1))
    assert torch.allclose(model.means_[rare], X[y == y.max()].mean(0), atol=1e-3)


@pytest.mark.parametrize("kind", ["wide", "long"])
def test_a_rare_cluster_is_found_among_clusters_of_other_shapes(kind, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 1000)
    rng, y = np.random.default_rng(0), np.repeat(np.arange(4), [8000, 8000, 8000, 5])
    noise = rng.normal(size=(len(y), 32))
    if kind == "wide":
        noise *= np.array([0.5, 0.7, 2, 2])[y, None]
    else:
        noise[np.arange(len(y)), y] *= 3
    X = 6 * rng.normal(size=(4, 32))[y] + noise
    assert clustering_error(y, DEEM(4, random_state=0).fit_predict(X)) == 0


def test_a_wide_cluster_sheds_no_groups_in_a_stream():
    X, y = far_apart([1000] * 3, (64,), gap=40)
    means = torch.stack([X[y == j].mean(0) for j in range(3)])[y]
    X, model = means + (X - means) * torch.tensor([0.7, 1.9, 0.7])[y, None], DEEM(3, random_state=0)
    for rows in (*X[y < 2].split(250), *X.split(250)):
        model.partial_fit(rows)
    assert clustering_error(y, model.predict(X)) == 0


@pytest.mark.filterwarnings("ignore:The data looks like a single cluster")
@pytest.mark.parametrize("kind", ["heavy tails", "copies of an outlier"])
def test_stray_rows_take_no_cluster_from_two_that_overlap(kind, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 1000)
    rng = np.random.default_rng(0)
    y, X = rng.integers(2, size=20_000), rng.normal(size=(20_000, 4))
    if kind == "heavy tails":
        X *= np.sqrt(5 / rng.chisquare(5, (len(X), 1)))
    else:
        X[-3:] = 40
    X[:, 0] += 3 * y * (X[:, 0] != 40)
    assert clustering_error(y, DEEM(2, random_state=0).fit_predict(X)) < 0.15


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("k", [3, 7, 12, 30, 60])
@pytest.mark.parametrize("gap", [0, 30])
def test_no_cluster_is_empty(k, gap):
    X = far_apart([30, 30], (5, 4), gap=gap)[0]
    model = DEEM(k, random_state=0).fit(X)
    assert len(model.labels_.unique()) == k and torch.equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("batch", [50, 1500])
@pytest.mark.parametrize("dims", [(12,), (6, 5)])
def test_late_clusters_get_numbers_that_merges_free(dims, batch):
    X, y = far_apart([600] * 10, dims, gap=25)
    early, model = (y < 7) & (torch.arange(len(y)) < 3000), DEEM(10, random_state=0)
    for rows in X[early].split(batch):
        model.partial_fit(rows)
    before = model.predict(X)
    for rows in X[3000:].split(batch):
        model.partial_fit(rows)
    after = model.predict(X)
    assert clustering_error(y, after) < 0.002
    assert all(after[y == j].mode().values in before[y == j] for j in range(7))


@pytest.mark.parametrize("estimator", [DEEM, TensorGMM])
@pytest.mark.parametrize("k", [1, 2, 5])
def test_auto_counts_a_few_clusters(estimator, k):
    X = far_apart([60] * k, (4, 3))[0]
    assert estimator("auto", random_state=0).fit(X).n_clusters_ == k


@pytest.mark.parametrize(("k", "size", "gap"), [(4, 2, 60), (10, 3, 30), (12, 16, 16)])
def test_auto_counts_clouds_of_few_dimensions(k, size, gap):
    X = far_apart([100] * k, (size,), gap=gap)[0]
    assert DEEM("auto", random_state=0).fit(X).n_clusters_ == k


def test_auto_counts_topics_and_clusters_in_a_few_entries():
    assert 10 <= DEEM("auto", random_state=0).fit(topics([70] * 12)[0]).n_clusters_ <= 14
    X = simulate("M3", separation=2, random_state=0).X
    assert DEEM("auto", random_state=0).fit(X).n_clusters_ == 3


def test_auto_draws_more_rows_for_more_clusters(monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 700)
    X, y = far_apart([30] * 120, (96,), gap=11)
    model = DEEM("auto", random_state=0).fit(X)
    assert abs(model.n_clusters_ - 120) < 4 and clustering_error(y, model.labels_) < 0.03


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("n", [1, 2, 5, 19, 21])
def test_auto_takes_any_number_of_rows(n):
    X = far_apart([n], (3,))[0]
    assert DEEM("auto", random_state=0).fit(X).n_clusters_ <= max(1, n // 4)
    assert DEEM("auto", random_state=0).fit(X * 0).n_clusters_ == 1


def test_auto_goes_on_from_a_fit_and_refuses_labels():
    X, y = far_apart([50] * 3, (6,))
    X[0, 0] = torch.nan
    model = DEEM("auto", warm_start=True, missing="impute", random_state=0).fit(X)
    labels = model.labels_
    assert torch.equal(model.fit(X).partial_fit(X).labels_, labels) and model.n_clusters_ == 3
    with pytest.raises(ValueError, match="known_labels cannot be used"):
        DEEM("auto").fit(X, known_labels=y)
    with pytest.raises(ValueError, match="single n_clusters"):
        DEEM("auto", init=y).fit(X)
    with pytest.raises(TypeError, match='a range, or "auto"'):
        DEEM("many").fit(X)


def test_a_forced_cluster_is_named():
    X = far_apart([30, 30], (5, 4), gap=30)[0]
    with pytest.warns(FitWarning, match="could not resolve"):
        DEEM(3, random_state=0).fit(X)


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_nothing_mixes_devices(monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 300)
    rare, y = far_apart([1500, 1500, 4], (8,), gap=25)
    stream, z = far_apart([300] * 3, (8,), gap=25)
    tail, text = far_apart([20] * 14, (32,), gap=20)[0], topics([40] * 5)[0]
    with fake_gpu(counting=False):
        model = DEEM(3, random_state=0).fit(rare.to(GPU))
        assert clustering_error(y, model.labels_.cpu()) == 0
        model = DEEM(3, random_state=0).fit(stream[z < 2].to(GPU)).partial_fit(stream.to(GPU))
        assert clustering_error(z, model.labels_.cpu()) == 0
        for k, X in [("auto", tail), ("auto", text), (30, tail[:40])]:
            assert DEEM(k, random_state=0).fit(X.to(GPU)).labels_.device == GPU
