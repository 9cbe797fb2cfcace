"""netCDF of every version: its marks for missing values, and its coordinates."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from test_cli import clusters, run

import torchdeem
from torchdeem._cli import fit
from torchdeem._readers import ReadOptions, read
from torchdeem._readers.axes import Axis
from torchdeem._readers.header import Header

VERSIONS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]
Y = np.arange(30) % 2
X = np.random.default_rng(0).normal(size=(30, 4, 4))
X[Y == 1, 0, 1:] += 9
LAT, LON = 0.1 * np.arange(4) + 50.05, 2.5 * np.arange(4)


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))


def save(path, x, axes, version="NETCDF4", **attributes):
    """`axes` holds the coordinates of each dimension by its name, or None."""
    with netCDF4.Dataset(path, "w", format=version) as file:
        for (name, values), size in zip(axes.items(), x.shape, strict=True):
            file.createDimension(name, size)
            if values is not None:
                file.createVariable(name, values.dtype, name)[:] = values
                file[name].units = "°"
        fill = attributes.pop("_FillValue", None)
        file.createVariable("v", x.dtype, [*axes], fill_value=fill)[:] = x
        file["v"].setncatts(attributes)
    return Path(path)


NAN = np.nan
MARKED = [
    ("i1", [1, -56, -1], {"_Unsigned": "true"}, [1, 200, 255]),
    ("i2", [1, -2, -1], {"_Unsigned": "True", "_FillValue": -1}, [1, 65534, NAN]),
    ("i1", [1, -56, -2], {"_Unsigned": "true", "valid_range": np.int8([2, -6])}, [NAN, 200, NAN]),
    ("i1", [1, -56, 0], {"_Unsigned": "true", "scale_factor": 0.5}, [0.5, 100, 0]),
    ("f4", [-999, 0.1, 51], {"valid_range": np.float32([-50, 0.1])}, [NAN, 0.1, NAN]),
    ("i2", [-1, 0, 7], {"valid_min": np.int16(0)}, [NAN, 0, 7]),
    ("i2", [-1, 6, 7], {"valid_max": np.int16(6), "add_offset": 10.0}, [9, 16, NAN]),
    ("i2", [-9, 0, 900], {"valid_range": [100.0, 350], "add_offset": 200.0}, [191, 200, NAN]),
    ("i2", [-32767, 0, 1], {}, [NAN, 0, 1]),
    ("i4", [-2147483647, 2**24 + 1, 1], {}, [NAN, 2**24 + 1, 1]),
    ("f4", [netCDF4.default_fillvals["f4"], 0, 1], {}, [NAN, 0, 1]),
    ("f8", [netCDF4.default_fillvals["f8"], 0, 1], {"missing_value": 1.0}, [NAN, 0, NAN]),
    ("i2", [-32767, 0, 1], {"_FillValue": 1}, [-32767, 0, NAN]),
]


@pytest.mark.parametrize("version", VERSIONS)
def test_marks(version):
    for dtype, stored, attributes, expected in MARKED:
        x = np.array([stored] * 2, dtype)
        path = save(f"{id(stored)}.nc", x, {"t": None, "x": None}, version, **attributes)
        found = read(path, ReadOptions()).x[1:]
        np.testing.assert_array_equal(found, np.array([expected], found.dtype), str(attributes))


def test_the_highest_byte_is_a_value_with_a_note():
    samples = read(save("x.nc", np.uint8([[255, 0]] * 2), {"t": None, "x": None}), ReadOptions())
    assert samples.x[:].tolist() == [[255, 0]] * 2 and "Took 255" in samples.notes[0]


def test_a_model_of_the_last_release_gets_values_as_it_was_fitted():
    stored = (10 * X + 110).astype("u1").view("i1")
    save("x.nc", stored, dict.fromkeys("tyx"), _Unsigned="true")
    for undecoded, kept in ((True, {"columns": None, "affine": None, "mask": None}), (False, {})):
        model = torchdeem.DEEM(2, random_state=0).fit(stored if undecoded else stored.view("u1"))
        model._input_format = kept
        model.save("model.pt")
        assert run("predict model.pt x.nc --out p.csv") == 0
        assert clusters("p.csv") == model.labels_.tolist()


@pytest.mark.parametrize("version", VERSIONS[:2])
def test_new_files_are_laid_out_by_their_coordinates(version, capsys):
    save("x.nc", X, {"time": None, "lat": LAT, "lon": LON}, version)
    assert run("fit x.nc -k 2 --out o") == 0
    labels = clusters("o/labels.csv")
    save("a.nc", X[:, ::-1], {"time": None, "lat": LAT[::-1].astype("f4"), "lon": LON}, version)
    save("b.nc", X.T, {"lon": LON, "lat": LAT, "day": None}, version)
    save("c.nc", np.roll(X, 2, 2), {"time": None, "lat": LAT, "lon": np.roll(LON, 2)}, version)
    for name in "abc":
        assert run(f"predict o {name}.nc --out p.csv") == 0
        assert clusters("p.csv") == labels
    save("one.nc", X[1].T, {"lon": LON, "lat": LAT}, version)
    assert run("predict o one.nc --out p.csv") == 0 and clusters("p.csv") == labels[1:2]
    save("moved.nc", X, {"time": None, "lat": LAT + 5, "lon": LON}, version)
    assert run("predict o moved.nc") == 0
    assert "along lat differ from those of the model" in capsys.readouterr().err

    with netCDF4.Dataset("o/means.nc") as file:
        assert file["values"].dimensions == ("map", "lat", "lon") and file["lat"].units == "°"
        np.testing.assert_array_equal(file["lat"][:], LAT)
        np.testing.assert_allclose(file["values"][labels[1]], X[1::2].mean(0), atol=1e-4)


def test_a_fit_to_an_xarray_lays_out_files_too():
    xarray = pytest.importorskip("xarray")
    x = xarray.DataArray(X, {"lat": LAT, "lon": LON}, ("time", "lat", "lon"))
    model = torchdeem.DEEM(2, random_state=0).fit(x)
    model.save("model.pt")
    save("x.nc", X[:, ::-1], {"time": None, "lat": LAT[::-1], "lon": LON})
    assert run("predict model.pt x.nc --out p.csv") == 0
    assert clusters("p.csv") == model.labels_.tolist()


def test_coordinates_of_text_in_the_classic_format():
    path = save("x.nc", X[:, :2, 0], {"time": None, "band": None}, VERSIONS[1])
    with netCDF4.Dataset(path, "a") as file:
        names = file.createVariable("band", "S1", ("band", file.createDimension("n", 5).name))
        names[:] = np.array(["red", "green"], "S5").view("S1").reshape(2, 5)
    found = read(path, ReadOptions(model_header=Header((Axis("band", ["green", "red"]),)))).x[:]
    np.testing.assert_array_equal(found, X[:, [1, 0], 0])


def test_masks_and_the_files_of_a_folder_follow_the_coordinates():
    Path("days").mkdir()
    save("days/0.nc", X[:1], {"time": None, "lat": LAT, "lon": LON})
    save("days/1.nc", X[1:2, ::-1], {"time": None, "lat": LAT[::-1], "lon": LON})
    mask = save("mask.nc", np.tri(4)[::-1].T, {"lon": LON, "lat": LAT[::-1]})
    samples = read(Path("days"), ReadOptions(mask=mask))
    np.testing.assert_array_equal(samples.x, X[:2])
    np.testing.assert_array_equal(samples.mask, np.tri(4))


@pytest.mark.parametrize("version", VERSIONS[:2])
def test_bounds_are_no_rival(version):
    path = save("x.nc", X, {"time": None, "lat": LAT, "lon": LON}, version)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("lat_bnds", "f4", ("lat", file.createDimension("ends", 2).name))
        file["lat"].bounds = "lat_bnds"
    np.testing.assert_array_equal(read(path, ReadOptions()).x[:], X)
