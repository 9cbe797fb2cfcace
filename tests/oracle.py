"""The paper's formulas with a dense covariance, in NumPy and SciPy, and data to try them on."""

from functools import reduce

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from torchdeem import DEEM, TensorGMM

SHAPES = [(6,), (4, 3), (3, 2, 4), (2, 3, 2, 2)]
ESTIMATORS = {
    "auto": DEEM,
    "paper": lambda *args, **kwargs: DEEM(*args, method="paper", **kwargs),
    "shared": TensorGMM,
    "separate": lambda *args, **kwargs: TensorGMM(*args, covariance="separate", **kwargs),
}


def blobs(n=80, dims=(5, 4), k=2, gap=6.0, seed=0, dtype=torch.float32):
    """Balanced clusters in white noise, each raised by `gap` on three entries of its own."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.randperm(n, generator=generator) % k
    x = torch.randn(n, *dims, generator=generator, dtype=torch.float64).flatten(1)
    places = torch.randperm(x.shape[1], generator=generator)
    for cluster in range(1, k):
        x[(y == cluster).nonzero(), places.roll(-3 * cluster)[: min(3, len(places) - 1) or 1]] += (
            gap
        )
    return x.view(n, *dims).to(dtype), y


def far_apart(sizes, dims, gap=12.0, seed=0):
    """Shuffled clusters of these sizes and unit variance, whose means lie about `gap` apart."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    y = y[torch.randperm(len(y), generator=generator)]
    means = torch.randn(len(sizes), *dims, generator=generator)
    means *= gap / (2 * means[0].numel()) ** 0.5
    return means[y] + torch.randn(len(y), *dims, generator=generator), y


def correlated(dims, k=3, n=90, seed=0, gap=1.0):
    """Overlapping clusters with a random Kronecker covariance, in float64."""
    rng = np.random.default_rng(seed)
    roots = [np.eye(d) + 0.3 * np.tril(rng.normal(size=(d, d)), -1) for d in dims]
    y = rng.permutation(n) % k
    p = int(np.prod(dims))
    x = rng.normal(size=(n, p)) @ kron(roots).T + gap * rng.normal(size=(k, p))[y] + 3
    return torch.tensor(x.reshape(n, *dims)), torch.tensor(y)


def kron(factors):
    return reduce(np.kron, [np.asarray(factor) for factor in factors])


def flat(tensor):
    return np.asarray(tensor).reshape(len(tensor), -1)


def m_step(X, xi):
    X = np.asarray(X)
    n, dims = len(X), X.shape[1:]
    weights = xi.mean(0)
    means = (xi.T @ flat(X) / xi.sum(0)[:, None]).reshape(-1, *dims)
    sums, first = [np.zeros((d, d)) for d in dims], 0.0
    for i, k in np.ndindex(xi.shape):
        residual = X[i] - means[k]
        first += xi[i, k] * residual.flat[0] ** 2 / n
        for mode, total in enumerate(sums):
            unfolded = np.moveaxis(residual, mode, 0).reshape(dims[mode], -1)
            total += xi[i, k] * unfolded @ unfolded.T
    factors = [total / total[0, 0] for total in sums]
    return weights, means, [factors[0] * first, *factors[1:]]


def group_lasso(sigma, d, penalty):
    """Minimise tr(B Σ Bᵀ) − 2<B, D> + λ Σ_j ‖B_j‖ by blockwise coordinate descent."""
    b = np.zeros_like(d)
    for _ in range(20000):
        before = b.copy()
        for j in range(d.shape[1]):
            free = d[:, j] - b @ sigma[j] + b[:, j] * sigma[j, j]
            b[:, j] = free * max(0, 1 - penalty / 2 / (np.linalg.norm(free) + 1e-300)) / sigma[j, j]
        if np.abs(b - before).max() < 1e-12:
            return b
    raise AssertionError("the oracle did not converge")


def e_step(X, weights, means, factors, penalty):
    means = flat(means)
    b = np.vstack([0 * means[:1], group_lasso(kron(factors), means[1:] - means[0], penalty)])
    logits = flat(X) @ b.T - ((means + means[0]) * b).sum(1) / 2 + np.log(weights)
    return b, softmax(logits, axis=1)


def violation(sigma, d, b, penalty):
    """The worst breach of the optimality conditions of `group_lasso`."""
    pull, norms = 2 * (d - b @ sigma), np.linalg.norm(b, axis=0)
    inside = np.linalg.norm(pull - penalty * b / np.where(norms > 0, norms, 1), axis=0)
    return np.where(norms > 0, inside, np.linalg.norm(pull, axis=0) - penalty).max()


def model_violation(model):
    means = flat(model.means_.double())
    sigma, b = kron([c.double() for c in model.covariances_]), flat(model.coef_.double())[1:]
    return violation(sigma, means[1:] - means[0], b, model.penalty_)


def log_density(X, model):
    joint = []
    for k, (weight, mean) in enumerate(zip(model.weights_, model.means_, strict=True)):
        sigma = kron([c if c.ndim == 2 else c[k] for c in model.covariances_])
        joint.append(
            np.log(float(weight)) + multivariate_normal(mean.flatten(), sigma).logpdf(flat(X))
        )
    return logsumexp(joint, axis=0)
