import pickle

import pytest
import torch

import torchdeem
from torchdeem import DEEM
from torchdeem._data import sampling
from torchdeem.metrics import clustering_error

Y = torch.arange(4).repeat_interleave(torch.tensor([120, 100, 80, 12]))
X = torch.randn(len(Y), 8, generator=torch.Generator().manual_seed(0)) + 14 * torch.eye(8)[Y]


def fitted(k, least, x=X, **given):
    return DEEM(k, min_cluster_size=least, random_state=0, missing="impute").fit(x, **given)


@pytest.mark.parametrize("k", ["auto", range(2, 6)])
def test_a_small_cluster_joins_the_others(k):
    assert fitted(k, 12).n_clusters_ == 4
    model = fitted(k, 13)
    assert model.n_clusters_ == len(model.means_) == 3
    assert clustering_error(Y[Y < 3], model.labels_[Y < 3]) == 0
    assert torch.equal(model.predict(X), model.labels_)
    assert model.partial_fit(X).n_clusters_ == 3


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
@pytest.mark.parametrize("least", [95, 150, len(Y)])
def test_sizes_hold_on_all_rows_when_the_search_sees_some(least, monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 256)
    assert fitted("auto", least).labels_.bincount().min() >= least


def test_a_list_with_holes_gives_one_of_its_numbers():
    assert fitted([2, 4], 13).n_clusters_ == 2


def test_repeats_count_and_weightless_rows_do_not():
    assert fitted(4, 24, torch.cat([X, X[Y == 3]])).n_clusters_ == 4
    weight = torch.ones(len(Y)).index_fill(0, torch.tensor([len(Y) - 1]), 0)
    assert fitted(range(3, 5), 12, sample_weight=weight).n_clusters_ == 3


def test_known_labels_keep_their_numbers():
    known = torch.where((torch.arange(len(Y)) % 5 == 0) & (Y < 3), Y, -1)
    model = fitted(range(3, 5), 13, known_labels=known)
    assert torch.equal(model.labels_[Y < 3], Y[Y < 3]) and model.n_clusters_ == 3


@pytest.mark.parametrize(
    ("k", "least", "message"),
    [
        (4, 13, "include one of fewer than min_cluster_size=13"),
        (4, 100, "needs 400 samples for 4 clusters, and X has 312"),
        ("auto", 313, "needs 313 samples for 1 cluster,"),
        (2, 0, "at least 1"),
        (2, 0.1, "whole number"),
        (2, "auto", "whole number"),
    ],
)
def test_what_cannot_be_honoured_is_refused(k, least, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(k, least)


def test_a_stream_cannot_start_with_it():
    with pytest.raises(ValueError, match="Call fit"):
        DEEM(3, min_cluster_size=5).partial_fit(X)


def test_it_is_saved_and_older_pickles_need_none(tmp_path):
    model = fitted(4, 5)
    model.save(tmp_path / "model.pt")
    assert torchdeem.load(tmp_path / "model.pt").min_cluster_size == 5
    del model.min_cluster_size
    assert pickle.loads(pickle.dumps(model)).get_params()["min_cluster_size"] is None
