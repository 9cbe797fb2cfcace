"""Entries outside a mask have no say."""

import pickle

import numpy as np
import pytest
import torch
from oracle import blobs
from torch.utils.data import DataLoader

import torchdeem
from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error

MASK = torch.ones(6, 5).tril(1).bool()
MASK[2] = False


def study(n=90):
    """Clean data, its labels, and a twin that holds rubbish and louder clusters outside."""
    generator = torch.Generator().manual_seed(0)
    X, y = torch.randn(n, 6, 5, generator=generator), torch.randperm(n, generator=generator) % 2
    X[y == 1, 4, :3] += 6
    rubbish = 1e4 * (torch.arange(n) % 3)[:, None, None] + X
    rubbish[::4], rubbish[1::8] = torch.nan, torch.inf
    return X, y, torch.where(MASK, X, rubbish)


def test_the_outside_changes_nothing(make):
    X, y, dirty = study()
    clean, model = make(2).fit(X, mask=MASK), make(2).fit(dirty, mask=MASK)
    assert clustering_error(y, model.labels_) == 0 and torch.equal(model.mask_, MASK)
    torch.testing.assert_close(model.state_dict(), clean.state_dict(), rtol=0, atol=0)
    for method in ("forward", "predict", "score_samples", "bic"):
        assert np.array_equal(getattr(model, method)(dirty), getattr(clean, method)(X))
    assert torch.equal(model.predict(DataLoader(dirty, 32)), model.labels_)
    assert not model.sample(5)[0][:, ~MASK].any()
    for cluster in range(2):
        mean = X[model.labels_ == cluster].mean(0) * MASK
        torch.testing.assert_close(model.means_[cluster], mean, atol=1e-2, rtol=0)


def test_the_rule_and_its_gradient_are_zero_outside():
    X, _, dirty = study()
    model = DEEM(method="paper", penalty=0.0, random_state=0).fit(dirty, mask=MASK.numpy())
    assert torch.equal(model.support_, MASK)
    by_hand = (X - model.center_).flatten(1) @ model.coef_.flatten(1).T + model.intercept_
    torch.testing.assert_close(model(dirty), by_hand.log_softmax(1), atol=1e-3, rtol=1e-4)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    for function in (model, compiled, model.score_samples, model.to_trainable()):
        (gradient,) = torch.autograd.grad(function(dirty.requires_grad_()).sum(), dirty)
        assert torch.equal(gradient.ne(0).any(0), MASK) and gradient.isfinite().all()


def test_nan_inside_is_still_missing():
    _, y, dirty = study()
    dirty[7, 5, 1] = torch.nan
    with pytest.raises(ValueError, match=r"1 NaN.*X\[7, 5, 1\]"):
        DEEM().fit(dirty, mask=MASK)
    model = DEEM(missing="impute", random_state=0).fit(dirty, mask=MASK)
    assert clustering_error(y, model.predict(dirty)) == 0


def test_the_mask_is_saved_and_goes_with_the_fit(tmp_path):
    X, _, dirty = study()
    model, fresh = DEEM(random_state=0).fit(dirty, mask=MASK), DEEM()
    model.save(tmp_path / "model.pt")
    fresh.load_state_dict(model.state_dict())
    for twin in (torchdeem.load(tmp_path / "model.pt"), fresh, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.mask_, MASK) and torch.equal(twin(dirty), model(X))
    fresh.load_state_dict(model.fit(X).state_dict())
    assert model.mask_ is None and fresh.mask_ is None


def test_a_stream_keeps_its_mask(make):
    X, y, dirty = study(1500)
    model, clean = make(2).partial_fit(dirty[:300], mask=MASK), make(2)
    for rows in torch.arange(1500).split(300):
        clean.partial_fit(X[rows], mask=MASK)
    for batch in dirty[300:].split(300):
        model.partial_fit(batch)
    assert torch.equal(model(dirty), clean(X)) and clustering_error(y, model.predict(dirty)) == 0
    with pytest.raises(ValueError, match="mask differs"):
        model.partial_fit(dirty, mask=~MASK)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(4, 5), r"shape \(4, 5\).*\(5, 4\)"),
        (torch.zeros(5, 4), "False everywhere"),
        (torch.linspace(0, 1, 20).view(5, 4), "Threshold"),
        (torch.full((5, 4), torch.nan), "Threshold"),
    ],
)
def test_a_bad_mask_is_explained(mask, message):
    with pytest.raises(ValueError, match=message):
        DEEM().fit(blobs()[0], mask=mask)


@pytest.mark.parametrize("name", ["M1", "M3"])
def test_a_sparse_signal_is_found_inside_a_ragged_mask(name):
    """Taken for constant zeros, the outside would hide it: about twice the optimal error."""
    data = simulate(name, random_state=0)
    mask = (torch.rand(10, 10, 4, generator=torch.Generator().manual_seed(0)) < 0.6) | data.support
    model = DEEM(data.n_clusters, random_state=0).fit(data.X, mask=mask)
    optimal = clustering_error(data.y, data.optimal_labels())
    assert clustering_error(data.y, model.labels_) < optimal + 0.04
    constant = DEEM(data.n_clusters, random_state=0).fit(data.X.where(mask, 7.0))
    assert torch.equal(constant.labels_, model.labels_) and not constant.support_[~mask].any()
    assert (constant.means_[:, ~mask] == 7).all()
