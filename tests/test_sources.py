import numpy as np
import pytest
import torch
from oracle import blobs, correlated
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, Dataset, SubsetRandomSampler, TensorDataset

from torchdeem import DEEM
from torchdeem._data import sampling, transfer
from torchdeem._search.prepare import rows
from torchdeem.metrics import clustering_error


class Pairs(Dataset):
    def __init__(self, X):
        self.X = X

    def __len__(self):
        return len(self.X)

    def __getitem__(self, index):
        return self.X[index], "a name"


@pytest.fixture
def past_memory(monkeypatch):
    """Make small data behave as large: a partial sample, and no copy of the whole."""
    monkeypatch.setattr(sampling, "_ROWS", 300)
    monkeypatch.setattr(transfer, "_HOST_COPY", 0)


def inputs(X, y, folder):
    np.save(folder / "x.npy", X.numpy())
    return {
        "memory map": np.load(folder / "x.npy", mmap_mode="r"),
        "dataset": Pairs(X),
        "tensors": DataLoader(X, 37),
        "shuffled tuples": DataLoader(TensorDataset(X, y), 37, shuffle=True, drop_last=True),
    }


def test_every_input_gives_the_model_of_the_tensor(make, tmp_path):
    X, y = correlated((4, 3), n=200)
    expected = make(3).fit(X)
    for data in inputs(X, y, tmp_path).values():
        model = make(3, batch_size=50).fit(data)
        torch.testing.assert_close(model.means_, expected.means_)
        assert torch.equal(model.labels_, expected.labels_)
        assert torch.equal(torch.as_tensor(model.predict(data)), expected.labels_)


@pytest.mark.usefixtures("past_memory")
def test_data_past_the_sample_is_used_whole_even_if_sorted(make, tmp_path):
    X, y = blobs(1500, k=3, gap=4)
    X, y = X[y.argsort()], y.sort().values
    for data in inputs(X, y, tmp_path).values():
        model = make(3, batch_size=400).fit(data)
        assert clustering_error(y, model.labels_) < 0.005
        torch.testing.assert_close(
            model.weights_ @ model.means_.flatten(1), X.flatten(1).mean(0), atol=1e-4, rtol=0
        )


@pytest.mark.usefixtures("past_memory")
def test_real_data_and_long_vectors_past_the_sample():
    digits = load_digits(n_class=4)
    assert (
        clustering_error(digits.target, DEEM(4, random_state=0).fit_predict(digits.images)) < 0.15
    )
    X, y = blobs(900, (600,), gap=4)
    X[7] += 1e6
    model = DEEM(random_state=0).fit(X)
    assert clustering_error(y, model.labels_) < 0.01 and model.means_.abs().max() < 5


@pytest.mark.usefixtures("past_memory")
def test_given_labels_start_the_paper_method_on_all_rows(monkeypatch):
    X, y = correlated((4, 3), n=900, gap=0.5)
    model = DEEM(3, method="paper", penalty=0.1, init=y, max_iter=1, tol=0)
    sampled = model.fit(X).means_
    monkeypatch.setattr(sampling, "_ROWS", 900)
    torch.testing.assert_close(sampled, model.fit(X).means_)


def test_other_samplers_fit_but_cannot_carry_per_sample_arguments():
    X, y = blobs()
    loader = DataLoader(X, 16, sampler=SubsetRandomSampler(range(80)))
    with pytest.warns(UserWarning, match="another order on each pass"):
        assert clustering_error(y, DEEM(random_state=0).fit(loader).predict(X)) == 0
    with pytest.raises(ValueError, match="sampler may change their order"):
        DEEM().fit(loader, sample_weight=torch.ones(80))


def test_one_shot_streams_are_pointed_to_partial_fit():
    batches = iter(blobs()[0].split(20))

    class Once:
        def __iter__(self):
            return batches

    for stream in (iter([blobs()[0]]), Once()):
        with pytest.raises((TypeError, ValueError), match="partial_fit"):
            DEEM().fit(stream)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_partial_fit_catches_up_with_the_full_fit(make, order):
    X, y = blobs(2400, k=3, gap=3)
    stream = torch.cat([X[:600][y[:600].argsort()], X[600:]]) if order == "sorted" else X
    model, full = make(3), make(3).fit(X)
    for batch in stream.split(60) * 2:
        model.partial_fit(batch)
    assert clustering_error(y, model.predict(X)) < clustering_error(y, full.labels_) + 0.02
    assert model.score(X) > full.score(X) - 0.1
    assert torch.equal(model.labels_, model.predict(batch)) and model.n_samples_seen_ == 4800


def test_partial_fit_goes_on_from_a_state_dict_and_follows_drift(make):
    X, _ = blobs(400)
    fitted, model = make(2).fit(X), make(2)
    model.load_state_dict(fitted.state_dict())
    for batch in (X[:0], X[:1], *(X + 0.5).split(100) * 10):
        model.partial_fit(batch)
    torch.testing.assert_close(model.means_, fitted.means_ + 0.5, atol=0.1, rtol=0)


@pytest.mark.parametrize("offset", [1, 1e5])
def test_a_large_batch_is_predicted_as_its_parts(offset):
    X = blobs(45000, (100,), gap=2)[0] + offset
    model = DEEM(random_state=0).fit(X[:500])
    assert (model.predict(X) != model.predict_proba(X).argmax(1)).sum() <= 1


def test_large_volumes_are_screened_and_averaged(monkeypatch):
    monkeypatch.setattr(transfer, "_HOST_COPY", 0)
    monkeypatch.setattr(rows, "_HEAD_NUMBERS", 2**18)
    X, y = blobs(80, (36, 36, 36), gap=4)
    model = DEEM(random_state=0).fit(X)
    assert clustering_error(y, model.labels_) == 0 and 3 <= model.support_.sum() < 10
    X[y == 1] += 0.5
    assert clustering_error(y, DEEM(random_state=0).fit_predict(X)) == 0
