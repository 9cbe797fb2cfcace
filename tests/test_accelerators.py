"""What an accelerator needs of the steps and the layers: one graph, and kernels that exist."""

import re
from pathlib import Path

import pytest
import torch
import torchgen
from device_check import GPU, Counts, fake_gpu
from oracle import ESTIMATORS, blobs, correlated
from sklearn.datasets import load_digits

from torchdeem import DEEM, nn

STEPS = {
    "paper": lambda steps: (nn.PenalizedEStep(0.2, n_steps=steps), nn.MomentMStep()),
    "sparse": lambda steps: (nn.SparseEStep(0.1, n_steps=steps), nn.WhitenedMStep()),
    "screened": lambda steps: (
        nn.SparseEStep(0.1, n_steps=steps, max_entries=4, n_samples=30),
        nn.WhitenedMStep(),
    ),
}


@pytest.fixture(params=STEPS)
def loop(request):
    """Two iterations of EM."""
    e_step, m_step = STEPS[request.param](2)
    own = isinstance(m_step, nn.WhitenedMStep)

    def run(X, shares):
        # No gradient flows through a whitening, so the loop is given a constant one.
        eyes = [torch.eye(size, dtype=X.dtype, device=X.device) for size in X.shape[1:]]
        rule = None
        for _ in range(2):
            statistics = m_step.summarize(X, shares, *[eyes] * own)
            rule = e_step.rule(m_step.update(statistics), rule)
            shares = rule(X).exp()
        return shares

    run.e_step = e_step
    return run


def problem(seed=0):
    X, y = correlated((3, 2), n=30, seed=seed)
    return X, torch.eye(3).double()[y] * 0.7 + 0.1


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace dataclasses.")
def test_a_loop_of_the_steps_compiles_whole(loop):
    torch.compiler.reset()
    compiled = torch.compile(loop, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*problem()), loop(*problem()))


@pytest.mark.filterwarnings("error")  # An operator without a batching rule would warn.
def test_a_loop_of_the_steps_is_mapped_with_its_gradients(loop):
    X, shares = map(torch.stack, zip(problem(0), problem(1), strict=True))
    mapped = torch.vmap(loop)(X.requires_grad_(), shares)
    each = torch.stack(list(map(loop, X, shares)))
    torch.testing.assert_close(mapped, each)
    torch.testing.assert_close(*(torch.autograd.grad(r.square().sum(), X) for r in (mapped, each)))


def test_a_loop_of_the_steps_has_exact_gradients(loop):
    inputs = [tensor.requires_grad_() for tensor in problem()]
    assert torch.autograd.gradcheck(loop, inputs, fast_mode=True)


def test_a_loop_of_the_steps_never_waits_and_ignores_autocast(loop):
    X, shares = (tensor.float() for tensor in problem())
    expected = loop(X, shares)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(loop(X, shares), expected)
    with fake_gpu() as counts:
        X, shares, _ = X.to(GPU), shares.to(GPU), loop.e_step.to(GPU)
        counts.syncs.clear()
        assert loop(X, shares).device == GPU
    assert not counts.syncs.total()


@pytest.mark.parametrize("name", STEPS)
def test_the_steps_as_modules_are_mapped(name):
    e_step, m_step = STEPS[name](3)
    X, shares = map(torch.stack, zip(problem(0), problem(1), strict=True))
    mapped = torch.vmap(lambda x, given: e_step(x, m_step(x, given)))(X, shares)
    torch.testing.assert_close(mapped[1], e_step(X[1], m_step(X[1], shares[1])))


def operators_without_cuda():
    """Read those that torch dispatches by backend, with no kernel that CUDA could use."""
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    text = re.sub(r"#.*", "", path.read_text("utf-8"))
    entries = {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")[1:]}

    def served(name):
        delegate = re.search(r"structured_delegate: (\S+)", entries[name])
        own = re.search(r"\b(CUDA|Composite\w+)\b[\w, ]*:|ufunc_inner_loop", entries[name])
        return own or (served(delegate[1]) if delegate else "dispatch:" not in entries[name])

    return {name for name in entries if not served(name)}


class Overloads(Counts):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.name().removeprefix("aten::"))
        return super().__torch_dispatch__(func, types, args, kwargs)


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_every_operator_that_the_fits_run_has_a_cuda_kernel():
    X, y = blobs(60, k=3)
    digits = torch.tensor(load_digits(n_class=3).images[:90]).float()
    holed = X.index_put((torch.tensor(0), torch.tensor(1)), torch.tensor(torch.nan))
    with Overloads() as seen:
        for make in ESTIMATORS.values():
            make(3, max_iter=1, random_state=0).fit(X).partial_fit(X).outlier_scores(X)
        DEEM(3, decay=0.9, random_state=0).fit(digits).partial_fit(digits)
        DEEM("auto", missing="impute", max_iter=1, random_state=0).fit(holed, covariates=X[:, 0])
        DEEM(2, random_state=0).fit(X, reference=y == 0)
        nn.BatchedDEEM(3, n_iter=1)(X[None])
        nn.OnlineDEEM(40, (5, 4), balanced=True)(X)
    lacking = operators_without_cuda()
    assert "mkldnn_linear" in lacking and {"mm", "linalg_cholesky_ex"} <= seen.names
    assert not seen.names & lacking


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("build", [nn.BatchedDEEM, lambda k: nn.OnlineDEEM(k, (5, 4))])
def test_a_layer_is_captured_as_one_cuda_graph(build):
    first, second = (blobs(k=3, seed=seed)[0].view(2, 40, 5, 4).cuda() for seed in range(2))
    layer, eager, static = build(3).cuda(), build(3).cuda(), first.clone()
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # The libraries must set themselves up before a capture.
        layer(static), eager(static)
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        captured = layer(static)
    static.copy_(second)
    graph.replay()
    torch.testing.assert_close(captured, eager(second), atol=1e-3, rtol=1e-3)
