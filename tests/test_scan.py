"""A small region that differs, under far larger variation."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import flat
from scipy.ndimage import binary_dilation, gaussian_filter
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_sample_image

from torchdeem import DEEM, TensorGMM
from torchdeem._steps.cuts import first_cuts
from torchdeem.metrics import clustering_error

SIDE = 24


@pytest.fixture(scope="module")
def photograph():
    return gaussian_filter(load_sample_image("flower.jpg").mean(2), 1)[::2, ::2].astype("f4")


def crops(photograph, n, seed):
    corners = np.random.default_rng(seed).integers(0, np.subtract(photograph.shape, SIDE), (n, 2))
    return np.stack([photograph[i : i + SIDE, j : j + SIDE] for i, j in corners])


def blob(at, widths=(1.5, 1.5)):
    rows, columns = ((np.arange(SIDE) - a) / width for a, width in zip(at, widths, strict=True))
    shape = np.exp(-(rows[:, None] ** 2 + columns**2) / 2).astype("f4")
    return shape * (shape > 0.05)


def planted(photograph, n, blobs, seed=0):
    X, y = crops(photograph, n, seed), np.arange(n) % (len(blobs) + 1)
    return X + X.std() * 2 * np.stack([0 * blobs[0], *blobs])[y], y


def fit(X, k=2, **arguments):
    return DEEM(k, random_state=0, **arguments).fit(X)


@pytest.mark.parametrize("shape", [-blob((7, 15)), blob((20, 3)), blob((12, 9), (1, 3))])
def test_finds_the_region_and_its_rule_holds_on_new_samples(photograph, shape):
    X, y = planted(photograph, 240, [shape])
    model = fit(X[:160])
    assert clustering_error(y[160:], model.predict(X[160:])) < 0.08
    assert clustering_error(y, KMeans(2, n_init=1, random_state=0).fit_predict(flat(X))) > 0.4
    squares = (model.coef_[1] - model.coef_[0]).square().numpy()
    assert squares[binary_dilation(shape != 0, iterations=2)].sum() > 0.8 * squares.sum()
    assert "found in a local region" in model.summary()


@pytest.mark.parametrize("places", [[(6, 6)], [(5, 17), (17, 8)]])
def test_counts_the_clusters(photograph, places):
    X, y = planted(photograph, 180, [-blob(at) for at in places])
    model = fit(X, range(1, 5))
    assert model.n_clusters_ == len(places) + 1 and clustering_error(y, model.labels_) < 0.05


def test_the_rule_covers_both_places_of_one_difference(photograph):
    model = fit(planted(photograph, 240, [-blob((5, 5)) - blob((18, 17))])[0])
    assert "local region" in model.summary()
    assert model.support_[5, 5] and model.support_[18, 17] and not model.support_[4, 20]


def test_claims_no_region_where_there_is_none(photograph):
    for X in (crops(photograph, 200, 1), load_digits(n_class=2).images):
        assert "local" not in fit(X).summary()


def test_names_a_second_partition_and_gives_either(photograph):
    X, lesion = planted(photograph, 200, [-blob((8, 8))])
    kind = np.arange(200) // 2 % 2
    X = X + 4 * X.std() * kind[:, None, None] * np.sin(np.arange(SIDE, dtype="f4") / 3)
    assert 'another partition stands out too, which init="graph" gives' in fit(X).summary()
    assert clustering_error(lesion, fit(X, init="scan").labels_) < 0.05
    assert clustering_error(kind, fit(X, init="graph").labels_) < 0.05


def test_the_rule_survives_the_passes_over_all_rows(photograph):
    X, y = planted(photograph, 6500, [-blob((10, 14))])
    assert clustering_error(y, fit(X, max_iter=5).labels_) < 0.05


@pytest.mark.parametrize("blank", [0, 1])
def test_thirty_scans_with_nothing_around_the_head(blank):
    inside = blob((11.5, 11.5), (4, 4)) > 0
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=(30, SIDE, SIDE))
        y = np.arange(30) % 2
        X = 100 + 20 * gaussian_filter(noise, (0, 1, 1)) - 40 * blob((9, 13)) * y[:, None, None]
        X = X * inside
        X[:blank] = 0
        assert clustering_error(y[blank:], fit(X).labels_[blank:]) < 0.07


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_other_methods_take_the_start_and_a_refusal_says_why(photograph):
    X, y = planted(photograph, 120, [-2 * blob((8, 8))])
    model = TensorGMM(2, init="scan", max_iter=1, tol=0, random_state=0).fit(X)
    assert clustering_error(y, model.labels_) < 0.1
    with pytest.raises(ValueError, match="init='scan' has no start for 2 clusters in 8"):
        fit(torch.from_numpy(X[:8]), init="scan")


def test_a_stream_keeps_the_region_and_follows_a_drift(photograph):
    X, y = planted(photograph, 1800, [-blob((7, 15))])
    model = DEEM(2, random_state=0).fit(X[:300])
    support, drift = model.support_.clone(), X.std() * blob((7, 15))
    for step in range(1, 31):
        model.partial_fit(X[250 + 50 * step : 300 + 50 * step] + min(1, step / 15) * drift)
    assert torch.equal(model.support_, support)
    assert clustering_error(y[:300], model.predict(X[:300] + drift)) < 0.1


def test_stays_on_the_device(photograph):
    X, y = planted(photograph, 90, [-2 * blob((8, 8)), 2 * blob((17, 15))])
    with fake_gpu(counting=False):
        model = fit(torch.from_numpy(X).to(GPU), 3)
        assert model.coef_.device == GPU and "local region" in model.summary()
        assert clustering_error(y, model.labels_.cpu()) < 0.05


def test_finds_a_region_that_goes_with_a_site(photograph):
    X, y = planted(photograph, 240, [blob((7, 15))], seed=2)
    site = np.random.default_rng(0).random(240) < 0.25 + 0.5 * y
    model = DEEM(random_state=0).fit(X + np.multiply.outer(site, X[0]), covariates=site)
    assert clustering_error(y, model.labels_) < clustering_error(y, fit(X).labels_) + 0.03 < 0.1


def test_first_cuts_see_through_a_confounded_site():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    site = (rng.random(400) < 0.3 + 0.4 * y) - 0.5
    site = (site - site.mean()) / np.linalg.norm(site - site.mean())
    scores = 4 * y + rng.normal(size=(20, 400))
    residuals = scores - np.outer(scores @ site, site)
    cuts = first_cuts(torch.tensor(residuals), torch.tensor(site)[None]).numpy()
    optimal, blurred = ((scores > 2) != y).mean(), ((residuals > 0) != y).mean()
    assert (cuts != y).mean() < optimal + 0.01 < blurred - 0.01
