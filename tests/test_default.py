import numpy as np
import pytest
import torch
from oracle import blobs, correlated, flat, kron
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_wine

from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def fit(X, k=2, **arguments):
    return DEEM(k, random_state=0, **arguments).fit(X)


def kmeans_error(X, y):
    peer = KMeans(len(np.unique(y)), n_init=10, random_state=0)
    return clustering_error(y, peer.fit_predict(flat(X)))


@pytest.mark.parametrize("name", ["M1", "M3", "M5", "M6"])
def test_comes_close_to_the_optimal_rule_with_the_right_entries(name):
    excess, recall, false = [], [], []
    for seed in range(5):
        data = simulate(name, random_state=seed)
        model = fit(data.X, data.n_clusters)
        excess.append(
            clustering_error(data.y, model.labels_)
            - clustering_error(data.y, data.optimal_labels())
        )
        recall.append(model.support_[data.support].float().mean())
        false.append(model.support_[~data.support].sum())
    assert np.median(excess) < 0.05 and np.median(recall) > 0.8 and np.median(false) < 10


@pytest.mark.parametrize("dims", [(40,), (700,), (15, 20), (7, 7, 7), (4, 5, 4, 4)])
@pytest.mark.parametrize("share", [0.5, 0.1])
def test_finds_five_entries_anywhere(dims, share):
    generator = torch.Generator().manual_seed(1)
    X, y = torch.randn(300, *dims, generator=generator), torch.arange(300) < 300 * share
    places = torch.randperm(X[0].numel(), generator=generator)[:5]
    X.flatten(1)[y.nonzero(), places] += 5**0.5
    model = fit(X)
    assert clustering_error(y, model.labels_) < 0.025
    assert model.support_.flatten()[places].all() and model.support_.sum() < 15


@pytest.mark.parametrize("dims", [(300,), (15, 20)])
def test_keeps_up_with_kmeans_on_a_faint_signal_in_every_entry(dims):
    generator = torch.Generator().manual_seed(0)
    X, y = torch.randn(200, *dims, generator=generator), torch.arange(200) % 2
    X[y == 1] += 0.32
    assert clustering_error(y, fit(X).labels_) <= kmeans_error(X, y) + 0.02


def test_beats_kmeans_on_real_pictures_and_on_mixed_units():
    digits, wine = load_digits(), load_wine()
    model = fit(digits.images, 10)
    assert clustering_error(digits.target, model.labels_) < 0.8 * kmeans_error(
        digits.data, digits.target
    )
    assert "found from neighbours" in repr(model) and not model.support_.all()
    assert clustering_error(wine.target, fit(wine.data, 3).labels_) < 0.5 * kmeans_error(
        wine.data, wine.target
    )


@pytest.mark.parametrize("real", [False, True])
def test_partition_survives_units_offsets_and_permutations(real):
    X = (
        torch.tensor(load_digits(n_class=3).images).float()
        if real
        else simulate("M3", random_state=0).X
    )
    labels = fit(X, 3).labels_
    for changed in (X * 1e-3, X * 1e3, X + 50, X.transpose(1, 2), X.flip(1).roll(3, 2)):
        assert clustering_error(labels, fit(changed, 3).labels_) < 0.04


def test_chooses_the_number_of_clusters():
    for name, separation, k in (("M3", 1, 3), ("M5", 1, 6), ("M1", 0, 1)):
        X = simulate(name, separation=separation, random_state=0).X
        assert fit(X, range(1, k + 3)).n_clusters_ == k
    assert 7 <= fit(load_digits().images, range(2, 25, 3)).n_clusters_ <= 14


def test_many_clusters_of_long_vectors():
    generator = torch.Generator().manual_seed(0)
    y = torch.arange(1500) % 150
    X = torch.randn(150, 600, generator=generator)[y] + torch.randn(1500, 600, generator=generator)
    assert clustering_error(y, fit(X, 150).labels_) < 0.02


@pytest.mark.parametrize("real", [False, True])
def test_density_is_the_m_step_of_the_final_responsibilities(real):
    X = torch.tensor(load_digits(n_class=3).images) if real else correlated((4, 3), n=300)[0]
    model = fit(X, 3)
    xi = model.predict_proba(X)
    np.testing.assert_allclose(model.weights_, xi.mean(0), atol=1e-9)
    np.testing.assert_allclose(
        flat(model.means_), xi.T @ X.flatten(1) / xi.sum(0)[:, None], atol=1e-9
    )
    within = (xi * (X[:, None] - model.means_).square().flatten(2).sum(2)).sum() / len(X)
    assert np.trace(kron(model.covariances_)) == pytest.approx(float(within), rel=0.05)
    assert sum(row["chosen"] for row in model.candidates_) == 1


def test_given_penalty_and_shrinkage_are_used():
    X = load_digits(n_class=2).images
    sizes = [int(fit(X, penalty=penalty, shrinkage=0.2).support_.sum()) for penalty in (0.02, 0.5)]
    assert sizes[0] > sizes[1] > 0
    model = fit(blobs()[0], penalty=lambda t: 0.3, shrinkage=1)
    assert (model.penalty_, model.shrinkage_) == (0.3, 1)
    assert torch.allclose(model.covariances_[1], torch.eye(4))
    assert fit(blobs()[0], penalty=0).support_.all()
