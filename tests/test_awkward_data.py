import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import blobs

from torchdeem import DEEM, FitWarning
from torchdeem.metrics import clustering_error


def assert_sound(model, X):
    assert all(buffer.isfinite().all() for buffer in model.buffers())
    assert not any(torch.linalg.cholesky_ex(c).info.any() for c in model.covariances_)
    assert torch.as_tensor(model.score_samples(X)).isfinite().all()
    assert torch.equal(torch.as_tensor(model.predict(X)), model.labels_)


def with_first_slice(X, values):
    return torch.cat([values.expand(len(X), 1, *X.shape[2:]), X], 1)


def noise(*shape, seed=1):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


ODD = {
    "offset": lambda X: X + 1e4,
    "tiny": lambda X: X * 1e-12,
    "huge": lambda X: X * 1e12,
    "wild slice": lambda X: X * torch.tensor([1e6, 1, 1, 1, 1])[:, None],
    "wild slice of noise": lambda X: with_first_slice(X, noise(len(X), 1, 4) * 1e6),
    "wild entry of a vector": lambda X: with_first_slice(X.flatten(1), noise(len(X), 1) * 1e6),
    "constant slice": lambda X: with_first_slice(X, torch.tensor(0.1)),
    "zero border": lambda X: torch.nn.functional.pad(X, (2, 2, 2, 2)),
    "mask": lambda X: torch.cat([noise(len(X), 2, 4) * torch.tensor([0, 0, 1, 1]), X], 1),
    "duplicated slices": lambda X: X.repeat(1, 2, 2),
    "modes of size one": lambda X: X[:, None, :, None, :, None],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("n", [30, 80])
@pytest.mark.parametrize("change", ODD)
def test_odd_units_and_degenerate_structure(make, kind, change, n, seed):
    X, y = blobs(n, seed=seed)
    X = ODD[change](X)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if kind == "auto" else "ignore", FitWarning)
        model = make(2).fit(X)
    assert_sound(model, X)
    assert kind != "auto" or clustering_error(y, model.labels_) == 0


@pytest.mark.parametrize("gap", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("everywhere", [False, True])
def test_far_clusters_keep_a_unit_covariance(make, gap, everywhere):
    X, y = blobs(200, gap=0 if everywhere else gap)
    X[y == 1] += gap * everywhere
    model = make(2).fit(X)
    assert_sound(model, X)
    assert clustering_error(y, model.labels_) == 0
    variance = np.prod([float(c.diagonal(dim1=-2, dim2=-1).mean()) for c in model.covariances_])
    assert 0.6 < variance < 1.5


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("shape", [(4, 10, 10, 10), (4, 200, 2), (2, 3, 3), (40, 200, 2), (50, 1)])
def test_too_few_samples_for_the_covariance(make, kind, shape):
    X, y = noise(*shape), torch.arange(shape[0]) % 2
    X[y == 1] += 10
    model = make(2).fit(X)
    assert_sound(model, X)
    assert kind != "auto" or clustering_error(y, model.labels_) == 0


@pytest.mark.parametrize("n", [1, 10, 80])
def test_one_cluster(make, n):
    X = blobs(n)[0]
    model = make(1).fit(X)
    assert_sound(model, X)
    torch.testing.assert_close(model.means_[0], X.mean(0))
    assert model.predict_proba(X).eq(1).all() and model.sample(3)[0].shape == (3, 5, 4)


def test_as_many_clusters_as_samples():
    assert DEEM(5, random_state=0).fit_predict(noise(5, 3, 4)).unique().numel() == 5


@pytest.mark.parametrize("size", [30, 1e3, 1e8, 1e15])
@pytest.mark.parametrize("n", [20, 80])
@pytest.mark.parametrize("row", [0, 9])
def test_an_outlier_takes_no_cluster(size, n, row):
    X, y = blobs(n)
    X[row] += size
    model, rest = DEEM(random_state=0).fit(X), torch.arange(n) != row
    assert clustering_error(y[rest], model.labels_[rest]) == 0 and "1 far outlier" in repr(model)


def test_a_small_far_cluster_is_no_outlier():
    X = noise(100, 5, 4)
    X[:5] += 100
    assert clustering_error(torch.arange(100) < 5, DEEM(random_state=0).fit_predict(X)) == 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("per_entry", [False, True])
def test_heavy_tails_take_no_cluster(per_entry, seed):
    X, y = blobs(150, gap=0, seed=seed)
    X /= noise(3, 150, *((5, 4) if per_entry else (1, 1)), seed=seed + 9).square().mean(0).sqrt()
    X[y == 1, :2] += 5
    assert clustering_error(y, DEEM(random_state=0).fit_predict(X)) < 0.03


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "float16": torch.Tensor.half,
    "bfloat16": torch.Tensor.bfloat16,
    "uint8": lambda X: (X * 10 + 100).to(torch.uint8),
    "bool": lambda X: X.repeat(1, 1, 2).add(noise(80, 5, 8) / 2) > 2,
    "int64": lambda X: (X * 10).long(),
    "large int64": lambda X: (X * 10).long() + 10**12,
    "list of tensors": list,
    "nested lists": torch.Tensor.tolist,
    "frame": lambda X: pd.DataFrame(X.flatten(1).numpy()).astype({0: "Float64"}),
    "read-only": lambda X: read_only(X.numpy()),
    "big-endian": lambda X: X.numpy().astype(">f4"),
    "negative strides": lambda X: X.numpy()[:, ::-1],
    "non-contiguous": lambda X: X.mT,
    "requires grad": torch.Tensor.requires_grad_,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array(make, form):
    X, y = blobs()
    data = FORMS[form](X)
    model = make(2).fit(data)
    assert_sound(model, data)
    assert clustering_error(y, model.labels_) == 0


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_predicts_in_another_precision_and_on_nothing(make, dtypes):
    X = blobs()[0]
    model = make(2).fit(X.to(dtypes[0]))
    assert model.means_.dtype == dtypes[0] and model(X.to(dtypes[1])).dtype == dtypes[1]
    assert torch.equal(model.predict(X.to(dtypes[1])), model.labels_)
    shapes = [f(X[:0]).shape for f in (model.predict, model.predict_proba, model.score_samples)]
    assert shapes == [(0,), (0, 2), (0,)] and model.predict([]).shape == (0,)


@contextmanager
def setting(get, put, value):
    before = get()
    put(value)
    try:
        yield
    finally:
        assert get() == value
        put(before)


CONTEXTS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "deterministic": lambda: setting(
        torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True
    ),
}


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("power", [1, 3])
def test_global_modes_do_not_change_the_fit(make, context, power):
    X = blobs(gap=0)[0] ** power + blobs(gap=30)[0]
    expected, weight = make(2), torch.arange(80) % 3 + 1
    expected.fit(X, sample_weight=weight)
    with CONTEXTS[context]():
        model = make(2).fit(X, sample_weight=weight)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_a_seed_repeats_in_any_thread_and_touches_nothing_global(make):
    X = blobs(gap=3)[0]
    copy, expected = X.clone(), make(2).fit(X).means_
    torch.rand(3)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    with ThreadPoolExecutor(4) as pool:
        for model in pool.map(lambda _: make(2).fit(X), range(4)):
            torch.testing.assert_close(model.means_, expected)
    assert torch.equal(X, copy) and torch.equal(torch.get_rng_state(), states[0])
    assert (np.random.get_state()[1] == states[1]).all()


@pytest.mark.parametrize("rows", [10, 60])
@pytest.mark.parametrize(
    ("distinct", "message"), [(1, "All samples are equal"), (2, "only 2 distinct")]
)
def test_too_few_distinct_samples_warn(make, distinct, message, rows):
    X = noise(distinct, 3, 4).repeat(rows, 1, 1)
    with pytest.warns(FitWarning, match=message):
        model = make(3).fit(X)
    assert_sound(model, X)
    assert model.labels_.unique().numel() == distinct


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_model_other_than_the_one_asked_for_warns(method):
    X = blobs(gap=1.5)[0]
    for arguments, data, message in [
        ({"n_clusters": 15}, noise(200, 5, 4), "Ask for fewer clusters"),
        ({"penalty": 1e4}, X, "no entry is selected"),
        ({"max_iter": 1, "tol": 1e-12}, X, "did not converge"),
    ]:
        with pytest.warns(FitWarning) as caught:
            model = DEEM(method=method, random_state=0, **arguments).fit(data)
        assert any(message in str(warning.message) for warning in caught)
        assert caught[0].filename == __file__
        assert_sound(model, data)


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_a_mask_that_unbounds_the_likelihood(make):
    X, y = blobs(200, (4, 4), gap=0)
    X[y == 1] += 10
    X[:, 1:, :2] = 0
    model = make(2, max_iter=150, tol=0).fit(X)
    assert_sound(model, X)


@pytest.mark.parametrize("seed", range(3))
def test_far_clusters_on_a_line_and_an_outlier_behind_a_wild_entry(seed):
    X, y = blobs(200, (10, 10, 4), k=3, gap=0, seed=seed)
    X += 3 * y.view(-1, 1, 1, 1)
    assert clustering_error(y, DEEM(3, random_state=0).fit_predict(X)) == 0
    X, y = blobs(200, (120,), gap=0, seed=seed)
    X[y == 1] += 3
    X[:, 0] *= 1e6
    X[0] += 1e3
    assert clustering_error(y[1:], DEEM(random_state=0).fit_predict(X)[1:]) == 0


def test_an_outlier_in_a_stream_leaves_the_model_whole():
    X, y = blobs()
    model, batch = DEEM(random_state=0).fit(X), X[:20].clone()
    batch[3] += 1e9
    assert clustering_error(y, model.partial_fit(batch).predict(X)) == 0


@pytest.mark.parametrize("loud", [2, 20, 54])
@pytest.mark.parametrize("rest", [(), (8,)])
def test_slices_in_other_units_in_any_proportion(loud, rest):
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    X = rng.normal(size=(120, 60, *rest))
    X[y == 1, :6] += 4
    X[:, 60 - loud :] *= 1e5
    assert clustering_error(y, DEEM(random_state=0).fit_predict(X)) == 0


def test_far_outliers_as_the_first_rows():
    X, y = blobs()
    X[:2] = 1e4 + 1e4 * torch.arange(2).view(-1, *[1] * (X.ndim - 1))
    assert clustering_error(y[2:], DEEM(random_state=0).fit_predict(X)[2:]) == 0
