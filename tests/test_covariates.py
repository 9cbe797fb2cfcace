"""The effects of covariates are estimated with the clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import blobs, flat, log_density
from torch.utils.data import DataLoader

import torchdeem
from torchdeem import DEEM
from torchdeem._data import sampling
from torchdeem.metrics import clustering_error


def study(n=200, seed=0):
    """Samples that a site, which goes with the clusters 70 : 30, and age move more than those."""
    X, y = blobs(n, seed=seed, dtype=torch.float64)
    rng = np.random.default_rng(seed)
    z = np.c_[rng.uniform(20, 80, n), rng.random(n) < 0.3 + 0.4 * y.numpy()]
    effects = rng.normal(size=(2, 5, 4)) * np.array([0.3, 8])[:, None, None]
    return X + torch.tensor(np.tensordot(z, effects, 1)), y, z


def frame(z):
    return pd.DataFrame({"age": z[:, 0], "site": np.where(z[:, 1], "York", "Leeds")})


def assert_least_squares(model, X, z, labels, weight=None, atol=1e-2):
    """Means and effects are those of one regression on the labels and the centred covariates."""
    weight = np.ones(len(X)) if weight is None else weight
    design = np.c_[np.eye(2)[labels], z - np.average(z, 0, weight)] * weight[:, None] ** 0.5
    solution = np.linalg.lstsq(design, flat(X) * weight[:, None] ** 0.5, rcond=None)[0]
    found = np.r_[flat(model.means_), flat(model.covariate_effects_)]
    np.testing.assert_allclose(found, solution, atol=atol)


X, Y, Z = study()


@pytest.fixture(scope="module")
def model():
    return DEEM(random_state=0).fit(X, covariates=frame(Z))


def test_every_method_solves_the_joint_regression(make):
    weight = np.arange(len(X)) % 3 + 1.0
    model = make(2).fit(X, covariates=Z, sample_weight=weight)
    assert clustering_error(Y, model.labels_) == 0
    assert torch.equal(model.predict(X, covariates=Z), model.labels_)
    assert_least_squares(model, X, Z, model.labels_, weight)
    moves = (Z - np.average(Z, 0, weight)) @ flat(model.covariate_effects_)
    expected = log_density(flat(X) - moves, model)
    np.testing.assert_allclose(model.score_samples(X, covariates=Z), expected, rtol=1e-6)


def test_a_shuffling_loader_past_the_sample_is_used_whole(make, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 90)
    loader = DataLoader(X, 64, shuffle=True)
    model = make(2, batch_size=70).fit(loader, covariates=Z)
    assert clustering_error(Y, model.predict(loader, covariates=Z)) == 0
    assert_least_squares(model, X, Z, model.labels_)


def test_a_stream_comes_close_to_the_regression(make):
    X, y, z = study(3000)
    model = make(2)
    for rows in np.split(np.arange(3000), 10):
        model.partial_fit(X[rows], covariates=frame(z[rows]))
    labels = model.predict(X, covariates=frame(z))
    assert clustering_error(y, labels) == 0
    assert_least_squares(model, X, z, labels, atol=0.1)


def test_masks_missing_entries_and_an_outlier_go_with_covariates():
    data, mask = X.clone(), torch.arange(20).view(5, 4) != 7
    data[torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < 0.03] = torch.nan
    data[0] += 1e6
    model = DEEM(missing="impute", random_state=0).fit(data, mask=mask, covariates=Z)
    assert clustering_error(Y[1:], model.labels_[1:]) == 0
    assert_least_squares(model, X[1:] * mask, Z[1:], model.labels_[1:], atol=0.4)


def test_text_is_coded_and_columns_go_by_name(model):
    table = frame(Z)
    assert model.covariate_names_ == ["age", "site=York"]
    assert_least_squares(model, X, Z, model.labels_)
    expected, york = model(X, table), Z[:, 1] > 0
    for same in (table[["site", "age"]].assign(id=0), table.to_dict("list"), table.to_numpy()):
        assert torch.equal(model(X, same), expected)
    torch.testing.assert_close(model(X[york], table[york]), expected[york])
    table["site"] = pd.Categorical(table["site"], ["York", "Hull", "Leeds"])
    other = DEEM(random_state=0).fit(X, covariates=table)
    assert other.covariate_names_ == ["age", "site=Leeds"]
    torch.testing.assert_close(other.covariate_effects_[1], -model.covariate_effects_[1])


def test_covariates_are_saved(model, tmp_path):
    model.save(tmp_path / "model.pt")
    fresh = DEEM()
    fresh.load_state_dict(model.state_dict())
    twins = torchdeem.load(tmp_path / "model.pt"), fresh, pickle.loads(pickle.dumps(model))
    for twin in (*twins, model.to_trainable()):
        torch.testing.assert_close(twin(X, frame(Z)), model(X, frame(Z)))


def test_gradients_reach_the_covariates_also_when_compiled():
    model, z = DEEM(random_state=0).fit(X, covariates=Z), torch.tensor(Z, requires_grad=True)
    assert torch.autograd.gradcheck(lambda part: model.transform(X[:3], part), z[:3])
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X, z), model(X, z))


def test_covariates_and_masks_mix_no_devices(make):
    with fake_gpu(counting=False):
        data, z, mask = X.to(GPU), torch.tensor(Z).to(GPU), torch.arange(20).view(5, 4) != 7
        model = make(2).fit(data, covariates=z, mask=mask).partial_fit(data, covariates=Z)
        assert all(buffer.device == GPU for buffer in model.buffers())
    with fake_gpu() as counts:
        assert model(data, z).device == GPU and not counts.syncs.total()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(scanner=3.1), "'scanner' is constant"),
        (lambda t: t.assign(site="York"), "'site' is constant"),
        (lambda t: t.assign(born=2020 - t.age), r"\['age', 'born'\] are collinear"),
        (lambda t: t.assign(town=t.site), "collinear"),
        (lambda t: t.assign(age=t.age.mask(t.index == 4)), r"'age' is missing.*\[4\]"),
        (lambda t: t.assign(site=t.site.mask(t.index == 5)), r"'site' is missing.*\[5\]"),
        (lambda t: t.assign(id=t.index.astype(str)), "Drop it if it is an id"),
        (lambda t: t[1:], "199 rows for 200 samples"),
    ],
)
def test_bad_covariates_of_a_fit_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        DEEM().fit(X, covariates=change(frame(Z)))


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (None, "Pass them as covariates="),
        (frame(Z).assign(site="Hull"), r"new level\(s\) \['Hull'\]"),
        (frame(Z)[["age"]], r"lacks the columns \['site'\]"),
        (frame(Z)[1:], "199 rows for 200 samples"),
        (frame(Z).assign(age=np.nan), "'age' is missing"),
    ],
)
def test_bad_covariates_of_a_prediction_are_explained(model, covariates, message):
    for method in (model.predict, model.score, model.partial_fit):
        with pytest.raises(ValueError, match=message):
            method(X, covariates=covariates)


def test_a_refit_without_covariates_takes_none():
    model = DEEM(random_state=0).fit(X, covariates=Z).fit(blobs()[0])
    assert model.covariate_effects_ is None
    with pytest.raises(ValueError, match="fitted without covariates"):
        model.predict(X, covariates=Z)


def test_overlapping_clusters_keep_the_difference_that_goes_with_a_site():
    """Regressing the site out would give it 0.4 of their gap, and plain EM about 0.2."""
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=5000)
    site, X = rng.random(5000) < 0.3 + 0.4 * y, rng.normal(size=(5000, 3, 2))
    X[:, 0, 0] += 2.5 * y
    model = DEEM(random_state=0).fit(X, covariates=site)
    assert abs(model.covariate_effects_[0, 0, 0]) < 0.05 * 2.5
