"""`metrics.stability`."""

from itertools import permutations, product

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score, jaccard_score
from torch.utils.data import DataLoader, WeightedRandomSampler

from torchdeem import DEEM, FitWarning, NotFittedError, TensorGMM
from torchdeem.metrics import stability

Y = np.arange(60) % 3
NOISE = np.random.default_rng(0).normal(size=(60, 4, 5))
X = NOISE.copy()
X[Y == 1, 0, :2] += 9
X[Y == 2, 3, 3:] += 9


def test_clear_clusters_are_stable_and_the_model_is_left_alone(make):
    model = make(3).fit(X)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    state = torch.get_rng_state()
    found = stability(model, X, n_resamples=3, random_state=0)
    assert found.overall > 0.9 and found.per_cluster.min() > 0.9 and found.per_sample.mean() > 0.9
    shapes = found.per_cluster.shape, found.per_sample.shape, found.per_entry.shape
    assert shapes == ((3,), (60,), (4, 5)) and found.per_entry[0, :2].max() == 1
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert torch.equal(state, torch.get_rng_state())


def test_noise_is_unstable_even_for_a_model_that_starts_warm():
    with pytest.warns(FitWarning):
        model = DEEM(3, warm_start=True, random_state=0).fit(NOISE)
    found, again = (stability(model, NOISE, n_resamples=4, random_state=1) for _ in range(2))
    assert found.overall < 0.5 and found.per_sample.min() < 1
    assert found.overall == again.overall


def test_one_full_cluster_beside_empty_ones_is_not_stable():
    with pytest.warns(FitWarning):
        model = DEEM(3, method="paper", penalty=1e6, random_state=0).fit(X)
    assert stability(model, X, n_resamples=2).overall == 0
    assert stability(DEEM(1).fit(X), X, n_resamples=2).overall == 1


def test_the_measures_are_those_of_the_refits():
    refits = []

    class Recorded(TensorGMM):
        def fit(self, X, **arguments):
            refits.append((super().fit(X, **arguments).predict(X), arguments.get("sample_weight")))
            return self

    weight = np.r_[np.zeros(10), np.full(50, 2.0)]
    model = Recorded([3], random_state=0).fit(NOISE, sample_weight=weight)
    found = stability(model, NOISE, n_resamples=3, random_state=0, sample_weight=weight)
    (labels, _), *others = refits
    assert found.overall == pytest.approx(
        np.mean([adjusted_rand_score(labels, y) for y, _ in others])
    )

    def best_namings(y):
        """Several may agree with the labels equally often."""
        namings = [np.array(order)[y] for order in permutations(range(3))]
        most = max(sum(each == labels) for each in namings)
        return [each for each in namings if sum(each == labels) == most]

    choices = product(*(best_namings(y) for y, _ in others))
    (renamed,) = (c for c in choices if np.allclose(found.per_sample, np.mean(c == labels, 0)))
    jaccard = [jaccard_score(labels, y, average=None) for y in renamed]
    np.testing.assert_allclose(found.per_cluster, np.mean(jaccard, 0))
    assert [(w.sum(), w[:10].sum()) for _, w in others] == [(80, 0)] * 3


def test_a_subsample_has_whole_subjects_and_enough_controls():
    weights = []

    class Recorded(DEEM):
        def fit(self, X, **arguments):
            weights.append(arguments.get("sample_weight"))
            return super().fit(X, **arguments)

    people = np.arange(60) % 30
    controls = people < 11
    model = Recorded(1, random_state=0).fit(X, reference=controls)
    stability(model, X, n_resamples=3, subjects=people, reference=controls, random_state=0)
    for weight in weights[1:]:
        np.testing.assert_array_equal(weight[:30], weight[30:])
        assert (weight[controls].sum(), weight[~controls].sum()) == (2 * 10, 2 * 15)


def test_a_loader_gives_tensors_and_shows_progress(capsys):
    loader = DataLoader(torch.tensor(X), batch_size=16, shuffle=True)
    model = DEEM(range(2, 5), random_state=0).fit(loader).set_params(verbose=True)
    found = stability(model, loader, n_resamples=2, random_state=0)
    assert torch.equal(found.per_cluster, torch.ones(3))
    shown = capsys.readouterr().err
    assert "Stability" in shown and "2/2" in shown and "Fitting" not in shown


def test_bad_arguments():
    with pytest.raises(NotFittedError):
        stability(DEEM(3), X)
    model = DEEM(3, random_state=0).fit(X)
    with pytest.raises(ValueError, match="n_resamples"):
        stability(model, X, n_resamples=0)
    with pytest.raises(ValueError, match="for 60 samples"):
        stability(model, X, sample_weight=np.ones(5))
    drawn = DataLoader(X, 16, sampler=WeightedRandomSampler(np.ones(60), 60))
    with pytest.raises(ValueError, match=r"for each refit.*Pass its Dataset"):
        stability(model, drawn)
