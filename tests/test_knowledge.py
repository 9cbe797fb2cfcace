"""Sample weights, known labels and missing entries."""

import numpy as np
import pytest
import torch
from oracle import blobs, correlated, kron
from sklearn.datasets import load_digits

from torchdeem import DEEM
from torchdeem._algebra.impute import Imputer
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def test_weights_act_as_repeated_and_dropped_rows(make):
    X, _ = correlated((4, 3), n=150)
    weight = torch.arange(150) % 4
    X[0] = 1e30
    weighted = make(3).fit(X, sample_weight=weight)
    repeated = make(3).fit(X.repeat_interleave(weight, 0))
    for name in ("weights_", "means_", "covariances_"):
        torch.testing.assert_close(getattr(weighted, name), getattr(repeated, name))
    assert len(weighted.labels_) == 150


def test_weights_enter_the_means():
    X, y = blobs()
    weight = torch.linspace(0.001, 0.01, 80)
    model = DEEM(random_state=0).fit(X, sample_weight=weight)
    own = weight * (y == 0)
    expected = torch.tensordot(own, X, 1) / own.sum()
    torch.testing.assert_close(model.means_[model.labels_[y == 0][0]], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("weight", [[-1.0] * 80, [np.nan] * 80, [0] * 80, [1] * 79, [[1]] * 80])
def test_bad_weights_raise(weight):
    with pytest.raises(ValueError, match="sample_weight"):
        DEEM().fit(blobs()[0], sample_weight=weight)


@pytest.mark.parametrize("classes", [(0, 1, 2), (2,)])
def test_known_labels_anchor_their_clusters(make, classes):
    X, y = blobs(150, k=3)
    known = torch.full((150,), -1)
    for label in classes:
        known[(y == label).nonzero()[:3]] = label
    known[(y == 0).nonzero()[-1]] = 2  # A label that the data contradicts still stands.
    model = make(3).fit(X, known_labels=known)
    assert torch.equal(model.labels_[known >= 0], known[known >= 0])
    assert all((model.predict(X)[y == label] == label).float().mean() > 0.95 for label in classes)


def test_known_labels_number_the_clusters_of_real_data():
    digits = load_digits(n_class=5)
    known = np.where(np.arange(len(digits.target)) < 30, digits.target, -1)
    labels = DEEM(5, random_state=0).fit_predict(digits.images, known_labels=known)
    assert (labels == digits.target).mean() > 0.85


def test_imputation_gives_the_conditional_mean():
    X, _ = correlated((4, 3), k=1)
    model = DEEM(1).fit(X)
    sigma, mean, x = kron(model.covariances_), model.means_.flatten().numpy(), X[0].flatten()
    hidden = np.arange(12) % 3 == 1
    gain = sigma[hidden][:, ~hidden] @ np.linalg.inv(sigma[~hidden][:, ~hidden])
    filled = Imputer(model._fitted().model)(x.masked_fill(torch.tensor(hidden), torch.nan)[None])[0]
    np.testing.assert_allclose(filled[hidden], mean[hidden] + gain @ (x.numpy() - mean)[~hidden])
    assert torch.equal(filled[~hidden], x[~hidden])


def test_missing_entries_in_fit_and_predict(make):
    X, y = blobs(120)
    X[torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
    X[:, 0, 0], X[5] = torch.nan, torch.nan
    model = make(2, missing="impute").fit(X)
    assert clustering_error(y, model.labels_) < 0.02 and torch.equal(
        model.labels_, model.predict(X)
    )
    assert model.score_samples(X).isfinite().all()
    rows = X[:4].clone().requires_grad_()
    model(rows).sum().backward()
    assert rows.grad.isfinite().all()
    with pytest.raises(ValueError, match="inf"):
        model.predict(X + torch.inf)


def test_imputation_beats_entry_means_on_m3():
    gains = []
    for seed in range(6):
        data = simulate("M3", random_state=seed)
        hidden = torch.rand(data.X.shape, generator=torch.Generator().manual_seed(seed)) < 0.1
        X = data.X.masked_fill(hidden, torch.nan)
        ours = DEEM(3, missing="impute", random_state=0).fit_predict(X)
        means = DEEM(3, random_state=0).fit_predict(X.where(~hidden, X.nanmean(0)))
        gains.append(clustering_error(data.y, means) - clustering_error(data.y, ours))
    assert np.mean(gains) > 0.01
