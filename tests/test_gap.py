"""The gap search: a difference that hides under far larger variation."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import flat
from scipy.ndimage import binary_dilation, gaussian_filter, zoom
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_sample_image

from torchdeem import DEEM, FitWarning, TensorGMM
from torchdeem._search.gap.cuts import best_cuts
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
    assert "found at a gap" in model.summary()


@pytest.mark.parametrize("places", [[(6, 6)], [(5, 17), (17, 8)]])
def test_counts_the_clusters(photograph, places):
    mixed = np.random.default_rng(0).normal(size=(180, 300)) / 300**0.5  # Dark crops would count.
    X, y = np.tensordot(mixed, crops(photograph, 300, 0), 1), np.arange(180) % (len(places) + 1)
    X -= X.std() * np.stack([np.zeros((SIDE, SIDE)), *map(blob, places)])[y]
    model = fit(X, range(1, 5))
    assert model.n_clusters_ == len(places) + 1 and clustering_error(y, model.labels_) < 0.05


def test_the_rule_covers_both_places_of_one_difference(photograph):
    model = fit(planted(photograph, 240, [-blob((5, 5)) - blob((18, 17))])[0])
    assert "at a gap" in model.summary()
    assert model.support_[5, 5] and model.support_[18, 17] and not model.support_[4, 20]


@pytest.mark.filterwarnings("ignore:The data looks like a single cluster")
def test_claims_no_gap_where_the_graph_knows_better():
    assert "gap" not in fit(load_digits(n_class=2).images).summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")
def test_claims_no_hidden_grouping_where_nothing_is_planted(photograph, seed):
    X = crops(photograph, 200, seed)  # There is a true gap between dark and bright crops.
    assert clustering_error(fit(X, init="graph").labels_, fit(X).labels_) < 0.15


@pytest.mark.parametrize("classes", [(3, 8), (5, 9), (1, 3, 7)])
def test_a_gap_between_ink_and_paper_does_not_displace_the_graph(classes):
    digits = load_digits()
    chosen = np.isin(digits.target, classes)
    X = (zoom(digits.images[chosen], (1, 3, 3), order=1) > 8).astype("f4")
    assert clustering_error(digits.target[chosen], fit(X, len(classes)).labels_) < 0.1


def test_a_lone_binary_entry_is_no_gap_but_a_binary_patch_is():
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    X = rng.normal(size=(200, 40)).astype("f4")
    X[:, 3] = y
    with pytest.warns(FitWarning, match="single cluster"):
        fit(X, init="scan")
    X[:, 4:12] = y[:, None]
    assert clustering_error(y, fit(X, init="scan").labels_) == 0


def test_a_long_vector_is_searched_in_its_widest_entries():
    torch.manual_seed(0)
    X, y = torch.randn(120, 150_000), torch.arange(120) % 2
    X += torch.randn(120, 12) @ torch.randn(12, 150_000) / 4
    X[:, 77::15000] += 8 * y[:, None]
    model = fit(X, init="scan")
    assert clustering_error(y, model.predict(X)) == 0
    assert model.support_[77::15000].all() and model.support_.sum() < 1000


def test_names_a_second_partition_and_gives_either(photograph):
    X, lesion = planted(photograph, 200, [-blob((8, 8))])
    kind = np.arange(200) // 2 % 2
    X = X + 4 * X.std() * kind[:, None, None] * np.sin(np.arange(SIDE, dtype="f4") / 3)
    model = fit(X)
    assert "out too, in alternatives_" in model.summary()
    listed = [model.labels_, *(each["labels"] for each in model.alternatives_)]
    for truth in (lesion, kind):
        labels = min(listed, key=lambda each: clustering_error(truth, each))
        assert clustering_error(truth, fit(X, init=labels).labels_) < 0.05
    X = np.concatenate([X, X[:9]])  # Copies are one row to the search.
    other = fit(X).alternatives_[0]
    assert other["labels"].shape == (209,) and (other["labels"][:9] == other["labels"][200:]).all()
    scanned = fit(X[:200], init="scan").labels_
    assert min(clustering_error(truth, scanned) for truth in (lesion, kind)) < 0.05
    assert clustering_error(kind, fit(X[:200], init="graph").labels_) < 0.05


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
        assert model.coef_.device == GPU and "at a gap" in model.summary()
        assert clustering_error(y, model.labels_.cpu()) < 0.05


def test_finds_a_region_that_goes_with_a_site(photograph):
    X, y = planted(photograph, 240, [blob((7, 15))], seed=2)
    site = np.random.default_rng(0).random(240) < 0.25 + 0.5 * y
    model = DEEM(random_state=0).fit(X + np.multiply.outer(site, X[0]), covariates=site)
    assert clustering_error(y, model.labels_) < clustering_error(y, fit(X).labels_) + 0.03 < 0.1


@pytest.mark.parametrize("share", [0.5, 0.06])
@pytest.mark.parametrize("shuffled", [False, True])
def test_finds_a_difference_in_many_places_in_any_order(photograph, share, shuffled):
    rng, X = np.random.default_rng(0), crops(photograph, 300, 3)
    y = np.arange(300) < 300 * share
    X[y] += X.std() * sum(blob(at, (1, 1)) for at in rng.integers(0, SIDE, (6, 2)))
    if shuffled:
        X = X[:, rng.permutation(SIDE)][:, :, rng.permutation(SIDE)]
    # Dark and bright crops are a true grouping too, and may rank above a small group.
    places = []
    for model in (DEEM(2, random_state=seed).fit(X) for seed in range(3)):
        offered = [model.labels_, *(each["labels"] for each in model.alternatives_)]
        errors = [clustering_error(y, labels) for labels in offered]
        assert min(errors) < min(0.05, 0.6 * share)
        places.append(np.argmin(errors))
    assert np.median(places) == 0 or share < 0.5


def test_a_few_strong_entries_are_not_drowned_by_the_filters_of_a_small_sample():
    X, y = np.random.default_rng(0).normal(size=(40, 6, 5, 4)), np.arange(40) % 5 < 2
    X[y, 1, 1:3, 2] -= 9
    X[y, 4, 4, 0] += 7
    for seed in range(4):
        assert clustering_error(y, DEEM(2, init="scan", random_state=seed).fit_predict(X)) == 0


def long_clusters(k, n):
    rng = np.random.default_rng(0)
    y, X = rng.integers(0, k, n), rng.normal(size=(n, 8)) * [12, 1, 1, 1, 1, 1, 1, 1]
    X[:, 1] += 9 * y
    return X @ np.linalg.qr(rng.normal(size=(8, 8)))[0], y


@pytest.mark.parametrize(("k", "n"), [(2, 2500), (3, 500), (4, 1500)])
def test_parallel_long_clusters_in_a_fit_and_a_stream(k, n):
    X, y = long_clusters(k, n)
    assert clustering_error(y, fit(X, k).labels_) < 0.01
    model = DEEM(k, random_state=0)
    for rows in np.split(X, n // 250):
        model.partial_fit(rows)
    assert clustering_error(y, model.predict(X)) < 0.01


def test_the_best_cut_is_that_of_trying_each():
    scores = np.random.default_rng(0).gamma(2, size=(4, 60))
    for row, sides in zip(scores, best_cuts(torch.tensor(scores)).sides, strict=True):
        pairs = [np.split(np.sort(row), [at]) for at in range(4, 57)]
        merits = [
            np.log((b.mean() - a.mean()) / (sorted([a.std(), b.std()]) @ np.array([0.5, 1.5])))
            - 2 / min(len(a), len(b)) ** 0.5
            for a, b in pairs
        ]
        assert np.array_equal(sides, row >= pairs[np.argmax(merits)][1][0])
