"""Loaders, sparse arrays, generators, averages and `labels_`, as other libraries use them."""

import copy
import io
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from oracle import blobs
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, DistributedSampler, WeightedRandomSampler

import torchdeem
from torchdeem import DEEM, TensorGMM
from torchdeem.metrics import clustering_error

pytestmark = pytest.mark.filterwarnings("error:X may give its samples")

X, Y = blobs(60, (12,), k=3)


def fit(data, **arguments):
    return DEEM(3, random_state=0, **arguments).fit(data)


@pytest.mark.parametrize("seedable", [False, True])
def test_accelerates_loader_is_read_in_the_datasets_order(seedable):
    prepare = pytest.importorskip("accelerate.data_loader").prepare_data_loader
    loader = prepare(DataLoader(X, 16, shuffle=True), use_seedable_sampler=seedable)
    model = DEEM(3, random_state=0).fit(loader, sample_weight=Y + 1)
    assert clustering_error(Y, model.labels_) == clustering_error(Y, model.predict(loader)) == 0
    assert not torch.equal(torch.cat(list(loader)), X)


class Prefetcher:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return iter(self.loader)


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(X, 16, sampler=WeightedRandomSampler([1] * 60, 60, replacement=False)),
        DataLoader(X, 16, sampler=DistributedSampler(X, 1, 0)),
        Prefetcher(DataLoader(X, 16, shuffle=True)),
    ],
)
def test_an_unknown_order_is_warned_of_where_it_matters(loader):
    model = fit(X)
    for call in (model.predict, model.outlier_scores, model.fit, model.partial_fit):
        with pytest.warns(UserWarning, match="another order on each pass"):
            call(loader)
    assert model.score(loader) == pytest.approx(model.score(X))


@pytest.mark.parametrize("sampler", [range(60), DistributedSampler(X, 1, 0, shuffle=False)])
def test_a_fixed_order_needs_no_warning(sampler):
    model = DEEM(3, random_state=0).fit(DataLoader(X, 16, sampler=sampler), sample_weight=Y + 1)
    assert clustering_error(Y, model.labels_) == 0


def test_masks_survive_a_loader():
    gaps = torch.rand(X.shape, generator=torch.Generator().manual_seed(0)) < 0.05
    masked = np.ma.masked_equal(X.masked_fill(gaps, -9999).numpy(), -9999)
    model = fit(X.masked_fill(gaps, torch.nan), missing="impute")
    expected = torch.tensor(model.score_samples(masked))
    for loader in (
        DataLoader(masked, 16, shuffle=True),
        DataLoader([(row, 0) for row in masked], 16),
        DataLoader([{"x": row, "id": 0} for row in masked], 16),
        DataLoader(masked, 16, collate_fn=np.array),
        DataLoader(masked, None),
    ):
        torch.testing.assert_close(model.score_samples(loader), expected)
    assert masked.data.min() == -9999
    with pytest.raises(ValueError, match="NaN"):
        fit(DataLoader(masked, 16))


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "dok", "torch", "rows"])
def test_sparse_arrays_give_the_model_of_the_dense_one(kind):
    dense = X.relu()
    if kind in ("torch", "rows"):
        sparse = dense.to_sparse() if kind == "torch" else [row.to_sparse() for row in dense]
    else:
        sparse = scipy.sparse.coo_matrix(dense.numpy()).asformat(kind)
    model, expected = fit(sparse, batch_size=25), fit(dense)
    torch.testing.assert_close(model.means_, expected.means_)
    assert model.predict(sparse).tolist() == expected.labels_.tolist()


def test_long_vectors_with_a_spare_mode_are_told_to_squeeze():
    with pytest.raises(ValueError, match="squeeze"):
        DEEM().fit(torch.zeros(4, 1, 20_000))


@pytest.mark.parametrize(
    "seeded", [np.random.RandomState, np.random.default_rng, torch.Generator().manual_seed]
)
def test_random_state_may_be_a_generator(seeded, tmp_path):
    noise = torch.randn(60, 4, generator=torch.Generator().manual_seed(0))
    first, again = (
        TensorGMM(5, max_iter=1, tol=0, random_state=seeded(0)).fit(noise) for _ in range(2)
    )
    assert torch.equal(first.means_, again.means_)
    first.save(tmp_path / "model.pt")
    assert torchdeem.load(tmp_path / "model.pt").random_state is None


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_follows_a_later_fit_of_any_size(use_buffers):
    network = nn.Sequential(DEEM(random_state=0), nn.BatchNorm1d(3))
    average = pickle.loads(pickle.dumps(AveragedModel(network, use_buffers=use_buffers)))
    for k in (2, 3):
        network[0].set_params(n_clusters=k).fit(X)
        average.update_parameters(network)
        assert average.module[0].n_clusters_ == k
        torch.testing.assert_close(average.module[0](X), network[0](X))


@pytest.fixture(scope="module")
def labels():
    return fit(X.numpy()).labels_


def test_labels_take_the_idioms_of_scikit_learn(labels):
    array = labels.numpy()
    assert set(labels) == {0, 1, 2} and len(set(labels[:30])) == 3 and -1 not in labels
    assert Counter(labels) == Counter(array.tolist()) and list(labels).count(0) == 20
    assert {0: "a", 1: "b", 2: "c"}[labels[0]] == "abc"[array[0]] and f"{labels[0]:02}"[0] == "0"
    assert np.sum(labels == 0) == 20 and np.max(labels) == 2 and np.all(labels == array)
    assert np.mean(labels == array) == (labels >= 0).mean() == 1
    assert labels.astype(str).tolist() == labels.copy().astype(str).tolist()
    assert np.unique(labels).tolist() == [0, 1, 2] and np.bincount(labels).tolist() == [20] * 3
    assert X.numpy()[labels == 0].shape == (20, 12)
    frame = pd.DataFrame(X.numpy()).assign(cluster=labels)
    assert frame.cluster.tolist() == array.tolist() and frame.cluster.dtype == np.int64
    assert pd.Series(labels).value_counts().tolist() == [20] * 3


def test_labels_are_still_a_tensor(labels):
    plain = torch.tensor(labels.tolist())
    assert torch.equal(labels, plain) and repr(labels) == repr(plain)
    assert [label.item() for label in labels] == plain.tolist()
    results = X[labels == 0], labels.bincount(), nn.functional.nll_loss(X, labels), labels + 1
    assert all(type(result) is torch.Tensor for result in (*results, copy.deepcopy(labels)))
    file = io.BytesIO()
    torch.save({"labels": labels}, file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=True)["labels"], plain)
    assert len(set(pickle.loads(pickle.dumps(fit(X.numpy()))).labels_)) == 3
    assert type(fit(X).labels_) is torch.Tensor
