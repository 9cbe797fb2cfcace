import math

import numpy as np
import oracle
import pytest
import torch
from oracle import SHAPES, blobs, correlated, flat

from torchdeem import DEEM, PenaltySchedule
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def paper(k=3, **arguments):
    return DEEM(k, method="paper", random_state=0, **arguments)


def follow_algorithm(X, y, penalties):
    parameters = oracle.m_step(X, np.eye(3)[y])
    for penalty in penalties[:-1]:
        parameters = oracle.m_step(X, oracle.e_step(X, *parameters, penalty)[1])
    return parameters, oracle.e_step(X, *parameters, penalties[-1])


@pytest.mark.parametrize("penalty", [0, 0.8, PenaltySchedule(90, 12, constant=3)])
@pytest.mark.parametrize("dims", SHAPES)
def test_both_steps_follow_algorithm_one(dims, penalty):
    X, y = correlated(dims)
    model = paper(penalty=penalty, init=y, max_iter=2, tol=0).fit(X)
    penalties = [penalty(t) if callable(penalty) else penalty for t in range(3)]
    (weights, means, factors), (coef, xi) = follow_algorithm(X, y, penalties)
    close = {"atol": 2e-5, "rtol": 2e-5}
    np.testing.assert_allclose(model.weights_, weights, **close)
    np.testing.assert_allclose(model.means_, means, **close)
    for found, expected in zip(model.covariances_, factors, strict=True):
        np.testing.assert_allclose(found, expected, **close)
    np.testing.assert_allclose(flat(model.coef_), coef, **close)
    np.testing.assert_allclose(model.predict_proba(X), xi, **close)
    assert (model.n_iter_, model.penalty_) == (2, penalties[-1])


def test_far_clusters_keep_their_covariance_in_float32():
    X, y = correlated((4, 3), gap=0.7)
    X[y == 2] += 3000
    model = paper(penalty=0.3, init=y, max_iter=1, tol=0).fit(X.float())
    factors = follow_algorithm(X.float().double(), y, [0.3, 0.3])[0][2]
    np.testing.assert_allclose(oracle.kron(model.covariances_), oracle.kron(factors), atol=0.02)


@pytest.mark.parametrize("dims", SHAPES)
def test_density_and_bic_match_the_dense_normal(dims):
    X, _ = correlated(dims, gap=2)
    model = paper().fit(X)
    density = oracle.log_density(X, model)
    np.testing.assert_allclose(model.score_samples(X), density)
    bic = -2 * density.sum() + math.log(len(X)) * int(model.coef_.count_nonzero())
    (chosen,) = (row for row in model.candidates_ if row["chosen"])
    assert model.bic(X) == pytest.approx(bic) == chosen["value"]
    assert chosen["value"] == min(row["value"] for row in model.candidates_)
    assert oracle.model_violation(model) < 1e-4 * model.penalty_


@pytest.mark.parametrize("name", ["M1", "M5"])
def test_rule_is_optimal_on_the_papers_models(name):
    data = simulate(name, separation=2, random_state=0, dtype=torch.float64)
    model = paper(data.n_clusters, penalty=0.9).fit(data.X)
    assert model.support_.any() and not model.coef_[0].any()
    assert oracle.model_violation(model) < 1e-4 * 0.9


def test_stops_when_the_means_move_by_a_tenth():
    X, y = correlated((4, 3), gap=0.6)
    start = y.roll(1).where(torch.arange(90) % 2 == 0, y)
    stop = paper(penalty=0.2, init=start).fit(X).n_iter_
    means = [
        paper(penalty=0.2, init=start, max_iter=t, tol=0).fit(X).means_ for t in range(1, stop + 1)
    ]
    moves = torch.stack(means).diff(dim=0).square().flatten(1).sum(1)
    assert len(moves) > 1 and moves[-1] <= 0.1 < moves[:-1].min()


def test_a_batch_of_candidates_equals_fits_one_by_one():
    X, _ = correlated((4, 3), gap=0.6)
    start, penalties = torch.arange(90) % 3, [0.05, 0.0, 0.4, 0.2]
    together = paper(penalty=penalties, init=start).fit(X).candidates_
    alone = [paper(penalty=penalty, init=start).fit(X).bic(X) for penalty in penalties]
    assert [row["value"] for row in together] == pytest.approx(alone)


def test_bic_chooses_among_starts_penalties_and_cluster_counts():
    X, y = blobs(120, k=3)
    model = paper(range(1, 4), n_init=2, penalty=[0.5, 1.0]).fit(X)
    assert len(model.candidates_) == 12 and model.n_clusters_ == 3
    assert clustering_error(y, model.labels_) == 0


def test_schedule_follows_its_recursion_to_its_limit():
    schedule, unit = PenaltySchedule(100, 400, 2, 0.25, 1), 2 * math.sqrt(math.log(400) / 100)
    assert schedule(0) == pytest.approx(0.25 + unit)
    assert schedule(1) == pytest.approx(0.25 * schedule(0) + 1.25 * unit)
    assert schedule(60) == pytest.approx(unit / 0.75**2)
    with pytest.raises(ValueError, match="kappa"):
        PenaltySchedule(100, 400, kappa=0.5)
