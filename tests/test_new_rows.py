"""The density and the outlier scores suit rows that the fit has not seen."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import blobs, correlated, flat, kron
from scipy.cluster.hierarchy import fcluster, is_valid_linkage, linkage
from scipy.stats import spearmanr

from torchdeem import DEEM, metrics
from torchdeem._estimators.leave_one_out import Influence, left_out


def far_apart(n, dims, noise="white"):
    """Three clusters that differ in every entry."""
    rng, p = np.random.default_rng(0), np.prod(dims)
    x = rng.normal(size=(n, p))
    if noise == "patterned":
        x += rng.normal(size=(n, 5)) @ rng.normal(size=(5, p)) / 2
    x += 3 * rng.normal(size=(3, p))[np.arange(n) % 3]
    x *= np.exp(rng.normal(size=p)) if noise == "in many units" else 1
    return x.reshape(n, *dims).astype("f4")


def dense_distances(model, X):
    labels, found = model.predict(X), np.zeros(len(X))
    for k in range(model.n_clusters_):
        sigma = kron([c if c.ndim == 2 else c[k] for c in model.covariances_])
        residuals = flat(X[labels == k] - model.means_[k])
        found[labels == k] = (residuals * np.linalg.solve(sigma, residuals.T).T).sum(1)
    return found


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize(
    ("dims", "noise"),
    [
        ((40,), "white"),
        ((100,), "white"),
        ((100,), "patterned"),
        ((100,), "in many units"),
        ((2500,), "white"),
        ((2, 100), "white"),
    ],
)
def test_the_held_out_score_does_not_prefer_merging_two_clusters(dims, noise):
    X = far_apart(380, dims, noise)
    merged, true = (DEEM(k, random_state=0).fit(X[:80]) for k in (2, 3))
    assert true.score(X[80:]) > merged.score(X[80:]) + 1
    assert 0.35 < true.outlier_scores(X[80:]).mean() < 0.65


def test_a_given_shrinkage_is_kept():
    X = far_apart(90, (60,)).astype("f8")
    model = DEEM(3, shrinkage=0.2, random_state=0).fit(X)
    scatter = np.cov((X - model.means_.numpy()[model.predict(X)]).T, bias=True)
    expected = 0.8 * scatter + 0.2 * scatter.trace() / 60 * np.eye(60)
    np.testing.assert_allclose(model.covariances_[0], expected, atol=1e-4)


def test_left_out_distances_are_those_of_refits():
    x = np.random.default_rng(0).normal(size=(12, 20))

    def distances(rows, new):
        residuals, offsets = rows - rows.mean(0), new - rows.mean(0)
        sigma = 0.7 * residuals.T @ residuals / 12 + 0.3 * np.eye(20)
        return (offsets * np.linalg.solve(sigma, offsets.T).T).sum(1)

    own, share = torch.tensor(distances(x, x)), torch.ones(12).double() / 12
    expected = [distances(np.delete(x, i, 0), x[[i]])[0] for i in range(12)]
    np.testing.assert_allclose(left_out(own, own, Influence(share, 0.7 * share))[0], expected)


@pytest.mark.parametrize("dims", [(60,), (6, 5)])
def test_new_rows_are_uniform_and_strangers_score_one(make, dims):
    X = far_apart(3600, dims)
    model = make(3).fit(X[:600])
    scores = model.outlier_scores(X[600:])
    assert 0.025 < (scores > 0.95).mean() < 0.08 and 0.45 < scores.mean() < 0.55
    strangers = model.outlier_scores(-X[:50])
    assert isinstance(strangers, np.ndarray) and 0.999 < strangers.min() <= strangers.max() <= 1


def test_scores_and_exemplars_follow_the_dense_distance(make):
    X = correlated((4, 3), n=300, gap=3)[0]
    model = make(3).fit(X)
    distances, labels = dense_distances(model, X), model.predict(X).numpy()
    assert spearmanr(model.outlier_scores(X), distances)[0] > 0.9999
    expected = [np.where(labels == k, distances, np.inf).argsort()[:4] for k in range(3)]
    assert torch.equal(metrics.exemplars(model, X, 4), torch.tensor(np.array(expected)))


def test_far_outliers_in_the_fit_do_not_count_as_ordinary():
    X = far_apart(1300, (50,))
    X[50:56] += 1e4 * np.random.default_rng(1).normal(size=(6, 50))
    scores = DEEM(3, random_state=0).fit(X[:300]).outlier_scores(X)
    assert scores[50:56].min() > 0.999 and 0.02 < (scores[300:] > 0.95).mean() < 0.09


def test_scores_allow_for_masks_gaps_and_covariates():
    rng = np.random.default_rng(1)
    age, mask = rng.normal(size=1400), np.arange(40) < 30
    X = far_apart(1400, (40,)) + 5 * age[:, None] * rng.normal(size=40)
    X[rng.random(X.shape) < 0.03] = np.nan
    model = DEEM(3, missing="impute", random_state=0).fit(X[:400], mask=mask, covariates=age[:400])
    X[:, ~mask] = 1e6
    assert 0.4 < model.outlier_scores(X[400:], age[400:]).mean() < 0.6


def test_a_streams_scores_follow_its_drift():
    X, model = blobs(6000)[0], DEEM(random_state=0)
    for batch in (*X[:1200].split(200), *(1.3 * X[1200:5000]).split(100)):
        model.partial_fit(batch)
    assert 0.4 < model.outlier_scores(1.3 * X[5000:]).mean() < 0.6


def test_exemplars_of_a_small_cluster_are_padded():
    X, y = (part.numpy() for part in blobs())
    model, rows = DEEM(random_state=0).fit(X), np.flatnonzero(y == 0)[:2]
    found = metrics.exemplars(model, X[rows], n=3)
    assert sorted(map(sorted, found.tolist())) == [[-1, -1, -1], [-1, 0, 1]]
    with pytest.raises(ValueError, match="n is 0"):
        metrics.exemplars(model, X, n=0)


def test_the_hierarchy_joins_kin_first(make, kind):
    rng, y = np.random.default_rng(0), np.arange(360) % 6
    means = 30 * rng.normal(size=(2, 8))[np.arange(6) // 3] + 5 * rng.normal(size=(6, 8))
    model = make(6, init=y).fit(means[y] + rng.normal(size=(360, 8)))
    tree, labels = model.hierarchy(), model.labels_.numpy()
    assert is_valid_linkage(tree) and model.cluster_centers_ is model.means_
    assert metrics.clustering_error(y // 3, fcluster(tree, 2, "maxclust")[labels]) == 0
    if kind != "separate":
        white = np.linalg.solve(np.linalg.cholesky(model.covariances_[0]), model.means_.T).T
        np.testing.assert_allclose(tree, linkage(white, "ward"))
    assert make(1).fit(means[y]).hierarchy().shape == (0, 4)


@pytest.mark.parametrize("dims", [(100,), (2500,), (2, 100)])
def test_nothing_mixes_devices(dims):
    with fake_gpu(counting=False):
        X = torch.tensor(far_apart(60, dims)).to(GPU)
        model = DEEM(3, random_state=0).fit(X)
        assert model.outlier_scores(X).device == metrics.exemplars(model, X).device == GPU
        assert model.hierarchy().shape == (2, 4)
