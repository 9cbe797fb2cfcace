import numpy as np
import oracle
import pytest
import torch
from oracle import SHAPES, correlated, flat
from sklearn.mixture import GaussianMixture

from torchdeem import TensorGMM


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("ours", "theirs"), [("shared", "tied"), ("separate", "full")])
def test_vectors_agree_with_scikit_learn(ours, theirs):
    X, y = (tensor.numpy() for tensor in correlated((4,), n=200))
    means = np.array([X[y == k].mean(0) for k in range(3)])
    residuals = X - means[y]
    each = np.array([np.cov(residuals[y == k].T, bias=True) for k in range(3)])
    start = each if theirs == "full" else np.cov(residuals.T, bias=True)
    options = {"weights_init": np.bincount(y) / 200, "means_init": means, "reg_covar": 0}
    peer = GaussianMixture(
        3,
        covariance_type=theirs,
        precisions_init=np.linalg.inv(start),
        max_iter=7,
        tol=0,
        **options,
    ).fit(X)
    model = TensorGMM(3, ours, init=y, max_iter=7, tol=0).fit(X)
    np.testing.assert_allclose(model.means_, peer.means_, atol=1e-8)
    np.testing.assert_allclose(model.covariances_[0], peer.covariances_, atol=1e-8)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-8)
    assert model.bic(X) == pytest.approx(peer.bic(X))


@pytest.mark.parametrize("covariance", ["shared", "separate"])
@pytest.mark.parametrize("dims", SHAPES)
def test_density_matches_the_dense_normal(dims, covariance):
    X, _ = correlated(dims)
    model = TensorGMM(2, covariance, random_state=0).fit(X)
    np.testing.assert_allclose(model.score_samples(X), oracle.log_density(X, model))


def test_converged_factors_solve_the_flip_flop_equations():
    X, y = correlated((4, 3))
    model = TensorGMM(3, init=y, max_iter=60, tol=0).fit(X)
    rows, columns = model.covariances_
    xi, residuals = model.predict_proba(X), X[:, None] - model.means_
    expected = torch.einsum("nk,nkab,bc,nkdc->ad", xi, residuals, columns.inverse(), residuals)
    np.testing.assert_allclose(rows, expected / (90 * 3), atol=1e-6)
    np.testing.assert_allclose(
        flat(model.means_), xi.T @ X.flatten(1) / xi.sum(0)[:, None], atol=1e-6
    )


def test_separate_covariances_have_no_linear_rule():
    model = TensorGMM(2, "separate", random_state=0).fit(correlated((4, 3))[0])
    assert [c.shape for c in model.covariances_] == [(2, 4, 4), (2, 3, 3)]
    assert not any(hasattr(model, name) for name in ("coef_", "support_", "transform"))
