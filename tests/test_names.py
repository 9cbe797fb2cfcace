"""Entries go by their names and rows by their ids, in whatever holds them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracle import blobs

import torchdeem
from torchdeem import DEEM, metrics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y = (part.numpy() for part in blobs(60, (4, 4)))
FLAT, IDS = X.reshape(60, -1), [f"s{i}" for i in range(60)]
FRAME = pd.DataFrame(FLAT, IDS, list("abcdefghijklmnop"))
TURNED = FRAME.iloc[:, ::-1]


class Loader:
    def __init__(self, *batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


def fit(data, **arguments):
    return DEEM(random_state=0).fit(data, **arguments)


def assert_alike(model, data, plain):
    np.testing.assert_allclose(model.score_samples(data), model.score_samples(plain), rtol=1e-5)


@pytest.mark.parametrize(
    "holder",
    [
        lambda frame: Loader(frame[:25], frame[25:]),
        lambda frame: Loader((frame[:25], Y[:25]), (frame[25:], Y[25:])),
        lambda frame: [row for _, row in frame.iterrows()],
    ],
)
def test_columns_go_by_name_in_loaders_and_lists(holder):
    model = fit(holder(FRAME))
    assert model.feature_names_in_.tolist() == list(FRAME)
    assert_alike(model, TURNED, FLAT)
    assert_alike(model, holder(TURNED), FLAT)
    np.testing.assert_allclose(model.partial_fit(holder(TURNED)).center_, FLAT.mean(0), atol=1e-5)
    model.set_params(warm_start=True).fit(holder(TURNED))
    np.testing.assert_allclose(model.center_, FLAT.mean(0), atol=1e-5)


def test_samples_that_are_frames_go_by_their_columns():
    frames = [pd.DataFrame(x, columns=list("wxyz")) for x in X]
    assert_alike(fit(frames), [frame.iloc[:, ::-1] for frame in frames], X)


def test_xarray_goes_by_dimensions_and_coordinates(tmp_path):
    xarray = pytest.importorskip("xarray")
    grid = {"lat": np.arange(4) / 10, "lon": list("wxyz")}
    maps = xarray.DataArray(X, grid, ("time", "lat", "lon"), "v")
    mask = maps[0] > -1
    fit(maps, mask=mask.T).save(tmp_path / "model.pt")
    model = torchdeem.load(tmp_path / "model.pt")
    assert np.array_equal(model.mask_, mask)
    turned = maps.transpose("time", "lon", "lat").isel(lat=slice(None, None, -1))
    narrow = turned.assign_coords(lat=turned.lat.astype("f4"))
    for data in (turned, narrow, maps.T, turned.to_dataset(), list(turned), Loader(turned)):
        assert_alike(model, data, X)
    with pytest.warns(UserWarning, match=r"not the fitted \['lat', 'lon'\]"):
        assert_alike(model, maps.rename(lat="y"), X)
    with pytest.warns(UserWarning, match="'lat' of X lacks fitted labels"):
        assert_alike(model, maps.assign_coords(lat=maps.lat + 5), X)


def test_epochs_go_by_their_channels():
    mne = pytest.importorskip("mne")
    with mne.use_log_level("ERROR"):
        epochs = mne.EpochsArray(X.astype(float), mne.create_info(list("wxyz"), 100.0, "eeg"))
    assert_alike(fit(epochs), epochs.copy().reorder_channels(list("zwyx")), X.astype(float))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
def test_anndata_goes_by_its_variables(kind):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(kind(FLAT), var=pd.DataFrame(index=FRAME.columns))
    model = fit(cells)
    assert metrics.clustering_error(Y, model.labels_) == 0
    assert_alike(model, cells[:, ::-1], FLAT)


def test_per_sample_arguments_go_by_the_index():
    known = np.where(np.arange(60) < 10, Y, -1)
    table = pd.DataFrame({"age": np.arange(60.0), "weight": 1 + Y, "known": known}, IDS)

    def results(data, rows):
        age = {"covariates": rows[["age"]]}
        model = fit(data, sample_weight=rows.weight, known_labels=rows.known, **age)
        score = model.score(data, sample_weight=rows.weight, covariates={"age": rows.age})
        stable = metrics.stability(model, data, n_resamples=1, random_state=0, **age).per_sample
        return np.r_[score, stable, model.partial_fit(data, **age).means_.flatten()]

    data = FRAME.add(table.age, axis=0)
    np.testing.assert_allclose(results(data, table.sort_index()), results(data, table))


def test_an_index_that_may_only_count_rows_reorders_nothing():
    order, age = np.random.default_rng(0).permutation(60), np.arange(60.0)
    shuffled, expected = pd.DataFrame(FLAT, order), fit(FLAT, covariates=age).covariate_effects_
    with pytest.warns(UserWarning, match="another index than X"):
        model = fit(shuffled, covariates=pd.Series(age))
    np.testing.assert_allclose(model.covariate_effects_, expected, atol=1e-6)
    fit(FRAME, covariates=pd.Series(age))
    with pytest.warns(UserWarning, match="another index than X"):
        fit(FRAME, covariates=pd.Series(age, [*IDS[1:], "other"]))
    with pytest.warns(UserWarning, match="one index in different orders"):
        fit(FLAT, covariates={"a": pd.Series(age), "b": pd.Series(age**2, order)})
