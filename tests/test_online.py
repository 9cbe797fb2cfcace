"""`nn.OnlineDEEM`: a clustering head with running statistics."""

import copy

import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import correlated, far_apart
from torch.optim.swa_utils import AveragedModel

from torchdeem.metrics import clustering_error
from torchdeem.nn import OnlineDEEM

SHAPES = [(6,), (80,), (4, 3)]


def trained(head, X, steps, size=100):
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        head.train()(X[torch.randint(len(X), (size,), generator=generator)])
    return head.eval()


@pytest.mark.parametrize("dims", SHAPES)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-4, 0), (1, 1e3)])
def test_it_finds_uneven_clusters_in_any_units(dims, scale, offset):
    X, y = far_apart([400, 300, 200, 70, 30], dims, gap=25)
    X = X * scale + offset
    head = trained(OnlineDEEM(5, dims, decay=0.85), X, 60)
    labels = head(X).argmax(1)
    assert clustering_error(y, labels) == 0
    means = torch.stack([X[labels == k].mean(0) for k in range(5)])
    torch.testing.assert_close(head.means, means, atol=0.7 * scale, rtol=0)
    torch.testing.assert_close(head.weights, labels.bincount() / 1000, atol=0.05, rtol=0)


def test_the_covariance_lets_it_see_through_correlated_noise():
    X, y = correlated((8, 6), k=3, n=2000, gap=0.6)
    assert clustering_error(y, trained(OnlineDEEM(3, (8, 6)), X, 80, 200)(X).argmax(1)) < 0.05


def test_the_means_are_running_averages():
    X, y = far_apart([50, 50], (5,), gap=40)
    head = trained(OnlineDEEM(2, 5, decay=0.8), X, 40)
    labels, sizes, before = head(X).argmax(1), head.sizes.clone(), head.means.clone()
    head.train()(X + 1)
    sums = torch.stack([(X + 1)[labels == k].sum(0) for k in range(2)])
    expected = (0.8 * sizes[:, None] * before + sums) / (0.8 * sizes + y.bincount())[:, None]
    torch.testing.assert_close(head.means, expected)


def test_a_dead_cluster_is_revived_and_the_others_keep_their_numbers():
    X, y = far_apart([200] * 5, (20,), gap=25)
    head = trained(OnlineDEEM(4, 20, decay=0.9), X[y < 4], 50)
    before = head(X).argmax(1)
    after = trained(head, X[y > 0], 60)(X).argmax(1)
    stayed = (y > 0) & (y < 4)
    assert clustering_error(y[y > 0], after[y > 0]) == 0
    assert torch.equal(before[stayed], after[stayed])
    assert len(trained(head, X[y == 1], 60)(X[y == 1]).argmax(1).unique()) == 4


def test_batches_may_be_smaller_than_the_number_of_clusters():
    X = far_apart([4] * 3000, (8,), gap=100)[0]
    head = trained(OnlineDEEM(3000, 8), X, 30, 256)
    assert head(X[:9]).isfinite().all() and head.sizes.count_nonzero() > 2000


def test_balancing_evens_out_a_training_batch_alone():
    X, y = far_apart([150, 30, 20], (6,), gap=10)
    head = trained(OnlineDEEM(3, 6), X, 40)
    head.balanced = True
    assert clustering_error(y, head(X).argmax(1)) == 0
    sizes = head.train()(X).exp().sum(0)
    torch.testing.assert_close(sizes, torch.full((3,), 200 / 3), atol=7, rtol=0)


def test_evaluation_changes_nothing_and_takes_any_leading_dimensions():
    X = far_apart([30, 30], (4, 3))[0].double()
    head = trained(OnlineDEEM(2, (4, 3)).double(), X, 5)
    before, plain = copy.deepcopy(head.state_dict()), head(X)
    torch.testing.assert_close(head(X.view(6, 10, 4, 3)), plain.view(6, 10, 2))
    torch.testing.assert_close(head(X[0]), plain[0])
    assert torch.autograd.gradcheck(head, X[:2].clone().requires_grad_())
    head.temperature = 4.0
    torch.testing.assert_close(head(X), (plain / 4).log_softmax(1))
    assert head.train()(X[:0]).shape == (0, 2)
    torch.testing.assert_close(head.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("dims", SHAPES)
def test_bad_rows_and_constant_batches_leave_it_whole(dims):
    X, y = far_apart([50, 50], dims)
    head = trained(OnlineDEEM(2, dims, decay=0.8), X * 0, 3)
    twin = copy.deepcopy(trained(head, X, 30))
    head.train()(torch.cat([X, X[:1] * torch.nan, X[:1] * torch.inf]))
    twin.train()(X)
    torch.testing.assert_close(head.state_dict(), twin.state_dict(), atol=1e-4, rtol=1e-4)
    assert clustering_error(y, head(X).argmax(1)) == 0


@pytest.mark.parametrize(("dims", "balanced"), [((80,), False), ((4, 3), True)])
def test_training_never_waits_for_the_device(dims, balanced):
    with fake_gpu() as counts:
        X = far_apart([20] * 2, dims)[0].to(GPU)
        head = OnlineDEEM(40, dims, balanced=balanced).to(GPU)
        counts.syncs.clear()
        assert head(X).device == GPU
    assert not counts.syncs.total()


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace dataclasses.")
def test_it_compiles_whole_and_learns_the_same():
    X = far_apart([30] * 3, (4, 3))[0].double().requires_grad_()
    eager, head = OnlineDEEM(3, (4, 3)).double(), OnlineDEEM(3, (4, 3)).double()
    torch.compiler.reset()
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    losses = [sum(each(rows)[:, 0].sum() for rows in X.split(30)) for each in (eager, compiled)]
    torch.testing.assert_close(*(torch.autograd.grad(loss, X) for loss in losses))
    torch.testing.assert_close(head.state_dict(), eager.state_dict())


def test_its_state_travels_and_is_never_rounded():
    X = far_apart([40] * 3, (80,))[0]
    head, fresh = OnlineDEEM(3, 80), OnlineDEEM(3, 80)
    average = AveragedModel(head, use_buffers=True).eval()
    fresh.load_state_dict(trained(head, X, 20).state_dict())
    average.update_parameters(head)
    average.update_parameters(head)
    torch.testing.assert_close(average(X), head(X))
    with torch.autocast("cpu", torch.bfloat16):
        found = trained(fresh.bfloat16(), X, 2)(X)
    assert torch.equal(found, trained(head, X, 2)(X))
    head.reset_running_stats()
    torch.testing.assert_close(head.state_dict(), OnlineDEEM(3, 80).state_dict())


def test_from_pretrained_loads_it(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Network(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.layer, self.head = torch.nn.Linear(2, 2), OnlineDEEM(2, 6)
            self.post_init()

    X, network = far_apart([30, 30], (6,))[0], Network(transformers.PretrainedConfig())
    expected = trained(network.head, X, 5)(X)
    network.save_pretrained(tmp_path)
    for dtype in (torch.float32, torch.bfloat16):
        assert torch.equal(Network.from_pretrained(tmp_path, dtype=dtype).head(X), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": ()}, "one sample"),
        ({"shape": (3, 0)}, "one sample"),
        ({"decay": 2}, "from 0 to 1"),
        ({"temperature": 0}, "above 0"),
        ({"group": "world"}, "process group"),
        ({"shape": (3, 4)}, r"last dimensions must be \(3, 4\)"),
    ],
)
def test_wrong_arguments_name_the_cure(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        OnlineDEEM(2, **{"shape": (4, 3), **options})(torch.zeros(5, 4, 3))
