"""The statistics under `metrics.significance`, against oracles and on data with nothing in it."""

import diptest
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from torchdeem import DEEM
from torchdeem._algebra.dip import dip, dip_p_value
from torchdeem._algebra.held_out import Fold, dip_tests
from torchdeem._splines import natural_basis, quantile_knots
from torchdeem.metrics._cohort import open_cohort
from torchdeem.metrics._differences import compare_groups, discoveries
from torchdeem.metrics._permutation import patients_differ
from torchdeem.metrics._subject_means import SubjectMeans


@pytest.mark.parametrize("n", [7, 25, 140, 900])
def test_the_dip_and_its_p_value_are_those_of_diptest(n):
    rng = np.random.default_rng(n)
    for gap in np.linspace(0, 6, 25):
        values = rng.normal(size=n) + gap * rng.integers(0, 3, n)
        statistic, p_value = diptest.diptest(values)
        assert dip(values) == pytest.approx(statistic)
        assert dip_p_value(values) == pytest.approx(p_value, abs=0.05, rel=0.1)


def test_the_dip_test_keeps_its_level_on_any_law_with_one_mode():
    rng = np.random.default_rng(1)
    laws = rng.random, rng.standard_exponential, rng.standard_cauchy, lambda n: rng.poisson(2.0, n)
    for draw in laws:
        assert np.mean([dip_p_value(draw(90)) < 0.05 for _ in range(400)]) < 0.075


def test_a_border_at_the_widest_gap_of_a_flat_continuum_is_rarely_significant():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(400):
        scores = np.sort(rng.random(60))
        scores -= scores[6 + np.diff(scores)[6:-6].argmax()]
        logits = np.c_[0 * scores, scores]
        fold = Fold(np.arange(60), logits.argmax(1), logits, None, np.ones((2, 2), bool))
        rejected.append(dip_tests([[fold], [fold]], 2)[0, 1] < 0.05)
    assert np.mean(rejected) < 0.08


def test_the_basis_spans_the_natural_splines_and_is_straight_beyond_the_knots():
    rng = np.random.default_rng(0)
    values = rng.gamma(2, size=200)
    knots = quantile_knots(values, 5)
    heights = np.r_[0, rng.normal(size=4)]
    curve = natural_basis(values, knots) @ heights[1:]
    np.testing.assert_allclose(curve, CubicSpline(knots, heights, bc_type="natural")(values))
    beyond = natural_basis(knots[-1] + np.arange(4.0), knots)
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-9)
    assert quantile_knots(np.arange(90) % 3, 6).tolist() == [0, 1, 2]


def studies(draws, covariate, effect, noise=lambda z: 1):
    """Yield healthy cohorts in which the diagnosis goes with a covariate, and their generator."""
    rng, ill = np.random.default_rng(0), np.arange(100) >= 50
    z = covariate(rng, ill)
    study = {"reference": ~ill, "covariates": {"z": z}}
    model = DEEM(1, random_state=0).fit(rng.normal(size=(100, 150)), **study)
    for _ in range(draws):
        X = (rng.normal(size=(150, 100)) * noise(z) + effect(z)).T
        yield X, SubjectMeans.of(open_cohort(model, X, rng, **study), np.arange(100)), rng


def age(rng, ill):
    return rng.normal(size=100) + 1.5 * ill


def site(rng, ill):
    return 1.0 * (rng.random(100) < np.where(ill, 0.85, 0.4))


@pytest.mark.parametrize(
    "design", [(age, lambda z: 0.3 * z**2), (site, lambda z: z, lambda z: 3 - 2 * z)]
)
def test_a_confounded_diagnosis_keeps_the_level_of_both_tests(design):
    overall, entries = [], []
    for _, means, rng in studies(100, *design):
        overall.append(patients_differ(means, rng))
        entries.append(compare_groups(means, means.labels, 1)[1])
    assert np.mean(np.array(overall) < 0.05) < 0.11
    assert 0.04 < np.mean(np.array(entries) < 0.05) < 0.06


def test_effects_are_the_coefficients_of_one_regression():
    ((X, means, _),) = studies(1, site, lambda z: z)
    design = np.c_[means.labels >= 0, np.ones(100), means.cohort.covariates]
    coefficients, squares, *_ = np.linalg.lstsq(design, X, rcond=None)
    effects = compare_groups(means, means.labels, 1)[0]
    np.testing.assert_allclose(effects[0], coefficients[0] / np.sqrt(squares / 100))


def test_nothing_is_said_of_a_group_that_a_covariate_gives_away():
    ((_, means, rng),) = studies(1, lambda rng, ill: 1.0 * ill, lambda z: 5 * z)
    assert (compare_groups(means, means.labels, 1)[1] == 1).all()
    assert patients_differ(means, rng) == 1


def test_the_union_of_several_maps_keeps_the_rate():
    rng, shares = np.random.default_rng(0), []
    for _ in range(50):
        p_values = rng.random((5, 1000))
        p_values[:, :100] = 1e-9
        union = discoveries(p_values).any(0)
        shares.append(union[100:].sum() / union.sum())
    assert 0.03 < np.mean(shares) < 0.06
