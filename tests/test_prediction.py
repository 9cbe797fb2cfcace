import numpy as np
import pytest
import torch
from oracle import blobs, correlated, flat, kron
from scipy.stats import multivariate_normal
from sklearn.datasets import load_digits
from torch.distributions import MultivariateNormal, kl_divergence

from torchdeem import DEEM, TensorNormal


def test_outputs_agree_with_each_other_and_with_the_rule(make, kind):
    X, _ = correlated((4, 3))
    model = make(3)
    assert torch.equal(model.fit_predict(X), model.predict(X))
    torch.testing.assert_close(model(X).exp(), model.predict_proba(X))
    assert model.score(X) == pytest.approx(float(model.score_samples(X).mean()))
    torch.testing.assert_close(model.distribution().log_prob(X), model.score_samples(X))
    if kind != "separate":
        logits = (X - model.center_).flatten(1) @ model.coef_.flatten(1).T + model.intercept_
        torch.testing.assert_close(model(X), logits.log_softmax(1))


def test_numpy_in_gives_numpy_out():
    X, model = blobs()[0].numpy(), DEEM(random_state=0)
    outputs = [model.fit_predict(X), model.predict(X), model(X), model.transform(X)]
    assert all(type(output) is np.ndarray for output in outputs)
    assert isinstance(model.labels_, torch.Tensor)


@pytest.mark.parametrize("real", [False, True])
def test_coordinates_are_white_within_clusters_and_ordered(real):
    X = torch.tensor(load_digits(n_class=4).images) if real else blobs(400, k=4)[0].double()
    model = DEEM(4, random_state=0).fit(X)
    z, xi = model.transform(X), model.predict_proba(X)
    means = xi.T @ z / xi.sum(0)[:, None]
    residuals = z[:, None] - means
    within = torch.einsum("nk,nka,nkb->ab", xi, residuals, residuals) / len(X)
    np.testing.assert_allclose(within, np.eye(3), atol=1e-6)
    assert (z.var(0).diff() < 0).all()


def test_samples_follow_the_density(make):
    model = make(2).fit(correlated((3, 2), k=2, n=200)[0])
    X, labels = model.sample(40000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(labels.bincount() / 40000, model.weights_, atol=0.01)
    np.testing.assert_allclose(X[labels == 1].mean(0), model.means_[1], atol=0.05)
    expected = kron([c if c.ndim == 2 else c[1] for c in model.covariances_])
    np.testing.assert_allclose(np.cov(flat(X[labels == 1]).T), expected, atol=0.08)
    assert [len(model.sample(n)[0]) for n in (0, 1, 7)] == [0, 1, 7]


def normal(seed, batch=()):
    generator = torch.Generator().manual_seed(seed)
    draws = [torch.randn(*b, d, 9, generator=generator).double() for b, d in ((batch, 3), ((), 2))]
    loc = torch.randn(*batch, 3, 2, generator=generator).double()
    return TensorNormal(loc, [draw @ draw.mT / 9 for draw in draws])


def dense(tn, index=()):
    sigma = torch.kron(tn.covariances[0][index].contiguous(), tn.covariances[1])
    return MultivariateNormal(tn.loc[index].flatten(), sigma)


def test_tensor_normal_matches_the_dense_normal():
    p, q = normal(0, (4,)), normal(1)
    x = p.sample((5,))
    assert (x.shape, p.batch_shape, p.event_shape) == ((5, 4, 3, 2), (4,), (3, 2))
    twin = dense(p, 2)
    expected = multivariate_normal(twin.loc, twin.covariance_matrix).logpdf(flat(x[:, 2]))
    np.testing.assert_allclose(p.log_prob(x)[:, 2], expected)
    torch.testing.assert_close(p.entropy()[2], twin.entropy())
    torch.testing.assert_close(p.variance[2].flatten(), twin.variance)
    torch.testing.assert_close(kl_divergence(p, q)[2], kl_divergence(twin, dense(q)))
    wide = p.expand((6, 4))
    assert wide.sample().shape == (6, 4, 3, 2) and wide.entropy().shape == (6, 4)
    torch.testing.assert_close(wide.log_prob(x[0])[3], p.log_prob(x[0]))


def test_tensor_normal_draws_have_its_covariance_and_gradients():
    torch.manual_seed(0)
    tn = normal(0)
    np.testing.assert_allclose(np.cov(flat(tn.sample((40000,))).T), kron(tn.covariances), atol=0.05)
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    scaled = TensorNormal(tn.loc * 0, [tn.covariances[0] * scale, tn.covariances[1]])
    energy = scaled.rsample((10,)).square().sum()
    torch.testing.assert_close(torch.autograd.grad(energy, scale)[0], energy / 2)


def test_tensor_normal_rejects_bad_parameters():
    with pytest.raises(ValueError, match="one square matrix"):
        TensorNormal(torch.zeros(3, 2), [torch.eye(2), torch.eye(3)])
    with pytest.raises(ValueError, match="positive definite"):
        TensorNormal(torch.zeros(2), [-torch.eye(2)], validate_args=True)
