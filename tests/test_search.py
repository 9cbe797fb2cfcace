"""The choice among the methods, and what it says of itself."""

import numpy as np
import pytest
import torch
from oracle import blobs
from sklearn.datasets import load_digits

import torchdeem
from torchdeem import DEEM, FitWarning, TensorGMM, nn
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def fit(X, k=2, **arguments):
    return DEEM(k, random_state=0, **arguments).fit(X)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, "f4")


def nested(n, k, families, spread):
    y = np.arange(n) % k
    centres = 2 * noise(families, 48, seed=1)[np.arange(k) % families] + noise(k, 48, seed=2)
    return centres[y] + spread * noise(n, 48), y


def test_the_method_is_recorded_and_saved(tmp_path):
    M1, digits = simulate("M1", random_state=0).X, load_digits().images[:400]
    models = {
        "sparse EM": fit(M1),
        "paper": fit(M1, method="paper"),
        "standard EM": TensorGMM(2, random_state=0).fit(M1),
        "pieces": fit(nested(1200, 24, 4, 1)[0], 24),
        "graph": fit(digits, 10),
        "gap": fit(blobs()[0], init="scan"),
    }
    for method, model in models.items():
        model.save(tmp_path / "model.pt")
        assert model.method_ == torchdeem.load(tmp_path / "model.pt").method_ == method


@pytest.mark.parametrize(
    ("owner", "name"),
    [(nn.MomentMStep, "update"), (nn.MomentMStep, "summarize"), (nn.LinearRule, "forward")],
)
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_fit_cannot_do_without_the_public_steps(owner, name, method, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit(simulate("M1", random_state=0).X, method=method)


def test_siblings_are_told_apart_within_their_families():
    X, y = nested(4000, 40, 4, 1.2)
    assert clustering_error(y, fit(X, 40).labels_) < 0.02


@pytest.mark.parametrize("shape", [(1500, 64), (300, 100), (100, 20)])
def test_many_clusters_in_noise_are_not_resolved(shape):
    with pytest.warns(FitWarning, match="could not resolve 20 clusters"):
        fit(noise(*shape), 20)


@pytest.mark.parametrize("size", [2, 3])
def test_a_cloud_of_few_dimensions_is_one_cluster(size):
    assert fit(noise(600, size), "auto").n_clusters_ == 1


@pytest.mark.parametrize("missing", [0, 0.03])
@pytest.mark.parametrize("seed", [1, 3])
def test_auto_counts_more_clusters_than_em_tries(seed, missing):
    X = noise(80, 8, seed=seed) + 7 * noise(8, 8, seed=seed + 10)[np.arange(80) % 8]
    X[np.random.default_rng(seed).random(X.shape) < missing] = np.nan
    assert fit(X, "auto", missing="impute").n_clusters_ == 8


def test_a_range_that_the_rows_cannot_compare_is_told():
    X = noise(30, 8, 8) + 3 * noise(10, 8, 8, seed=1)[np.arange(30) % 10]
    assert clustering_error(np.arange(30) % 10, fit(X, 10).labels_) == 0
    with pytest.warns(FitWarning, match="too few to compare"):
        fit(X, range(2, 13))


def test_the_order_of_the_rows_changes_nothing():
    X = load_digits().images[:300]
    order = np.random.default_rng(0).permutation(len(X))
    assert clustering_error(fit(X, 10).labels_[order], fit(X[order], 10).labels_) == 0


def test_repeated_rows_are_no_clusters():
    y = np.arange(600) % 6
    rows = np.r_[np.arange(600), np.repeat(np.arange(10), 20)]
    assert fit((noise(6, 64, seed=1)[y] + noise(600, 64))[rows], "auto").n_clusters_ == 6


def test_the_papers_grid_reaches_a_penalty_that_selects():
    data = simulate("M1", random_state=0)
    assert clustering_error(data.y, fit(data.X, method="paper").labels_) < 0.3


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_auto_does_not_say_as_asked():
    assert "as asked" not in fit(noise(7, 4), "auto").summary()


def test_a_huge_range_is_refused():
    with pytest.raises(ValueError, match="Give it a step"):
        fit(noise(20, 4), range(2, 10**7))


def test_known_labels_blame_a_range_that_starts_too_low():
    X, y = blobs(60, k=3)
    with pytest.raises(ValueError, match="Start it at 3"):
        DEEM(range(1, 6)).fit(X, known_labels=torch.where(torch.arange(60) < 10, y, -1))


def test_the_bar_names_its_stage_and_reaches_the_end(capsys):
    fit(blobs()[0], verbose=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last and "done" in last


@pytest.mark.parametrize("seed", range(3))
def test_strongly_correlated_noise_is_one_cluster(seed):
    walks = noise(80, 2, 40, seed=seed).cumsum(2)
    mixed = noise(150, 30, seed=seed) @ noise(30, 30, seed=9)
    assert fit(walks, range(1, 6)).n_clusters_ == fit(mixed, range(1, 6)).n_clusters_ == 1
