"""Whether clusters are real: the default's warning, and `metrics.significance`."""

import warnings

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from scipy.ndimage import gaussian_filter
from scipy.stats import false_discovery_control, ttest_ind

from torchdeem import DEEM, FitWarning, TensorGMM, datasets, metrics
from torchdeem.metrics._dip import _excess_mass, dip_p_value


def background(n, seed=0):
    """One Gaussian whose covariance is no Kronecker product."""
    rng = np.random.default_rng(seed)
    patterns = gaussian_filter(rng.normal(size=(12, 14, 14)), (0, 2, 2))
    X = np.tensordot(rng.normal(size=(n, 12)) * 8 / np.arange(1, 13), patterns, 1)
    return (X + 0.3 * rng.normal(size=X.shape)).astype("f4")


def planted(n, k=2):
    X, y, region = background(n), np.arange(n) % k, np.zeros((14, 14), bool)
    for cluster in range(1, k):
        X[y == cluster, 4 * cluster : 4 * cluster + 3, 5:8] += 2
        region[4 * cluster : 4 * cluster + 3, 5:8] = True
    return X, y, region


def examined(X, k=2, **given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = DEEM(k, random_state=0).fit(X, **given)
    return model, metrics.significance(model, X, random_state=0, **given)


@pytest.mark.parametrize("kind", ["normal", "heavy", "skewed"])
def test_finds_nothing_in_nothing(kind):
    scales = np.random.default_rng(0).chisquare(5, (100, 1, 1)) ** -0.5
    draws = [background(100, seed) for seed in range(4)]
    draws = [
        {"normal": X, "heavy": X * scales, "skewed": np.exp(X / X.std(0) / 2)}[kind] for X in draws
    ]
    counts = [DEEM(range(1, 4), random_state=0).fit(X).n_clusters_ for X in draws]
    assert counts.count(1) >= 3  # About one set in twelve is split by chance.
    X = draws[0]
    with pytest.warns(FitWarning, match="single cluster"):
        model = DEEM(2, random_state=0).fit(X)
    found = metrics.significance(model, X, random_state=0)
    assert found.p_value > 0.05 and not found.differs.any() and model.alternatives_ == []


def test_a_planted_region_is_significant_and_matches_welchs_test():
    X, _, region = planted(120)
    model, found = examined(X)
    assert found.p_value < 0.01 and found.test == "dip" and found.p_reference is None
    np.testing.assert_array_equal(found.per_pair, [[1, found.p_value], [found.p_value, 1]])
    first, second = (X[model.labels_ == k].astype("f8") for k in (0, 1))
    p = ttest_ind(first, second, equal_var=False).pvalue
    expected = false_discovery_control(p.ravel()).reshape(p.shape) <= 0.05
    np.testing.assert_array_equal(found.differs, expected)
    assert found.differs[region].all() and found.differs.sum() < 2 * region.sum()
    spread = np.sqrt((first.var(0) * len(first) + second.var(0) * len(second)) / len(X))
    effects = (first.mean(0) - second.mean(0)) / spread
    np.testing.assert_allclose(found.effects, [effects, -effects], atol=1e-3)


def test_one_cluster_too_many_is_not_significant():
    found = examined(planted(150)[0], 3)[1]
    assert found.p_value > 0.05 > found.per_pair.min() and found.differs.any()


def test_overlapping_clusters_show_against_one_tensor_normal():
    found = examined(datasets.simulate("M1", separation=2.25, random_state=0).X)[1]
    assert found.test == "tensor normal" and found.p_value < 0.01
    assert isinstance(found.effects, torch.Tensor) and found.effects.shape == (2, 10, 10, 4)
    assert examined(datasets.simulate("M1", separation=0, random_state=0).X)[1].p_value > 0.05


def test_takes_a_mask_covariates_and_weights():
    X, _, region = planted(150)
    site, mask = np.arange(150) // 2 % 2, np.ones((14, 14), bool)
    mask[:2] = False
    X = np.where(mask, X + 9 * site[:, None, None], np.nan)
    weight = np.arange(150) % 7
    found = examined(X, mask=mask, covariates=site, sample_weight=weight)[1]
    assert found.p_value < 0.01 and found.differs[region].all() and not found.differs[:2].any()
    assert len(found.held_out_scores) == (weight > 0).sum()


def test_copies_and_few_samples_are_no_evidence():
    X = np.tile(planted(16)[0], (8, 1, 1))
    with pytest.warns(FitWarning, match="16 distinct samples are too few"):
        found = examined(X)[1]
    assert found.p_value == 1 and not found.differs.any()
    assert examined(planted(40)[0], 1)[1].p_value == 1


def test_refusals():
    X = planted(60)[0]
    with pytest.raises(ValueError, match="separate"):
        metrics.significance(TensorGMM(2, "separate", random_state=0).fit(X), X)
    model = DEEM(random_state=0).fit(X)
    with pytest.raises(ValueError, match="without controls"):
        metrics.significance(model, X, reference=np.arange(60) < 30)
    with pytest.raises(ValueError, match="fitted to shape"):
        metrics.significance(model, X[:, :5])


def test_stays_on_the_device():
    with fake_gpu(counting=False):
        found = examined(torch.from_numpy(planted(60)[0]).to(GPU))[1]
        assert found.p_value < 0.05 and found.differs.device == GPU


def test_the_dip_test_keeps_its_size_and_sees_a_small_cluster():
    rng = np.random.default_rng(1)
    for draw in (rng.random, rng.standard_normal, rng.standard_exponential, rng.standard_cauchy):
        assert np.mean([dip_p_value(draw(90)) < 0.05 for _ in range(150)]) < 0.09
    assert dip_p_value(rng.normal(size=200) + 9 * (np.arange(200) < 14)) < 0.05
    halves = np.repeat([[0.0, 1.0]], 200, 1)  # Two equal atoms have the largest dip, a quarter.
    assert _excess_mass(halves)[0] / 20 == pytest.approx(0.5, abs=0.06)
