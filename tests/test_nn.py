from collections import Counter

import numpy as np
import oracle
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import SHAPES, blobs, correlated, flat
from torch import nn
from torch.autograd import gradcheck

from torchdeem import DEEM, TensorGMM
from torchdeem.datasets import simulate
from torchdeem.nn import (
    LinearRule,
    MomentMStep,
    PenalizedEStep,
    SparseEStep,
    TensorNormalMixture,
    WhitenedMStep,
)


def soft(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64).softmax(-1)


def started(dims=(4, 3), k=3, n=90):
    X, y = correlated(dims, k, n)
    return X, 0.8 * nn.functional.one_hot(y) + 0.2 * soft(n, k)


@pytest.mark.parametrize("penalty", [0, 0.8])
@pytest.mark.parametrize("dims", SHAPES)
def test_both_steps_match_the_dense_formulas(dims, penalty):
    X, xi = started(dims)
    mixture, e_step = MomentMStep()(X, xi), PenalizedEStep(penalty)
    weights, means, factors = oracle.m_step(X, xi.numpy())
    ours = mixture.weights, mixture.means, *mixture.covariances
    for found, expected in zip(ours, (weights, means, *factors), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    coef, posterior = oracle.e_step(X, weights, means, factors, penalty)
    np.testing.assert_allclose(flat(e_step.coefficients(mixture)), coef, atol=1e-7)
    np.testing.assert_allclose(e_step(X, mixture).exp(), posterior, atol=1e-7)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-4), (torch.float32, 2e-2)])
def test_fifty_rounds_are_the_papers_method(dtype, atol):
    X = simulate("M3", random_state=0, dtype=dtype).X
    start = DEEM(3, method="paper", max_iter=1, tol=0, penalty=0, random_state=0).fit_predict(X)
    model = DEEM(3, method="paper", penalty=0.5, init=start, tol=0, max_iter=49).fit(X)
    e_step, m_step = PenalizedEStep(penalty=0.5), MomentMStep()
    responsibilities = nn.functional.one_hot(start)
    for _ in range(50):
        mixture = m_step(X, responsibilities)
        responsibilities = e_step(X, mixture).exp()
    assert torch.equal(responsibilities.argmax(1), model.labels_)
    torch.testing.assert_close(e_step.coefficients(mixture), model.coef_, atol=atol, rtol=0)


def test_a_models_mixture_is_its_density():
    X = correlated((4, 3))[0]
    model = TensorGMM(3, random_state=0).fit(X)
    np.testing.assert_allclose(model.mixture().log_prob(X), oracle.log_density(X, model))
    torch.testing.assert_close(model.mixture()(X), model(X))
    model.mixture().means.zero_()
    assert model.means_.any()
    with pytest.raises(ValueError, match="distribution"):
        TensorGMM(2, "separate", random_state=0).fit(X).mixture()


def test_batches_of_mixtures_and_penalties_equal_one_at_a_time():
    X, xi = started()
    many, penalties = torch.stack([xi, xi.roll(1, 1), soft(90, 3)]), torch.tensor([[0.0], [0.25]])
    mixtures, e_step = MomentMStep(0.1)(X, many), PenalizedEStep(penalties)
    logs, coef = e_step(X, mixtures), e_step.coefficients(mixtures)
    assert logs.shape == (2, 3, 90, 3) and coef.shape == (2, 3, 3, 4, 3)
    for i, r in np.ndindex(2, 3):
        mixture, alone = MomentMStep(0.1)(X, many[r]), PenalizedEStep(float(penalties[i]))
        torch.testing.assert_close(logs[i, r], alone(X, mixture))
        torch.testing.assert_close(coef[i, r], alone.coefficients(mixture))
        torch.testing.assert_close(mixtures.log_prob(X)[r], mixture.log_prob(X))
        torch.testing.assert_close(mixtures(X)[r], mixture(X))


def test_the_sum_of_a_samples_responsibilities_is_its_weight():
    X, xi = started()
    repeats = torch.arange(90) % 3
    weighted = MomentMStep()(X, xi * repeats[:, None])
    repeated = MomentMStep()(X.repeat_interleave(repeats, 0), xi.repeat_interleave(repeats, 0))
    torch.testing.assert_close(weighted.state_dict(), repeated.state_dict())


@pytest.mark.parametrize(("dims", "k"), [((5,), 2), ((3, 2), 3), ((2, 2, 2), 3)])
def test_gradients_pass_through_both_steps(dims, k):
    X, xi = started(dims, k, 12)
    penalty = torch.tensor([0.05, 2.5], dtype=torch.float64)
    used = PenalizedEStep(penalty).coefficients(MomentMStep()(X, xi))[1].any(0)
    assert used.any() and not used.all()

    def both(X, xi, penalty):
        return PenalizedEStep(penalty)(X, MomentMStep()(X, xi))

    def given(X, penalty, weights, means, *covariances):
        mixture = TensorNormalMixture(weights, means, covariances)
        return PenalizedEStep(penalty)(X, mixture), mixture(X), mixture.log_prob(X)

    parameters = MomentMStep()(X, xi).state_dict().values()
    for function, inputs in ((both, (X, xi, penalty)), (given, (X, penalty, *parameters))):
        assert gradcheck(function, [t.clone().requires_grad_() for t in inputs], fast_mode=True)


def test_without_a_penalty_the_gradient_is_that_of_the_posterior():
    X, xi = started()
    X.requires_grad_()
    mixture = MomentMStep()(X, xi)
    losses = [(logs * xi).sum() for logs in (PenalizedEStep(0)(X, mixture), mixture(X))]
    torch.testing.assert_close(*(torch.autograd.grad(v, X, retain_graph=True) for v in losses))


def test_degenerate_data_gives_finite_values_and_gradients():
    X, y = blobs()
    X[:, 0] = 3
    X = (X + 1e3).requires_grad_()
    logs = PenalizedEStep(0.5)(X, MomentMStep()(X, nn.functional.one_hot(y, 3)))  # One is empty.
    logs[:, 0].exp().sum().backward()
    assert torch.equal(logs.argmax(1), y) and X.grad.isfinite().all()


def test_parameters_train_and_state_round_trips():
    X, xi = started()
    fitted = MomentMStep()(X, xi)
    mixture = TensorNormalMixture(
        fitted.weights, nn.Parameter(fitted.means + 1), fitted.covariances
    )
    assert [name for name, _ in mixture.named_parameters()] == ["means"]
    optimiser = torch.optim.Adam(mixture.parameters(), 0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (-mixture.log_prob(X).mean()).backward()
        optimiser.step()
    assert mixture.log_prob(X).mean() > fitted.log_prob(X).mean()
    source = nn.ModuleList([mixture, PenalizedEStep(0.3), MomentMStep(0.2)])
    target = nn.ModuleList([fitted, PenalizedEStep(9), MomentMStep(0.2)])
    target.load_state_dict(source.state_dict())
    assert torch.equal(target[1](X, target[0]), source[1](X, source[0]))
    assert target.float().half()[0].means.dtype == target[1].penalty.dtype == torch.float32
    target[1].penalty = 1e6
    assert not target[1].coefficients(target[0]).any()


def test_autocast_changes_nothing():
    X, xi = (t.float() for t in started())
    expected = PenalizedEStep(0.5)(X, MomentMStep()(X, xi))
    with torch.autocast("cpu"):
        assert torch.equal(PenalizedEStep(0.5)(X, MomentMStep()(X, xi)), expected)


def test_steps_stay_on_the_device_and_their_work_does_not_grow_with_the_batch():
    X, xi = started()
    costs = []
    for count in (2, 8):
        with fake_gpu() as counts:
            x, e_step = X.to(GPU), PenalizedEStep(torch.full((count,), 0.5)).to(GPU)
            mixture = MomentMStep()(x, xi.expand(count, -1, -1).to(GPU))
            outputs = e_step(x, mixture), e_step.coefficients(mixture), mixture.log_prob(x)
            assert all(each.device == GPU for each in (*outputs, mixture(x)))
            assert PenalizedEStep(0.5)(x, mixture).device == GPU
            assert mixture.cpu()(X).device == X.device
        costs.append((counts.ops.total(), counts.syncs.total()))
    assert costs[0] == costs[1]


def test_bad_input_is_named():
    X, xi = started()
    m_step, e_step = MomentMStep(), PenalizedEStep(nn.Parameter(torch.ones(2)))
    mixture = m_step(X, xi)
    weights, means, (first, second) = mixture.weights, mixture.means, mixture.covariances
    indefinite = TensorNormalMixture(weights, means, [first, -second])
    for message, work in [
        ("not negative", lambda: PenalizedEStep(-1)),
        ("from 0 to 1", lambda: MomentMStep(2)),
        ("negative values", lambda: m_step(X, xi.log())),
        ("only zeros", lambda: m_step(X, xi * 0)),
        ("NaN", lambda: m_step(X * torch.nan, xi)),
        ("one_hot", lambda: m_step(X, xi.argmax(1))),
        ("holds 90 samples", lambda: m_step(X, xi.T)),
        (r"X\[None\]", lambda: e_step(X[0], mixture)),
        ("do not broadcast", lambda: e_step(X, m_step(X, xi.expand(3, -1, -1)))),
        ("for each mode", lambda: TensorNormalMixture(weights, means, [second, first])),
        ("one weight for each", lambda: TensorNormalMixture(weights[:2], means, [first, second])),
        ("positive definite", lambda: indefinite(X)),
        ("positive definite", lambda: e_step(X, indefinite)),
    ]:
        with pytest.raises(ValueError, match=message):
            work()
    with pytest.raises(TypeError, match="real tensor"):
        m_step(X.numpy(), xi)
    e_step.penalty.data[0] = -0.1
    with pytest.raises(ValueError, match="softplus"):
        e_step(X, mixture)


@pytest.mark.parametrize(
    ("method", "steps"),
    [("auto", (SparseEStep, WhitenedMStep)), ("paper", (PenalizedEStep, MomentMStep))],
)
def test_a_fit_calls_the_public_steps(method, steps, monkeypatch):
    calls, hooked = Counter(), Counter()

    def count(owner, name):
        original = getattr(owner, name)

        def counted(self, *arguments, **options):
            calls[type(self), name] += 1
            return original(self, *arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(PenalizedEStep, "rule")
    for name in ("summarize", "update"):
        count(MomentMStep, name)
    count(WhitenedMStep, "summarize")
    X = simulate("M1", separation=2, random_state=0).X
    with torch.nn.modules.module.register_module_forward_hook(
        lambda m, *_: hooked.update([type(m)])
    ):
        DEEM(method=method, max_iter=7, tol=0, random_state=0).fit(X)
    e_step, m_step = steps
    assert calls[e_step, "rule"] == 8 and hooked == {LinearRule: 7}
    assert min(calls[m_step, "summarize"], calls[m_step, "update"]) >= 8


def test_a_loop_over_the_steps_is_the_papers_fit():
    X, y = correlated((4, 3))
    e_step, m_step, rule = PenalizedEStep(0.5), MomentMStep(), None
    shares = torch.nn.functional.one_hot(y).double()
    for _ in range(4):
        parts = [
            m_step.summarize(*part) for part in zip(X.split(40), shares.split(40), strict=True)
        ]
        rule = e_step.rule(m_step.update(sum(parts)), rule)
        shares = rule(X).exp()
    model = DEEM(3, method="paper", penalty=0.5, init=y, max_iter=3, tol=0).fit(X)
    torch.testing.assert_close(model.predict_proba(X), shares)


def test_statistics_scale_as_weights_do_and_add_under_one_whitening_only():
    X, y = correlated((4, 3))
    m_step, shares = WhitenedMStep(), torch.nn.functional.one_hot(y).double()
    old = m_step.summarize(X[:50], shares[:50])
    both = m_step.update(0.3 * old + m_step.summarize(X[50:], shares[50:], old.whitening))
    weights = torch.where(torch.arange(90) < 50, 0.3, 1.0)[:, None]
    expected = m_step.update(m_step.summarize(X, shares * weights, old.whitening))
    torch.testing.assert_close(both.state_dict(), expected.state_dict())
    with pytest.raises(ValueError, match="different whitenings"):
        old + m_step.summarize(X[50:], shares[50:])


def test_the_defaults_steps_know_no_units_and_no_first_cluster():
    data = simulate("M3", separation=2, random_state=0, dtype=torch.float64)
    shares = torch.nn.functional.one_hot(data.y).double()

    def step(X, shares, penalty=0.15):
        return SparseEStep(penalty)(X, WhitenedMStep()(X, shares))

    found, units = step(data.X, shares), torch.logspace(-1, 1, 4, dtype=torch.float64)
    assert (found.argmax(1) == data.optimal_labels()).float().mean() > 0.9
    moved = step(data.X * units, shares.roll(1, 1)).roll(-1, 1)
    torch.testing.assert_close(moved.exp(), found.exp(), atol=0.02, rtol=0)
    penalty = torch.tensor(0.15, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: step(data.X, shares, p)[:2], penalty, atol=1e-3)
