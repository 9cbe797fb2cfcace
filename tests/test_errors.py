import copy

import numpy as np
import pytest
import torch
from oracle import blobs

from torchdeem import DEEM, NotFittedError, TensorGMM
from torchdeem.nn import MomentMStep

X = blobs()[0]


def spoiled(value):
    bad = X.clone()
    bad[7, 2, 1] = bad[9, 0, 0] = value
    return bad


BAD_DATA = {
    r"2 NaN .* X\[7, 2, 1\].*impute": spoiled(torch.nan),
    r"2 inf .* X\[7, 2, 1\]": spoiled(-torch.inf),
    "Complex": X * 1j,
    "Complex data": X.numpy() * 1j,
    "meta tensor": X.to("meta"),
    "ragged: sample 0 .* sample 1": [X[0], X[1, :2]],
    "ragged": [[1.0, 2.0], [3.0]],
    "batch dimension": X[0, 0],
    "numbers": np.array([["a", "b"]] * 3),
    "is a str": "data.npy",
    "is a NoneType": None,
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_is_named_and_leaves_the_model_as_it_was(make, message):
    model = make(2).fit(X)
    before = copy.deepcopy(model.state_dict())
    for call in (model.fit, model.partial_fit, model.predict, model.score_samples, model):
        with pytest.raises((ValueError, TypeError), match=message):
            call(BAD_DATA[message])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_wrong_shapes_and_sizes(make):
    with pytest.raises(ValueError, match=r"n_clusters=5 .* n_samples=4"):
        make(5).fit(X[:4])
    with pytest.raises(ValueError, match="empty"):
        make(2).fit(X[:0])
    model = make(2).fit(X)
    with pytest.raises(ValueError, match=r"shape \(4, 5\).*shape \(5, 4\)"):
        model.predict(X.mT)
    with pytest.raises(ValueError, match=r"X\[None\]"):
        model.predict(X[0])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_covariance_beyond_float32_asks_for_float64(make, scale):
    with pytest.raises(ValueError, match="float64"):
        make(2).fit(X * scale)
    assert make(2, dtype=torch.float64).fit(X * scale).means_.isfinite().all()


def test_use_before_fit(make, tmp_path):
    model = make(2)
    calls = [
        lambda: model.predict(X),
        lambda: model(X),
        lambda: model.sample(1),
        model.distribution,
    ]
    for call in [*calls, lambda: model.means_, lambda: model.save(tmp_path / "model.pt")]:
        with pytest.raises(NotFittedError, match="not fitted"):
            call()
    assert not hasattr(model, "covariances_")


BAD_ARGUMENTS = {
    "n_clusters": [0, -1, 2.5, True, "3", None, [], [2, 0]],
    "method": ["fast", None],
    "penalty": [-1, np.nan, np.inf, "high", [], [0.1, -1], lambda t: -1, lambda t: None],
    "shrinkage": [-0.1, 1.5, "some", np.nan],
    "init": ["random", None, 3, [0, 1], [2] * 80, [0.5] * 80, [-1] * 80],
    "n_init": [0, 1.5],
    "max_iter": [0, -1, 2.5],
    "tol": [-1, np.nan, "small"],
    "warm_start": ["yes"],
    "missing": ["drop"],
    "random_state": [-1, 1.5, "a", [0]],
    "device": ["nowhere", "cuda:99", "meta"],
    "dtype": [torch.int64, "float32"],
    "batch_size": [0, 2.5],
    "verbose": ["loud"],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in BAD_ARGUMENTS.items() for value in values]
)
def test_invalid_arguments_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        DEEM(**{name: value}).fit(X)


def test_other_invalid_arguments_are_named():
    for call, name in [
        (lambda: TensorGMM(covariance="full").fit(X), "covariance"),
        (lambda: DEEM().fit(X, known_labels=[2] * 80), "known_labels"),
        (lambda: DEEM([2, 3]).fit(X, known_labels=[2] * 80), "known_labels"),
        (lambda: DEEM().fit(X, group="world"), "group"),
        (lambda: DEEM().set_params(k=3), "no argument 'k'"),
        (lambda: DEEM().fit(X).sample(-1), "n is -1"),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            call()


@pytest.mark.parametrize(
    ("dims", "advice"), [((128**3,), "Do not flatten"), ((20000, 3), "Split"), ((2,) * 9, "Merge")]
)
def test_limits_are_refused_before_any_data_is_read(make, dims, advice):
    with pytest.raises(ValueError, match=advice):
        make(2).fit(torch.tensor(torch.nan).expand(10**6, *dims))


def test_an_interrupted_refit_leaves_the_model_as_it_was(make, monkeypatch):
    model = make(2).fit(X)
    before, labels = copy.deepcopy(model.state_dict()), model.labels_

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(MomentMStep, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(blobs(dims=(3, 3))[0])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.labels_ is labels
