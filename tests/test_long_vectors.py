"""Vectors whose covariance is never a p x p matrix."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import log_density
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

import torchdeem
from torchdeem import DEEM
from torchdeem._algebra.impute import Imputer
from torchdeem._data import sampling
from torchdeem._search.em import passes
from torchdeem.metrics import clustering_error

P = 400


@pytest.fixture(autouse=True)
def short_vectors_count_as_long(monkeypatch):
    """So that the dense oracle stays quick."""
    monkeypatch.setattr(passes, "_LONG", 100)
    monkeypatch.setattr(passes, "_FEW", 0)


def vectors(n, p=P, dtype=torch.float64):
    """Two clusters under three dense patterns, in entries of unequal scale."""
    rng, y = np.random.default_rng(0), np.arange(n) % 2
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / 2
    x[y == 1, : p // 4] += 4
    return torch.tensor(x * rng.uniform(0.7, 1.4, p) + 5).to(dtype), y


def within(X, y):
    return np.cov(np.concatenate([X[y == k] - X[y == k].mean(0) for k in (0, 1)]).T, bias=True)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_with_few_rows_the_covariance_is_the_shrunken_scatter(unit):
    X, y = vectors(30)
    model = DEEM(shrinkage=0.3, random_state=0).fit(X * unit)
    assert clustering_error(y, model.labels_) == 0
    assert max(buffer.numel() for buffer in model.buffers()) < P * P / 4
    scatter, (found,) = within(X, y), model.covariances_
    expected = 0.7 * scatter + 0.3 * scatter.diagonal().mean() * np.eye(P)
    np.testing.assert_allclose(found / unit**2, expected, atol=0.01)
    torch.testing.assert_close(model.variances_, found.diagonal())
    new = vectors(5)[0] * unit
    np.testing.assert_allclose(model.score_samples(new), log_density(new, model), rtol=1e-8)
    torch.testing.assert_close(model.to_trainable().score_samples(new), model.score_samples(new))


@pytest.mark.parametrize("way", ["loader", "stream"])
def test_with_many_rows_it_keeps_the_variances_and_the_main_patterns(way, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 300)
    X, y = vectors(2000)
    model = DEEM(shrinkage=0.01, random_state=0)
    for batch in X.split(250) if way == "stream" else ():
        model.partial_fit(batch)
    model = model if way == "stream" else model.fit(DataLoader(X, 500))
    assert clustering_error(y, model.predict(X)) == 0
    scatter, (found,) = within(X, y), model.covariances_
    np.testing.assert_allclose(model.variances_, scatter.diagonal(), rtol=0.1)
    values, vectors_ = np.linalg.eigh(scatter)
    main = vectors_[:, -3:]
    np.testing.assert_allclose((main * (found.numpy() @ main)).sum(0), values[-3:], rtol=0.1)


def test_draws_and_imputation_follow_the_formed_covariance():
    X = vectors(30)[0]
    model = DEEM(random_state=0).fit(X)
    (sigma,), (draws, labels) = model.covariances_, model.sample(4000, torch.Generator())
    torch.testing.assert_close((draws - model.means_[labels]).T.cov(), sigma, atol=0.6, rtol=0)
    hidden, mean = torch.arange(P) % 9 == 0, model.means_[model.labels_[0]]
    gain = sigma[hidden][:, ~hidden] @ sigma[~hidden][:, ~hidden].inverse()
    filled = Imputer(model._fitted().model)(X[:1].masked_fill(hidden, torch.nan))[0]
    torch.testing.assert_close(filled[hidden], mean[hidden] + gain @ (X[0] - mean)[~hidden])


def test_other_methods_go_on_from_a_thin_covariance():
    X = vectors(30, 120)[0]
    model = DEEM(shrinkage=0.3, warm_start=True, random_state=0).fit(X)
    labels = model.fit(X).labels_
    assert torch.equal(model.set_params(method="paper", penalty=1.0).fit(X).labels_, labels)


def test_a_thin_covariance_mixes_no_devices_and_compiles():
    X = vectors(30, dtype=torch.float32)[0]
    model = DEEM(random_state=0).fit(X)
    compiled = torch.compile(model.score_samples, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X), model.score_samples(X))
    X[0, 0] = torch.nan
    with fake_gpu(counting=False):
        model = DEEM(missing="impute", random_state=0).fit(X := X.to(GPU)).partial_fit(X)
        outputs = model.score_samples(X), model.sample(2, torch.Generator())[0], *model.covariances_
        assert all(tensor.device == GPU for tensor in outputs)


class Largest(TorchFunctionMode):
    size = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_every_method_takes_a_vector_past_the_limit_of_a_mode(make, tmp_path):
    p = 16411  # a prime, so that a folded grid has cells to spare
    X, y = vectors(24, p, torch.float32)
    with Largest() as largest:
        model = make(2).fit(X)
        model.partial_fit(X).save(tmp_path / "model.pt")
        loaded = torchdeem.load(tmp_path / "model.pt")
        assert torch.equal(loaded.score_samples(X), model.score_samples(X))
        draws, labels = loaded.sample(9, torch.Generator())
    assert largest.size < p * p / 10
    assert clustering_error(y, loaded.predict(X)) == 0
    assert torch.equal(loaded.predict(draws), labels)
    assert 0.5 < loaded.variances_.mean() / X[::2].var(0).mean() < 2
    for needs_a_matrix in (lambda: loaded.covariances_, loaded.distribution, loaded.mixture):
        with pytest.raises(ValueError, match="Use variances_"):
            needs_a_matrix()


@pytest.mark.parametrize("seed", range(3))
def test_a_difference_in_the_first_component_is_found_under_white_noise(seed):
    X, y = np.random.default_rng(seed).standard_normal((60, 8000), "f4"), np.arange(60) % 2
    X[y == 1, :100] += 2
    assert clustering_error(y, DEEM(random_state=0).fit_predict(X)) == 0
