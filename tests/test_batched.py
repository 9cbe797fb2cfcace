"""`nn.BatchedDEEM`: many problems at once."""

import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import blobs, correlated, far_apart
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error
from torchdeem.nn import BatchedDEEM

SHAPES = [(5,), (40,), (5, 4), (3, 1, 4)]


def stacked(draws):
    return tuple(map(torch.stack, zip(*draws, strict=True)))


def mean_error(y, labels):
    return sum(map(clustering_error, y, labels)) / len(y)


def test_it_nears_the_optimal_rule_on_the_papers_model():
    X, y = stacked((d.X, d.y) for d in (simulate("M1", random_state=seed) for seed in range(12)))
    found = BatchedDEEM(2)(X)
    assert mean_error(y, found.labels) < 0.22  # The optimal rule errs 17%, and k-means 33%.
    assert found.coef.any(1).flatten(1).sum(1).max() < 30
    assert found.means.shape == found.coef.shape == (12, 2, 10, 10, 4)


@pytest.mark.parametrize(
    ("draw", "k"),
    [
        (lambda seed: far_apart([40, 30, 20, 10], (300,), 14, seed), 4),
        (lambda seed: blobs(200, (200,), gap=3, seed=seed), 2),
        (lambda seed: correlated((8, 6), 3, 200, seed, gap=0.6), 3),
    ],
    ids=["dense", "sparse", "correlated"],
)
def test_it_finds_each_kind_of_signal(draw, k):
    X, y = stacked(map(draw, range(4)))
    assert mean_error(y, BatchedDEEM(k)(X).labels) < 0.05


def test_the_outputs_are_the_partitions_means_and_discriminant():
    X, y = stacked(blobs(300, (10, 10), seed=seed, dtype=torch.float64) for seed in range(2))
    labels, log_responsibilities, means, coef = BatchedDEEM(2)(X * 3 + 7)
    assert mean_error(y, labels) == 0 and torch.equal(labels, log_responsibilities.argmax(2))
    x, slope = X[1].flatten(1) * 3 + 7, (coef[1, 1] - coef[1, 0]).flatten()
    torch.testing.assert_close(means[1, 0].flatten(), x[labels[1] == 0].mean(0))
    odds = log_responsibilities[1] @ torch.tensor([-1.0, 1.0]).double()
    assert (odds - x @ slope).std() < 1e-9
    lda = LinearDiscriminantAnalysis().fit(x[:, slope != 0], labels[1])
    torch.testing.assert_close(slope[slope != 0], torch.tensor(lda.coef_[0]), atol=0.05, rtol=0.1)


@pytest.mark.parametrize("dims", SHAPES)
def test_degenerate_problems_are_finite_and_disturb_no_other(dims):
    good = blobs(60, dims, k=3, gap=4)[0]
    X = torch.stack([good, good * 0 + 5, good * torch.nan, good, good * 1e-20, good * 1e20])
    mask = torch.ones(6, 60, dtype=torch.bool)
    mask[2], mask[3, 2:] = False, False
    found, alone = BatchedDEEM(3)(X.requires_grad_(), mask), BatchedDEEM(3)(good[None])
    (found.log_responsibilities[:4].exp().square().sum() + found.coef[:4].sum()).backward()
    assert all(part.isfinite().all() for part in (*found, X.grad[:4]))
    assert not X.grad[~mask].any() and found.labels[3, 0] != found.labels[3, 1]
    for ours, theirs in zip(found, alone, strict=True):
        torch.testing.assert_close(ours[:1], theirs, atol=1e-3, rtol=1e-3)
    assert max(clustering_error(alone.labels[0], each) for each in found.labels[4:]) == 0
    spoilt = BatchedDEEM(3)(X.detach())
    assert torch.equal(spoilt.labels[0], alone.labels[0]) and spoilt.means[2].isnan().all()


@pytest.mark.parametrize(("n", "k"), [(1, 3), (2, 3), (9, 1)])
def test_tiny_problems(n, k):
    found = BatchedDEEM(k)(blobs(2 * n, (3, 2), k=1)[0].view(2, n, 3, 2))
    assert all(part.isfinite().all() for part in found)
    assert len(found.labels[0].unique()) == min(n, k)


@pytest.mark.parametrize("dims", SHAPES)
def test_padding_changes_nothing(dims):
    X = blobs(70, dims, gap=2, dtype=torch.float64)[0][None]
    padded = torch.cat([X[:, :9] * torch.inf, X, X[:, :21] + 1e6], 1)
    mask = (torch.arange(100) >= 9) & (torch.arange(100) < 79)
    found, plain = BatchedDEEM(2)(padded, mask[None]), BatchedDEEM(2)(X)
    torch.testing.assert_close(found.log_responsibilities[:, mask], plain.log_responsibilities)
    torch.testing.assert_close(found[2:], plain[2:])


def test_gradients_are_those_of_finite_differences():
    sparse = blobs(24, (4, 3), gap=3, dtype=torch.float64)[0]
    dense = far_apart([12, 12], (4, 3), gap=6)[0].double()
    X, layer = torch.stack([sparse, dense]).requires_grad_(), BatchedDEEM(2, n_iter=2)
    mask = torch.arange(48).view(2, 24) > 1
    assert torch.autograd.gradcheck(lambda x: layer(x, mask)[1:], X, fast_mode=True)


@pytest.mark.parametrize("dims", [(40,), (5, 4)])
def test_it_never_waits_and_its_operations_do_not_depend_on_the_batch(dims):
    X, totals = stacked(blobs(40, dims, k=3, seed=seed) for seed in range(5))[0], []
    for size in (2, 5):
        with fake_gpu() as counts:
            some, mask = X[:size].to(GPU), torch.ones(size, 40, dtype=torch.bool).to(GPU)
            counts.syncs.clear()
            assert all(part.device == GPU for part in BatchedDEEM(3, n_iter=5)(some, mask))
        assert not counts.syncs.total()
        totals.append(counts.ops)
    assert totals[0] == totals[1]


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace dataclasses.")
def test_it_compiles_whole():
    X, layer = (
        stacked(blobs(30, (4, 3), seed=seed) for seed in range(2))[0],
        BatchedDEEM(2, n_iter=1),
    )
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="eager")(X), layer(X))


def test_autocast_and_the_global_seed_change_nothing():
    X, state = blobs(k=3)[0][None], torch.get_rng_state()
    expected = BatchedDEEM(3)(X)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(BatchedDEEM(3)(X), expected, atol=0, rtol=0)
    assert BatchedDEEM(3)(X.bfloat16()).means.dtype == torch.float32
    assert torch.equal(torch.get_rng_state(), state)


def test_wrong_arguments_name_the_cure():
    with pytest.raises(ValueError, match=r"X\[None\]"):
        BatchedDEEM(2)(torch.zeros(9, 4))
    with pytest.raises(ValueError, match=r"mask has shape \(9,\).*Pass \(2, 9\)"):
        BatchedDEEM(2)(torch.zeros(2, 9, 4), torch.ones(9))
    with pytest.raises(TypeError, match="as_tensor"):
        BatchedDEEM(2)(torch.zeros(2, 9, 4).numpy())
    with pytest.raises(ValueError, match="n_clusters is 0"):
        BatchedDEEM(0)
