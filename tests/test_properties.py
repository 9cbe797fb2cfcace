import oracle
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import ESTIMATORS, correlated

from torchdeem import DEEM, TensorGMM

pytestmark = pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)
seeds = st.integers(0, 10**6)


@st.composite
def batches(draw):
    generator = torch.Generator().manual_seed(draw(seeds))
    n, dims = draw(st.sampled_from([4, 9, 45, 70])), draw(shapes)
    X = torch.randn(n, *dims, generator=generator, dtype=torch.float64)
    X[::2] += draw(st.sampled_from([0, 3, 1e3]))
    for flaw in draw(
        st.sets(st.sampled_from(["constant", "copy", "rows", "round", "mask", "wild"])).map(sorted)
    ):
        if flaw == "constant":
            X[:, 0] = 7
        elif flaw == "copy":
            X[..., -1] = X[..., 0]
        elif flaw == "rows":
            X = X[torch.arange(n) % 3]
        elif flaw == "round":
            X = X.sign()
        elif flaw == "mask":
            X = X * (torch.rand(dims, generator=generator) < 0.5)
        else:
            X[:, -1] *= 1e4
    X = (X + draw(st.sampled_from([0, 1e3]))) * draw(st.sampled_from([1e-9, 1, 1e6]))
    return X.to(draw(st.sampled_from([torch.bfloat16, torch.float32, torch.float64])))


@pytest.mark.parametrize("name", ESTIMATORS)
@quick
@given(X=batches(), k=st.integers(1, 4))
def test_any_fit_is_a_valid_model(name, X, k):
    model = ESTIMATORS[name](k, random_state=0).fit(X)
    assert all(buffer.isfinite().all() for buffer in model.buffers())
    assert not any(torch.linalg.cholesky_ex(c).info.any() for c in model.covariances_)
    assert model.score_samples(X).isfinite().all()
    assert (model.predict_proba(X).sum(1) - 1).abs().max() < 1e-5
    assert model.weights_.sum() == pytest.approx(1, abs=1e-5)
    assert torch.equal(model.labels_, model.predict(X))


@quick
@given(dims=shapes, k=st.integers(2, 4), seed=seeds, penalty=st.floats(0.01, 5))
def test_the_papers_rule_is_optimal(dims, k, seed, penalty):
    X, _ = correlated(dims, k, seed=seed)
    model = DEEM(k, method="paper", penalty=penalty, max_iter=3, random_state=0).fit(X)
    assert oracle.model_violation(model) < 1e-4 * penalty


@settings(quick, max_examples=15)
@given(dims=shapes, seed=seeds, covariance=st.sampled_from(["shared", "separate"]))
def test_standard_em_never_lowers_the_likelihood(dims, seed, covariance):
    X, _ = correlated(dims, seed=seed, gap=0.5)
    model = TensorGMM(2, covariance, init=torch.arange(90) % 2, max_iter=1, tol=0, warm_start=True)
    scores = torch.tensor([model.fit(X).score(X) for _ in range(6)], dtype=torch.float64)
    assert scores.diff().min() > -1e-9
