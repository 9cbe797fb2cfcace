"""Zarr stores: plain ones, and those of xarray, OME and AnnData."""

import json
import shutil
from pathlib import Path

import anndata
import numpy as np
import pytest
import zarr

from torchdeem._readers import ReadOptions, read, read_image

X = np.random.default_rng(0).normal(size=(6, 2, 4, 5)).astype("f4")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path="x.zarr", **options):
    return read(Path(path), ReadOptions(**options))


def test_an_array_a_group_an_archive_and_a_folder_of_stores():
    zarr.save_array("store", X)
    np.testing.assert_array_equal(load("store").x[2:4], X[2:4])
    np.testing.assert_array_equal(load("store", sample_axis=1).x[1:], X[None, :, 1])
    zarr.save_group("x.zarr", scans=X, age=np.arange(6))
    shutil.make_archive("x.zarr", "zip", "x.zarr")
    for path in ("x.zarr", "x.zarr.zip"):
        np.testing.assert_array_equal(load(path).x[:], X)
    zarr.save_group("two.zarr", a=X, b=-X)
    with pytest.raises(ValueError, match="Choose one with --key: a"):
        load("two.zarr")
    np.testing.assert_array_equal(load("two.zarr", key="b").x[:], -X)
    for index, sample in enumerate(X):
        zarr.save_array(f"a/{index}.zarr", sample)
    samples = load("a")
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids[0] == "0.zarr" and not samples.notes


def test_an_old_model_still_gets_the_files_beside_newer_kinds():
    for index, sample in enumerate(X):
        zarr.save_array(f"a/{index}.zarr", sample)
    np.save("a/0.npy", X[0])
    assert load("a", version=3, model_shape=X.shape[1:]).ids == ["0.npy"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("stored", ["i2", "f4"])
def test_what_xarray_wrote(version, stored):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("zarr", minversion="3")  # Earlier releases write only one of the two.
    x = X[:2].round(1)
    x[:, 0, 0, 0] = np.nan
    encoding = {"tas": {"dtype": stored, "scale_factor": 0.1, "_FillValue": -999}}
    for index, units in enumerate(["K", "degC"]):
        labels = {"band": ["red", "nir"], "lat": [1.0, 2, 3, 4]}
        array = xarray.DataArray(x[index], labels, ("band", "lat", "lon"), "tas", {"units": units})
        array = array[::-1, ::-1].transpose("lon", "lat", "band") if index else array
        array.to_dataset().to_zarr(f"a/{index}.zarr", encoding=encoding, zarr_format=version)
    samples = load("a")
    np.testing.assert_allclose(samples.x, x, atol=1e-5)
    assert "they are degC, not K" in samples.notes[0]


@pytest.mark.parametrize("inside", ["", "0"])
def test_ome_zarr_gives_its_full_resolution_and_its_channels(inside):
    for index, order in enumerate([[0, 1], [1, 0]]):
        x = X[index, order][None, :, None]
        zarr.save_group(f"a/{index}.ome.zarr", path=inside or None, s0=x, s1=x[..., ::2, ::2])
        axes = [{"name": name} for name in "tcz"] + [
            {"name": n, "unit": "micrometer"} for n in "yx"
        ]
        scale = [{"type": "scale", "scale": [1, 1, 1, 0.5, 0.5 + index]}]
        levels = [{"path": "s0", "coordinateTransformations": scale}, {"path": "s1"}]
        channels = [{"label": ["DAPI", "GFP"][c]} for c in order]
        ome = {"multiscales": [{"axes": axes, "datasets": levels}], "omero": {"channels": channels}}
        group = zarr.open_group(f"a/{index}.ome.zarr", path=inside or None)
        group.attrs.update({"ome": ome} if index else ome)
    samples = load("a")
    np.testing.assert_array_equal(samples.x, X[:2])
    assert "along x it is 1.5 µm, not 0.5 µm" in samples.notes[1]
    found = read_image(Path("a/0.ome.zarr"), ReadOptions())
    np.testing.assert_array_equal(found.x[1:3], np.moveaxis(X[0], 0, -1)[1:3])


@pytest.mark.filterwarnings("ignore")
def test_anndata_keeps_its_names():
    if hasattr(anndata.settings, "allow_write_nullable_strings"):
        anndata.settings.allow_write_nullable_strings = True
    data = anndata.AnnData(X[:, 0, 0], layers={"other": X[:, 1, 0]})
    data.obs_names = [*"abcdef"]
    data.write_zarr("x.zarr")
    samples = load(key="layers/other")
    np.testing.assert_array_equal(samples.x, X[:, 1, 0])
    assert samples.ids == [*"abcdef"]


@pytest.mark.parametrize("role", ["filters", "compressor"])
def test_pickles_are_refused(role):
    fields = {"zarr_format": 2, "shape": [3, 2], "chunks": [3, 2], "dtype": "<f4", "order": "C"}
    fields |= {"fill_value": 0, "filters": None, "compressor": None}
    fields[role] = [{"id": "pickle"}] if role == "filters" else {"id": "pickle"}
    Path("x.zarr").mkdir()
    Path("x.zarr/.zarray").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="pickle"):
        load()
