"""A covariate whose effect is curved gets a natural spline, and a straight one gets none."""

import pickle

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from scipy.interpolate import CubicSpline

import torchdeem
from torchdeem import DEEM
from torchdeem.metrics import clustering_error


def study(bend=1.0, n=200, seed=0):
    """Two clusters, a curve of age in every entry, and a straight effect of weight."""
    rng = np.random.default_rng(seed)
    z, y = np.c_[rng.uniform(8, 85, n), rng.normal(70, 9, n)], np.arange(n) % 2
    X = rng.normal(size=(n, 5, 6)) + 0.05 * z[:, 1, None, None]
    X -= bend * np.multiply.outer(((z[:, 0] - 46) / 22) ** 2, rng.uniform(0.5, 1.5, (5, 6)))
    X[y == 1, 0] -= 3
    return torch.tensor(X), y, z


X, Y, Z = study()
NAMED = {"age": Z[:, 0], "weight": Z[:, 1]}


@pytest.fixture(scope="module")
def model():
    return DEEM(random_state=0).fit(X, covariates=NAMED)


def test_the_effects_are_those_of_one_regression_on_splines(model):
    assert clustering_error(Y, model.labels_) == 0
    assert model.covariate_names_ == ["age", "weight"] and list(model.covariate_curves_) == ["age"]
    knots, bends = (each.numpy() for each in model.covariate_curves_["age"].values())
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(Z[:, 0])
    design = np.c_[basis, Z[:, 1], Y]
    expected = design @ np.linalg.lstsq(design, X.flatten(1).numpy(), rcond=None)[0]
    effects = np.tensordot(Z - Z.mean(0), model.covariate_effects_, 1) + np.tensordot(
        basis, bends, 1
    )
    found = model.means_[model.labels_].numpy() + effects
    np.testing.assert_allclose(found.reshape(len(X), -1), expected, atol=0.02)


def test_false_keeps_every_effect_straight():
    straight = DEEM(1, smooth_covariates=False).fit(X, covariates=NAMED)
    assert straight.covariate_curves_ == {}
    with pytest.raises(ValueError, match="smooth_covariates is 'yes'"):
        DEEM(smooth_covariates="yes").fit(X)


def test_straight_effects_get_no_curve_even_in_noise_that_grows():
    curved = 0
    for seed in range(20):
        data, _, z = study(0, 80, seed)
        noise = np.random.default_rng(seed + 100).normal(size=data.shape)
        data = data.numpy() + noise * z[:, :1, None] / 20
        curved += len(DEEM(1).fit(data, covariates=z).covariate_curves_)
    assert curved <= 2


def test_a_curve_in_one_entry_of_many_is_found():
    data = np.random.default_rng(0).normal(size=(200, 40, 40))
    data[:, 3, 4] += ((Z[:, 0] - 46) / 22) ** 2
    assert list(DEEM(1).fit(data, covariates=NAMED).covariate_curves_) == ["age"]


def test_covariates_that_hold_their_own_powers_still_fit():
    powers = np.c_[Z, Z[:, 0] ** 2, Z[:, 0] % 3 // 1]
    assert clustering_error(Y, DEEM(random_state=0).fit(X, covariates=powers).labels_) == 0


def test_curves_are_saved(model, tmp_path):
    model.save(tmp_path / "model.pt")
    fresh = DEEM()
    fresh.load_state_dict(model.state_dict())
    twins = torchdeem.load(tmp_path / "model.pt"), fresh, pickle.loads(pickle.dumps(model))
    for twin in (*twins, model.to_trainable()):
        torch.testing.assert_close(twin(X, NAMED), model(X, NAMED))


def test_gradients_reach_a_curved_covariate_also_when_compiled(model):
    z = torch.tensor(Z + np.array([30, 0]), requires_grad=True)  # Some lie beyond the last knot.
    assert torch.autograd.gradcheck(lambda part: model.transform(X[:6], part), z[:6])
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X, z), model(X, z))


def test_curves_mix_no_devices():
    with fake_gpu(counting=False):
        data, z = X.to(GPU), torch.tensor(Z).to(GPU)
        model = DEEM(1).fit(data, covariates=z)
        assert model.covariate_curves_ and all(each.device == GPU for each in model.buffers())
    with fake_gpu() as counts:
        assert model(data, z).device == GPU and not counts.syncs.total()


def test_a_stream_goes_on_with_the_curves_of_a_fit(model):
    twin = pickle.loads(pickle.dumps(model)).partial_fit(X[:80], covariates=Z[:80])
    assert list(twin.covariate_curves_) == ["age"]
    assert clustering_error(Y, twin.predict(X, covariates=Z)) == 0
