from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
import torch
from oracle import SHAPES, blobs, group_lasso, kron, violation
from sklearn import linear_model
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import kneighbors_graph

from torchdeem import DEEM
from torchdeem._algebra import modes
from torchdeem._algebra.covariance import Kronecker, LowRank
from torchdeem._algebra.discriminant import linear_discriminant
from torchdeem._algebra.kmeans import kmeans
from torchdeem._algebra.labels import adjusted_rand_indices, indicators
from torchdeem._algebra.lasso import solve
from torchdeem._algebra.neighbours import Graphs
from torchdeem._algebra.pca import principal_components
from torchdeem._algebra.ridge import Ridge


def random_factors(dims, count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    draws = [torch.randn(count, d, 2 * d, generator=generator, dtype=torch.float64) for d in dims]
    return tuple(draw @ draw.mT / draw.shape[2] for draw in draws), generator


@pytest.mark.parametrize("dims", SHAPES)
def test_products_match_the_dense_matrix(dims):
    factors, generator = random_factors(dims, 2)
    x = torch.randn(2, 5, np.prod(dims), generator=generator, dtype=torch.float64)
    entries = torch.tensor([[4, 0, 5], [1, 3, 2]])
    roots = [torch.linalg.cholesky(factor) for factor in factors]
    for r in range(2):
        dense, own = kron([root[r] for root in roots]), [root[r] for root in roots]
        expected = x[r].numpy() @ dense.T
        np.testing.assert_allclose(modes.multiply(x, roots)[r], expected)
        np.testing.assert_allclose(
            modes.mode_products(x[r].view(5, *dims), own).flatten(1), expected
        )
        sigma = dense @ dense.T
        np.testing.assert_allclose(
            modes.submatrix(factors, entries)[r], sigma[np.ix_(entries[r], entries[r])]
        )


def draws(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("form", ["Kronecker", "low rank"])
def test_both_covariances_match_the_dense_matrix(form):
    if form == "Kronecker":
        factors = [factor[0] for factor in random_factors((4, 3), 1)[0]]
        covariance, dense = Kronecker(factors), kron(factors)
    else:
        factor = draws(4, 12).abs()
        covariance = LowRank(factor)
        dense = (factor[0].square().diag() + factor[1:].T @ factor[1:]).numpy()
    x = draws(5, 12)
    white = covariance.whiten(x)
    np.testing.assert_allclose(covariance.times(x), x.numpy() @ dense)
    np.testing.assert_allclose(covariance.solve(x), x.numpy() @ np.linalg.inv(dense))
    np.testing.assert_allclose(white @ white.T, x.numpy() @ np.linalg.solve(dense, x.numpy().T))
    np.testing.assert_allclose(covariance.variances(), dense.diagonal())
    assert covariance.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("shape", [(30, 50), (50, 30), (200, 300)])
def test_principal_components_are_scikit_learns(shape):
    x = draws(*shape) * 0.7 ** torch.arange(shape[1])
    x -= x.mean(0)
    found, peer = principal_components(x, 4), PCA(4, svd_solver="full").fit(x.numpy())
    np.testing.assert_allclose(found.squares, peer.singular_values_**2, rtol=1e-6)
    np.testing.assert_allclose(found.axes(x).abs(), abs(peer.components_), atol=1e-5)
    np.testing.assert_allclose(x @ found.axes(x).T, found.scores, atol=1e-9)


def test_left_out_predictions_are_those_of_refits():
    x, target = draws(30, 51).split([50, 1], 1)
    x, target, design = x - x.mean(0), (target - target.mean()).T, torch.ones(1, 30).double()
    peer, design = linear_model.Ridge(7.0), design / 30**0.5
    expected = cross_val_predict(peer, x.numpy(), target[0].numpy(), cv=LeaveOneOut())
    by_components = Ridge.of_components(principal_components(x), x.new_tensor([7.0]), design)
    for ridge in (by_components, Ridge.of_features(x.T, 7.0, design)):
        np.testing.assert_allclose(ridge.left_out(target).flatten(), expected, atol=1e-8)


def test_the_discriminant_is_scikit_learns():
    y = torch.arange(300) % 7 // 3
    x = draws(300, 3) + torch.eye(3)[y]
    logits = linear_discriminant(x.T[None], indicators(y[None], 3, x.dtype)).logits(x.T[None])
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(x, y).predict_proba(x)
    np.testing.assert_allclose(logits[0].T.softmax(1), expected, atol=5e-3)


def test_adjusted_rand_indices_are_scikit_learns():
    labels = (draws(3, 60) + draws(60)).round().clamp(0, 2).long()
    expected = [[adjusted_rand_score(a, b) for b in labels] for a in labels]
    np.testing.assert_allclose(
        adjusted_rand_indices(indicators(labels, 3, torch.float64)), expected
    )


def test_an_edge_weighs_the_share_of_neighbours_that_its_ends_have_in_common():
    points = draws(2, 40, 3)
    graphs = Graphs.of(points, 5)
    for view in range(2):
        near = kneighbors_graph(points[view], 5).toarray()
        common = (near + np.eye(40)) @ (near + np.eye(40)).T
        weights = near * common / (12 - common)
        found = graphs.only(view).times(torch.eye(40).double()[None])[0]
        np.testing.assert_allclose(found, weights + weights.T)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("dims", SHAPES)
def test_solver_matches_coordinate_descent_from_sparse_to_unpenalised(dims, columns):
    penalties = torch.tensor([50, 2, 0.5, 0.01, 0], dtype=torch.float64)
    factors, generator = random_factors(dims, 5)
    d = torch.randn(5, columns, np.prod(dims), generator=generator, dtype=torch.float64)
    found = solve(factors, d, penalties[:, None, None] / 2)
    assert found.solved.all() and not found.coef[0].any() and found.coef[4].all()
    for r, penalty in enumerate(penalties.tolist()):
        expected = group_lasso(kron([f[r] for f in factors]), d[r].numpy(), penalty)
        np.testing.assert_allclose(found.coef[r], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("penalty", "least"), [(6.0, 1), (3.0, 100), (0.2, 800)])
def test_solver_outgrows_its_working_set(penalty, least):
    factors, generator = random_factors((12, 10, 9), 1)
    d = torch.randn(1, 2, 1080, generator=generator, dtype=torch.float64)
    b = solve(factors, d, torch.full((1, 1, 1), penalty / 2, dtype=torch.float64)).coef[0]
    assert b.any(0).sum() >= least
    assert (
        violation(kron([f[0] for f in factors]), d[0].numpy(), b.numpy(), penalty) < 1e-4 * penalty
    )


def test_kmeans_is_as_good_as_scikit_learn():
    x = blobs(600, (12,), k=4, gap=2)[0]
    x -= x.mean(0)
    labels = kmeans(x[None], 4, torch.Generator().manual_seed(0))[0, 0]
    inertia = sum(((x[labels == k] - x[labels == k].mean(0)) ** 2).sum() for k in range(4))
    assert inertia < 1.002 * KMeans(4, n_init=10, random_state=0).fit(x.numpy()).inertia_


def test_tensorly_backend_is_left_alone_in_every_thread():
    model = DEEM(2, random_state=0).fit(blobs()[0])
    with ThreadPoolExecutor(1) as other:
        other.submit(model.sample, 2).result()
        assert other.submit(tl.get_backend).result() == tl.get_backend() == "numpy"
        with tl.backend_context("pytorch"):  # The thread still follows the process's choice.
            assert other.submit(tl.get_backend).result() == "pytorch"
