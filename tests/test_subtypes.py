"""Subtypes against controls."""

import pickle

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from test_significance import background

import torchdeem
from torchdeem import DEEM, TensorGMM, metrics


def study(n, k, seed=0):
    """Everyone comes from one of two scanners, whose difference dwarfs the disease."""
    rng, X = np.random.default_rng(seed), background(n, seed)
    y = np.arange(n) % (k + 1) - 1 if k else -(np.arange(n) % 2)
    loss = rng.uniform(1, 3, n) * (y >= 0) * bool(k)
    X += 3 * rng.integers(2, size=(n, 1, 1)) * rng.normal(size=(14, 14)).astype("f4")
    for subtype in range(k):
        X[y == subtype, 4 * subtype : 4 * subtype + 3, 5:8] -= loss[y == subtype, None, None]
    return X, y, loss


def fit(X, y, k, **given):
    return DEEM(k, random_state=0).fit(X, reference=y < 0, **given)


def test_finds_subtypes_and_their_severity_in_new_samples():
    X, y, loss = study(300, 3)
    model = fit(X[:200], y[:200], 3)
    assert np.array_equal(model.labels_ == -1, y[:200] < 0)
    new, ill = X[200:], y[200:] >= 0
    assert metrics.clustering_error(y[200:][ill], model.predict(new[ill])) < 0.03
    assert np.corrcoef(model.severity(new), loss[200:])[0, 1] > 0.9
    np.testing.assert_allclose(model.reference_mean_, X[:200][y[:200] < 0].mean(0), atol=1e-4)
    marks = torch.cat([model.reference_mean_[None], model.means_]).requires_grad_()
    severity = model.severity(marks)
    torch.testing.assert_close(severity, torch.tensor([0.0, 1, 1, 1]), atol=1e-3, rtol=0)
    assert torch.autograd.grad(severity.sum(), marks)[0].abs().sum() > 0
    assert model.transform(new).shape == (100, 2)


@pytest.mark.parametrize(("k", "asked"), [(1, "auto"), (2, range(1, 5)), (3, range(1, 5))])
def test_counts_them(k, asked):
    X, y, _ = study(160, k)
    assert fit(X, y, asked).n_clusters_ == k


@pytest.mark.parametrize("sizes", [(140, 20), (15,) * 8])
def test_auto_neither_cuts_a_large_subtype_nor_stops_at_a_few(sizes):
    rng = np.random.default_rng(0)
    y = np.r_[np.full(40, -1), np.repeat(range(len(sizes)), sizes)]
    X = rng.normal(size=(len(y), 4, 5)) + 3 * rng.normal(size=(len(sizes) + 1, 4, 5))[y]
    model = fit(X, y, "auto")
    assert model.n_clusters_ == len(sizes)
    assert metrics.significance(model, X, reference=y < 0, random_state=0).p_value < 0.05


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("k", [0, 1, 2])
def test_two_subtypes_are_significant_only_where_there_are_two(k):
    X, y, _ = study(150, k)
    found = metrics.significance(fit(X, y, 2), X, reference=y < 0, random_state=0)
    assert (found.p_value < 0.05, found.p_reference < 0.05) == (k == 2, k > 0)
    assert found.differs.any() == (k > 0) == (found.differs[:3, 5:8].mean() > 0.6)


def test_a_disease_that_goes_with_age_is_not_regressed_away():
    X, y, loss = study(210, 2)
    rng, mask = np.random.default_rng(0), np.ones((14, 14), bool)
    age, mask[12:] = rng.normal(50, 10, 210) + 10 * (y >= 0), False
    X = np.where(mask, X - 0.1 * age[:, None, None], np.nan)
    model = fit(X, y, 2, covariates=age, mask=mask)
    assert metrics.clustering_error(y[y >= 0], model.labels_[y >= 0]) < 0.03
    lost = (model.reference_mean_ - model.means_).amax(0)[:3, 5:8].mean()
    assert lost == pytest.approx(loss[y == 0].mean(), abs=0.4)
    assert model.covariate_effects_[0, :3, 5:8].mean() == pytest.approx(-0.1, abs=0.02)
    assert np.corrcoef(model.severity(X, age), loss)[0, 1] > 0.9


def test_it_is_stored_and_a_later_fit_forgets_it(tmp_path):
    X, y, _ = study(90, 2)
    model, fresh = fit(X, y, 2), DEEM()
    model.save(tmp_path / "model.pt")
    fresh.load_state_dict(model.state_dict())
    for twin in (torchdeem.load(tmp_path / "model.pt"), fresh, pickle.loads(pickle.dumps(model))):
        assert np.array_equal(twin.severity(X), model.severity(X))
    found = metrics.stability(model, X, n_resamples=2, reference=y < 0, random_state=0)
    assert found.overall > 0.9 and np.array_equal(np.isnan(found.per_sample), y < 0)
    with pytest.raises(ValueError, match="partial_fit cannot"):
        model.partial_fit(X)
    assert model.fit(X).reference_mean_ is None
    with pytest.raises(ValueError, match="Fit with reference="):
        model.severity(X)


def test_stays_on_the_device():
    X, y, _ = study(90, 2)
    with fake_gpu(counting=False):
        model = fit(X := torch.from_numpy(X).to(GPU), y, 2)
        assert model.severity(X).device == model.reference_mean_.device == GPU


@pytest.mark.parametrize(
    ("model", "reference", "message"),
    [
        (DEEM(), np.arange(59) < 30, "59 values for 60 samples"),
        (DEEM(), np.zeros(60, bool), "no controls"),
        (DEEM(), np.ones(60, bool), "every sample"),
        (DEEM(), np.arange(60) < 4, "4 distinct controls"),
        (DEEM(), np.arange(60) > 5, "6 distinct patients"),
        (DEEM(), np.arange(60), "True for controls"),
        (DEEM(method="paper"), np.arange(60) < 30, "paper"),
        (DEEM(penalty=0.1), np.arange(60) < 30, "a penalty"),
        (DEEM(min_cluster_size=5), np.arange(60) < 30, "min_cluster_size"),
        (TensorGMM(), np.arange(60) < 30, "TensorGMM"),
    ],
)
def test_refusals(model, reference, message):
    with pytest.raises(ValueError, match=message):
        model.fit(study(60, 2)[0], reference=reference)
