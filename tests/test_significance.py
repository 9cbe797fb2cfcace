"""Whether clusters are real: the default's warning, and `metrics.significance`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from device_check import GPU, fake_gpu
from scipy.ndimage import gaussian_filter
from scipy.stats import false_discovery_control, ttest_ind
from torch.utils.data import DataLoader, WeightedRandomSampler

from torchdeem import DEEM, FitWarning, TensorGMM, datasets, metrics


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


def examined(X, k=2, subjects=None, **given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = DEEM(k, random_state=0).fit(X, **given)
    return model, metrics.significance(model, X, subjects=subjects, random_state=0, **given)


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
    X = np.random.default_rng(0).normal(size=(150, 6))
    X[:50, 0] += 20
    X[50:, 1] *= 4  # Every refit then cuts the larger cluster in the same direction.
    found = examined(X, 3)[1]
    assert found.p_value > 0.05 > found.per_pair.min() and found.differs.any()


def test_overlapping_clusters_are_not_one_normal_cloud():
    found = examined(datasets.simulate("M1", separation=2.25, random_state=0).X)[1]
    assert found.p_normal < 0.05 and found.differs.any() == (found.p_value < 0.05)
    assert isinstance(found.effects, torch.Tensor) and found.effects.shape == (2, 10, 10, 4)
    assert examined(datasets.simulate("M1", separation=0, random_state=0).X)[1].p_normal > 0.05


@pytest.mark.parametrize("k", [2, 5])
def test_no_two_parts_of_a_continuum_are_distinct(k):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 6, 6)) + np.multiply.outer(rng.normal(size=300), np.eye(6) * 2)
    found = examined(X, k)[1]
    assert found.per_pair.min() > 0.05 and found.p_normal > 0.05 and not found.differs.any()


@pytest.mark.parametrize("small", [14, 40])
def test_a_small_cluster_shows_beside_a_large_one_and_a_far_sample(small):
    X = np.random.default_rng(0).normal(size=(200, 8))
    X[-small:, :2] += 7
    X[0] *= 300
    model, found = examined(X)
    assert found.p_value < 0.05
    agree = found.held_out_labels == model.labels_.numpy()[found.held_out_rows]
    assert agree.mean() > 0.98


def test_sessions_count_once():
    rng = np.random.default_rng(0)
    people = rng.permutation(np.arange(240) % 80)
    X = rng.normal(size=(80, 40))[people] + 0.3 * rng.normal(size=(240, 40))
    assert examined(X, 1, reference=people < 40)[1].p_reference < 0.05
    found = examined(X, 1, [f"sub-{each}" for each in people], reference=people < 40)[1]
    scores = found.held_out_scores
    assert found.p_reference > 0.05 and len(scores) == 240
    assert abs(scores[people < 40].mean() - scores[people >= 40].mean()) < 0.4


def test_the_map_of_sessions_is_that_of_the_subjects_means(monkeypatch):
    monkeypatch.setattr("torchdeem.metrics._cohort.chunk_rows", lambda *_: 7)
    rng = np.random.default_rng(0)
    people = rng.permutation(np.r_[0:60, 0:60, 0:20])
    X = rng.normal(size=(140, 30)) + np.outer(people >= 30, np.linspace(0, 2, 30))
    found = examined(X, 1, people, reference=people < 30)[1]
    means = np.array([X[people == each].mean(0) for each in range(60)])
    p = ttest_ind(means[30:], means[:30], equal_var=False).pvalue
    np.testing.assert_array_equal(found.differs, false_discovery_control(p) <= 0.05)
    assert 10 < found.differs.sum() < 30


def test_each_edge_of_a_symmetric_matrix_is_tested_once():
    rng, ill = np.random.default_rng(0), np.arange(80) >= 40
    X = rng.normal(size=(80, 9, 9)) + np.multiply.outer(ill, rng.uniform(0, 0.7, (9, 9)))
    X = X + X.swapaxes(1, 2)
    X[:, range(9), range(9)] = 1
    found, upper = examined(X, 1, reference=~ill)[1], np.triu(np.ones((9, 9), bool), 1)
    p = ttest_ind(X[ill][:, upper], X[~ill][:, upper], equal_var=False).pvalue
    np.testing.assert_array_equal(found.differs[upper], false_discovery_control(p) <= 0.05)
    assert found.symmetric and (found.differs == found.differs.T).all() and found.differs.any()
    assert not found.differs.diagonal().any()


def test_subtypes_that_are_not_distinct_share_the_map_of_all_patients():
    rng, ill = np.random.default_rng(0), np.arange(160) >= 80
    X = background(160)
    X[ill, 4:7, 5:8] -= rng.normal(3, 0.7, (80, 1, 1))
    two, one = (examined(X, k, reference=~ill)[1] for k in (2, 1))
    assert two.p_value > 0.05 and one.differs[4:7, 5:8].all()
    np.testing.assert_array_equal(two.differs_per_cluster, [one.differs] * 2)


def test_missing_entries_and_a_site_of_one_person_make_no_difference():
    rng, ill = np.random.default_rng(0), np.arange(120) >= 60
    age, site = rng.normal(size=120) + 1.5 * ill, np.r_[["c"], np.tile(["a", "b"], 60)[1:]]
    X = rng.normal(size=(120, 40)) + age[:, None]
    X[ill, :5] += 4
    X[ill[:, None] & (rng.random(X.shape) < 0.2)] = np.nan
    study = {"reference": ~ill, "covariates": {"age": age, "site": site}}
    model = DEEM(1, missing="impute", random_state=0).fit(X, **study)
    found = metrics.significance(model, X, random_state=0, **study)
    assert found.differs[:5].all() and found.differs[5:].sum() <= 1
    np.testing.assert_array_equal(found.held_out_rows, np.arange(1, 120))


def test_takes_a_loader_whose_order_changes():
    X = planted(90)[0]
    torch.manual_seed(0)
    drawn = DataLoader(X, 16, sampler=WeightedRandomSampler(np.ones(90), 90, replacement=False))
    model = DEEM(2, random_state=0).fit(X)
    assert metrics.significance(model, drawn, random_state=0).p_value < 0.05
    with pytest.raises(ValueError, match="cannot be matched"):
        metrics.significance(model, drawn, subjects=range(90))


def test_a_frozen_model_replicates_only_where_its_clusters_are():
    X, y, _ = planted(240)
    model = DEEM(2, random_state=0).fit(X[:120])
    found = metrics.replication(model, X[120:], random_state=0)
    assert found.p_value < 0.01 and found.p_reference is None and found.differs.any()
    np.testing.assert_array_equal(found.held_out_rows, np.arange(120))
    assert metrics.clustering_error(y[120:], found.held_out_labels) < 0.03
    assert metrics.replication(model, background(120, seed=1), random_state=0).p_value > 0.05
    with pytest.raises(ValueError, match="without controls"):
        metrics.replication(model, X, reference=y == 0)


@pytest.mark.parametrize(("loss", "replicates"), [(5, True), (0, False), (-5, False)])
def test_subtypes_replicate_only_in_their_own_direction(loss, replicates):
    rng, y = np.random.default_rng(0), np.arange(120) % 3 - 1
    pattern = y[:, None] == np.arange(20) // 3
    age = rng.normal(size=120)
    old, new = (rng.normal(size=(120, 20)) + age[:, None] - each * pattern for each in (5, loss))
    study = {"reference": y < 0, "covariates": {"age": age}}
    model = DEEM(2, random_state=0).fit(old, **study)
    found = metrics.replication(model, new, random_state=0, **study)
    assert (found.p_reference < 0.05) == replicates == found.differs.any()
    assert (found.p_value < 0.05) == (loss != 0)
    np.testing.assert_allclose(found.held_out_scores, model.severity(new, {"age": age}))


def test_takes_a_mask_covariates_and_weights():
    X, _, region = planted(150)
    site, mask = np.arange(150) // 2 % 2, np.ones((14, 14), bool)
    mask[:2] = False
    X = np.where(mask, X + 9 * site[:, None, None], np.nan)
    weight = np.arange(150) % 7
    found = examined(X, mask=mask, covariates=site, sample_weight=weight)[1]
    assert found.p_value < 0.01 and found.differs[region].all() and not found.differs[:2].any()
    np.testing.assert_array_equal(found.held_out_rows, np.flatnonzero(weight))


def test_copies_and_few_samples_are_no_evidence():
    X = np.tile(planted(16)[0], (8, 1, 1))
    with pytest.warns(FitWarning, match="16 distinct samples are too few"):
        found = examined(X)[1]
    assert found.p_value == 1 and not found.differs.any()
    assert examined(planted(40)[0], 1)[1].p_value == 1


def test_takes_a_gaussian_mixture_and_a_frame_with_covariates_in_another_order():
    rng, y = np.random.default_rng(0), np.arange(90) % 2
    age = pd.Series(rng.normal(size=90), [f"s{i}" for i in range(90)], name="age")
    X = pd.DataFrame(rng.normal(size=(90, 4)) + (9 * y + 3 * age.to_numpy())[:, None], age.index)
    X[0] -= 18 * y
    model = TensorGMM(2, random_state=0).fit(X, covariates=age)
    for test in (metrics.significance, metrics.replication):
        found = test(model, X, covariates=age[::-1], random_state=0)
        assert found.p_value < 0.01 and found.p_normal < 0.01 and found.differs.all()


def test_refusals():
    X = planted(60)[0]
    with pytest.raises(ValueError, match="separate"):
        metrics.significance(TensorGMM(2, "separate", random_state=0).fit(X), X)
    model = DEEM(random_state=0).fit(X)
    with pytest.raises(ValueError, match="without controls"):
        metrics.significance(model, X, reference=np.arange(60) < 30)
    with pytest.raises(ValueError, match="fitted to shape"):
        metrics.significance(model, X[:, :5])
    with pytest.raises(ValueError, match=r"subjects has shape \(5,\) for 60"):
        metrics.significance(model, X, subjects=range(5))
    with pytest.raises(ValueError, match=r"no id for 2 sample\(s\), in the rows \[0, 1\]"):
        metrics.significance(model, X, subjects=[None, np.nan, *range(58)])


def test_stays_on_the_device():
    with fake_gpu(counting=False):
        found = examined(torch.from_numpy(planted(60)[0]).to(GPU))[1]
        assert found.p_value < 0.05 and found.differs.device == GPU


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_the_scores_shown_for_a_continuum_are_those_of_neighbours():
    rng = np.random.default_rng(0)
    depth = rng.uniform(-9, 9, 150)
    X = rng.normal(size=(150, 4)) + depth[:, None]
    ends_first = np.array([0, 2, 1])[np.digitize(depth, [-3, 3])]
    model = DEEM(3, init=ends_first, random_state=0).fit(X)
    found = metrics.replication(model, X, random_state=0)
    middle = np.bincount(model.predict(X[np.abs(depth) < 1])).argmax()
    assert found.p_value > 0.05 and middle in found.held_out_labels
