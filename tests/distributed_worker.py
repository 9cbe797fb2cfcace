"""Three ranks, started by test_distributed.py. Each scenario asserts for itself."""

import copy
import pickle
import sys
import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from oracle import ESTIMATORS, blobs, far_apart
from sklearn.datasets import load_digits
from torch.nn.parallel import DistributedDataParallel

from torchdeem import DEEM, FitWarning
from torchdeem._data import sampling, transfer
from torchdeem.metrics import clustering_error
from torchdeem.nn import OnlineDEEM


def shard(tensor, y):
    """Rank 0 has a few rows of one class, rank 1 nothing, and rank 2 the rest."""
    few = (y == 0) & (torch.arange(len(y)) < len(y) // 2)
    return tensor[[few, few & False, ~few][RANK]]


def assert_shared(model):
    states = [None] * 3
    dist.all_gather_object(states, model.state_dict())
    torch.testing.assert_close(states[0], states[RANK], rtol=0, atol=0)


def every_method_matches_the_pooled_fit():
    X, y = blobs(300, k=3, gap=4)
    for make in ESTIMATORS.values():
        model, pooled = make(3).fit(shard(X, y), group=WORLD), make(3, random_state=0).fit(X)
        assert_shared(model)
        assert torch.equal(model.labels_, model.predict(shard(X, y)))
        assert clustering_error(pooled.labels_, model.predict(X)) < 0.01
        assert model.score(X) == pytest.approx(pooled.score(X), abs=0.02)
    digits = load_digits(n_class=4)
    X, y = torch.tensor(digits.images), torch.tensor(digits.target)
    model = DEEM(4, random_state=0).fit(shard(X, y), group=WORLD)
    assert_shared(model)
    pooled = DEEM(4, random_state=0).fit_predict(X)
    assert clustering_error(y, model.predict(X)) < clustering_error(y, pooled) + 0.02


def loaders_notes_and_missing_entries_may_differ_by_rank():
    X, y = blobs(200)
    X[(y == 1).nonzero()[0], 0, 0] = torch.nan
    own = shard(X, y)
    per_row = {"known_labels": torch.ones(len(own))} if RANK == 0 else {}
    model = DEEM(missing="impute", random_state=RANK)
    model.fit(torch.utils.data.DataLoader(own, 32), group=WORLD, **per_row)
    assert_shared(model)
    assert torch.equal(model.predict(X), 1 - y)


def covariates_are_coded_and_estimated_over_all_ranks():
    X, y = blobs(300, dtype=torch.float64)
    site = torch.where(torch.arange(300) < 150, 0, 1 + torch.arange(300) % 2)  # Rank 0 has one.
    X, mask = X + 9 * blobs(3, seed=1)[0][site], torch.arange(20).view(5, 4) > 0
    own = {"site": [f"site {number}" for number in shard(site, y).tolist()]}
    design = torch.cat([torch.eye(2)[y], torch.eye(3)[site, 1:]], 1).double()
    expected = torch.linalg.lstsq(design, (X * mask).flatten(1)).solution[2:]
    for make in ESTIMATORS.values():
        model = make(2, random_state=0).fit(shard(X, y), mask=mask, covariates=own, group=WORLD)
        assert_shared(model)
        assert torch.allclose(model.covariate_effects_.flatten(1), expected, atol=0.02)
    with pytest.raises(ValueError, match="differ in mask"):
        DEEM().fit(X, mask=mask.roll(RANK), group=WORLD)
    with pytest.raises(ValueError, match="differ in covariates"):
        DEEM().fit(shard(X, y), covariates=own if RANK else None, group=WORLD)


def a_rare_cluster_is_found_though_its_rows_lie_on_two_ranks():
    X, y = far_apart([5000, 5000, 4], (16,), gap=25)
    owner = 2 * (torch.arange(len(y)) % 2)
    owner[y == 2] = torch.tensor([0, 0, 2, 2])
    rows, sampling._ROWS = sampling._ROWS, 300
    model = DEEM(3, random_state=0).fit(X[owner == RANK], group=WORLD)
    assert_shared(model)
    assert clustering_error(y, model.predict(X)) == 0
    X = far_apart([40] * 12, (16,), gap=25)[0]
    assert DEEM("auto").fit(X[RANK::3], group=WORLD).n_clusters_ == 12
    sampling._ROWS = rows
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = DEEM(30, random_state=0).fit(X[:45][RANK::3], group=WORLD)
    assert len(model.predict(X[:45]).unique()) == 30


def traffic_does_not_grow_with_the_rows():
    sent, real = [], dist.all_reduce
    dist.all_reduce = lambda tensor, **kwargs: (sent.append(tensor.numel()), real(tensor, **kwargs))

    def traffic(n, iterations):
        sent.clear()
        DEEM(max_iter=iterations, tol=0, random_state=0).fit(
            blobs(n, gap=3)[0][RANK::3], group=WORLD
        )
        return sum(sent)

    assert 0 < traffic(300, 6) - traffic(300, 3) == traffic(9000, 6) - traffic(9000, 3)
    dist.all_reduce = real


class FailsLater:
    def __init__(self, X, passes):
        self.X, self.passes = X, passes

    def __iter__(self):
        self.passes -= 1
        if self.passes < 0 and RANK == 2:
            raise OSError("the disk went away")
        yield self.X


def trouble_on_one_rank_is_raised_on_all():
    X = blobs()[0]
    for bad, arguments, message in [
        (X * torch.nan, {}, "NaN"),
        (X[:, :2], {}, "different shapes"),
        ("text", {}, "is a str"),
        (X, {"tol": -1}, "tol"),
        (X, {"n_clusters": 3}, "differ in clusters"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            DEEM(**arguments if RANK == 1 else {}).fit(bad if RANK == 1 else X, group=WORLD)
    transfer._HOST_COPY = 0
    for passes in range(7):
        with pytest.raises((OSError, RuntimeError), match="went away"):
            DEEM(random_state=0).fit(FailsLater(X, passes), group=WORLD)


def data_parallel_leaves_each_rank_its_fit_until_one_is_shared():
    X = blobs(k=3, seed=RANK)[0]
    parent = torch.nn.Sequential(torch.nn.BatchNorm1d(5), DEEM(2 + RANK % 2, random_state=0))
    parent[0].running_mean += RANK
    wrapped, model = DistributedDataParallel(parent), parent[1]
    assert not parent[0].running_mean.any()
    for _ in range(2):
        means = model.fit(parent[0](X)).means_.clone()
        output = DistributedDataParallel(parent)(X) + wrapped(X)
        assert torch.equal(model.means_, means) and torch.equal(output.argmax(1), model.labels_)
    box = [model.state_dict()]
    dist.broadcast_object_list(box, src=0)
    model.load_state_dict(box[0])
    assert_shared(model)


def a_shared_stream_finds_a_late_cluster():
    X, y = far_apart([700] * 3, (70,), gap=20)
    early = (y < 2) & (torch.arange(len(y)) < 1700)
    late = torch.arange(1700, 2100).split(100)
    for decay in (None, 0.5):
        model = DEEM(3, decay=decay, random_state=0)
        for rows in (*early.nonzero()[:, 0].split(600), *late, *late):
            model.partial_fit(shard(X[rows], y[rows]), group=WORLD)
        assert_shared(model)
        assert torch.equal(model.labels_, model.predict(shard(X[rows], y[rows])))
        assert clustering_error(y, model.predict(X)) == 0
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X[:9] * (torch.nan if RANK == 1 else 1), group=WORLD)


def a_head_stays_equal_on_all_ranks_and_to_the_pooled_one():
    X = far_apart([200] * 3, (4, 3))[0].double()
    for balanced in (False, True):
        head = OnlineDEEM(3, (4, 3), balanced=balanced, group=WORLD).double()
        pooled = OnlineDEEM(3, (4, 3), balanced=balanced).double()
        network = torch.nn.Sequential(torch.nn.PReLU(init=1.0).double(), head)
        wrapped = DistributedDataParallel(network, broadcast_buffers=balanced)
        for rows in X.split(100):
            wrapped([rows[:30], rows[:0], rows[30:]][RANK]).sum().backward()
            pooled(rows)
        assert_shared(head)
        torch.testing.assert_close(head.state_dict(), pooled.state_dict())
    assert copy.deepcopy(head).group is WORLD and pickle.loads(pickle.dumps(head)).group is None


def a_fit_without_a_group_stays_local():
    if RANK == 1:
        X, y = blobs()
        assert clustering_error(y, DEEM(random_state=0).fit_predict(X)) == 0


def main(rank, meeting):
    global RANK, WORLD
    torch.set_num_threads(1)
    warnings.simplefilter("error", FitWarning)
    dist.init_process_group("gloo", meeting, timedelta(seconds=60), world_size=3, rank=rank)
    RANK, WORLD = dist.get_rank(), dist.group.WORLD
    every_method_matches_the_pooled_fit()
    loaders_notes_and_missing_entries_may_differ_by_rank()
    covariates_are_coded_and_estimated_over_all_ranks()
    a_rare_cluster_is_found_though_its_rows_lie_on_two_ranks()
    traffic_does_not_grow_with_the_rows()
    trouble_on_one_rank_is_raised_on_all()
    data_parallel_leaves_each_rank_its_fit_until_one_is_shared()
    a_shared_stream_finds_a_late_cluster()
    a_head_stays_equal_on_all_ranks_and_to_the_pooled_one()
    a_fit_without_a_group_stays_local()
    dist.barrier()
    print(f"rank {RANK} passed", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    how = "fork" if sys.platform == "linux" else "spawn"  # A fork need not import torch again.
    torch.multiprocessing.start_processes(main, (sys.argv[1],), nprocs=3, start_method=how)
