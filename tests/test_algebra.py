from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
import torch
from oracle import SHAPES, blobs, group_lasso, kron, violation
from sklearn.cluster import KMeans
from torchdeem._spectrum import Eigen, operator
from torchdeem._steps.kmeans import kmeans
from torchdeem._steps.lasso import solve

from torchdeem import DEEM
from torchdeem import _kronecker as kronecker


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
        np.testing.assert_allclose(kronecker.apply(x, roots)[r], expected)
        np.testing.assert_allclose(
            kronecker.mode_products(x[r].view(5, *dims), own).flatten(1), expected
        )
        sigma = dense @ dense.T
        np.testing.assert_allclose(
            kronecker.submatrix(factors, entries)[r], sigma[np.ix_(entries[r], entries[r])]
        )
        assert kronecker.log_determinant(roots)[r] == pytest.approx(np.linalg.slogdet(sigma)[1])


def test_functions_of_low_rank_factors_match_the_dense_matrix():
    generator = torch.Generator().manual_seed(0)
    columns = [torch.randn(d, r, generator=generator).double() for d, r in ((7, 2), (3, 5), (5, 3))]
    spectra = [Eigen.of_columns(c) if c.shape[1] < len(c) else Eigen.of(c @ c.T) for c in columns]
    dense = kron(
        [
            0.7 * c @ c.T / c.square().sum(1).mean() + 0.3 * torch.eye(len(c)).double()
            for c in columns
        ]
    )
    x = torch.randn(2, 3, 105, generator=generator).double()
    found = operator([e.shrunk(0.3) for e in spectra], lambda values: 1 / (values + 2))(x)
    np.testing.assert_allclose(
        found, x.numpy() @ np.linalg.inv(dense + 2 * np.eye(105)), atol=1e-10
    )


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("dims", SHAPES)
def test_solver_matches_coordinate_descent_from_sparse_to_unpenalised(dims, columns):
    penalties = torch.tensor([50, 2, 0.5, 0.01, 0], dtype=torch.float64)
    factors, generator = random_factors(dims, 5)
    d = torch.randn(5, columns, np.prod(dims), generator=generator, dtype=torch.float64)
    found = solve(factors, d, penalties[:, None, None] / 2, unpenalised=True)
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
    labels = kmeans(x, 4, torch.Generator().manual_seed(0))
    inertia = sum(((x[labels == k] - x[labels == k].mean(0)) ** 2).sum() for k in range(4))
    assert inertia < 1.002 * KMeans(4, n_init=10, random_state=0).fit(x.numpy()).inertia_


def test_tensorly_backend_is_left_alone_in_every_thread():
    model = DEEM(2, random_state=0).fit(blobs()[0])
    with ThreadPoolExecutor(1) as other:
        other.submit(model.sample, 2).result()
        assert other.submit(tl.get_backend).result() == tl.get_backend() == "numpy"
        with tl.backend_context("pytorch"):  # The thread still follows the process's choice.
            assert other.submit(tl.get_backend).result() == "pytorch"
