"""Headers agree across the files of a folder, and between a fit and its predictions."""

from pathlib import Path

import anndata
import mne
import netCDF4
import nibabel
import numpy as np
import pytest
from nibabel import cifti2, gifti
from test_cli import X, Y, clusters, run, save_table

from torchdeem._cli import fit
from torchdeem._readers import ReadOptions, read
from torchdeem._readers.units import differ
from torchdeem.metrics import clustering_error

PAIRS = X[:4].reshape(2, 2, 3, 4).astype("f4")  # (files, conditions, channels, times)
QUICK = "-k 3 --method paper --penalty 0.3 --out o"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))
    Path("a").mkdir()


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def save_evoked(path, x, names, kinds=("average",) * 2):
    info = mne.create_info([*"abc"], 100, "eeg")
    held = [
        mne.EvokedArray(values, info, comment=name, kind=kind, verbose="error")
        for values, name, kind in zip(x, names, kinds, strict=True)
    ]
    mne.write_evokeds(f"{path}-ave.fif", held, verbose="error")


def save_cifti(path, x, names):
    cortex = cifti2.BrainModelAxis.from_mask(np.ones(12, bool), "cortex_left")
    image = cifti2.Cifti2Image(x.reshape(2, 12), (cifti2.ScalarAxis(names), cortex))
    image.to_filename(f"{path}.dscalar.nii")


def save_gifti(path, x, names):
    pairs = zip(x.reshape(2, 12), names, strict=True)
    arrays = [gifti.GiftiDataArray(row, meta=gifti.GiftiMetaData(Name=n)) for row, n in pairs]
    nibabel.GiftiImage(darrays=arrays).to_filename(f"{path}.func.gii")


@pytest.mark.parametrize("save", [save_evoked, save_cifti, save_gifti])
def test_conditions_and_maps_are_matched_by_name(save):
    save("a/0", PAIRS[0], ["left", "right"])
    save("a/1", PAIRS[1, ::-1], ["right", "left"])
    np.testing.assert_allclose(load().x.reshape(PAIRS.shape), PAIRS, rtol=1e-6)
    np.testing.assert_allclose(load(version=3).x[1].reshape(2, 3, 4), PAIRS[1, ::-1], rtol=1e-6)
    save("a/2", PAIRS[0], ["left", "up"])
    assert "they lack right" in load().notes[-1]


def test_a_standard_error_is_no_condition():
    save_evoked("x", PAIRS[0], ["left", "left"], ["average", "standard_error"])
    samples = load("x-ave.fif")
    np.testing.assert_allclose(samples.x, PAIRS[0, :1], rtol=1e-6)
    assert samples.notes == ["Left out 1 standard error."]


def save_netcdf(path, x, units, version="NETCDF4", name="tas"):
    with netCDF4.Dataset(path, "w", format=version) as file:
        sizes = zip(["time", "lat", "lon"][-x.ndim :], x.shape, strict=True)
        names = [file.createDimension(*pair).name for pair in sizes]
        variable = file.createVariable(name, "f8", names)
        variable[:], variable.units = x, units


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_other_units_and_other_variables_are_named(version):
    for index, units in enumerate(["", "degC", "degrees_Celsius"]):
        save_netcdf(f"a/{index}.nc", X[index], units, version)
    assert not load().notes
    save_netcdf("a/3.nc", X[3], "K", version)
    save_netcdf("a/4.nc", X[4], "degC", version, "tos")
    first, second = load().notes
    assert first.startswith("In 3.nc: The units differ from those of 1.nc: they are K, not degC")
    assert "they are tos, not tas" in second


@pytest.mark.parametrize(
    ("one", "other", "unlike"),
    [
        ("m/s", "m s-1", False),
        ("kg m**-2 s**-1", "kg/m^2/s", False),
        ("mbar", "hPa", False),
        ("Pa", "hPa", True),
        ("mm/day", "mm/s", True),
        ("m", "m2", True),
        ("1", "%", True),
    ],
)
def test_spellings_of_units(one, other, unlike):
    assert differ(one, other) == unlike


def test_a_model_knows_its_units(capsys):
    save_netcdf("x.nc", X, "degC")
    save_netcdf("y.nc", X + 273.15, "K")
    assert run(f"fit x.nc {QUICK}") == run("predict o y.nc") == 0
    assert "units differ from those of the model" in capsys.readouterr().err


def test_predict_reads_the_array_of_the_fit(capsys):
    flat = X.reshape(60, -1)
    anndata.AnnData(flat[::-1].copy(), layers={"scaled": flat}).write_h5ad("x.h5ad")
    assert run(f"fit x.h5ad --key layers/scaled {QUICK}") == 0
    assert run("predict o x.h5ad --out p.csv") == run("predict o x.h5ad --key X --out x.csv") == 0
    assert clustering_error(Y, clusters("p.csv")) == 0
    assert clusters("p.csv") == clusters("o/labels.csv") == clusters("x.csv")[::-1]
    np.savez("y.npz", other=flat)
    assert run("predict o y.npz") == 0
    assert "The fit read 'layers/scaled', which is not here" in capsys.readouterr().err


def test_predict_keeps_the_sample_axis_and_the_dropped_columns():
    cube = np.random.default_rng(0).normal(size=(12, 12, 12))
    cube[:, :4] += 9 * (np.arange(12) % 3)
    np.save("cube.npy", cube)
    save_table("x.csv", [f"s{index}" for index in range(60)], X)
    Path("x.csv").write_text(Path("x.csv").read_text().split("\n", 1)[1])
    for data, flags in (("cube.npy", "--sample-axis -1"), ("x.csv", "--drop 4")):
        assert run(f"fit {data} {flags} {QUICK}") == run(f"predict o {data} --out p.csv") == 0
        assert clusters("p.csv") == clusters("o/labels.csv")
