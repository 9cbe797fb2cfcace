"""ENVI cubes and libraries, and reading one image of any format."""

import sys
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from torchdeem._readers import ReadOptions, read, read_image

X = np.random.default_rng(0).integers(1, 99, (2, 4, 5, 3)).astype("i2")  # (n, y, x, band)
ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def image(path, **options):
    return read_image(Path(path), ReadOptions(**options))


def save(data, x, interleave="bil", header=None, **more):
    stored = x.transpose(ORDERS[interleave.lower()]).astype(">i2")
    Path(data).write_bytes(bytes(6) + stored.tobytes())
    fields = dict(zip(("lines", "samples", "bands"), x.shape, strict=True))
    fields |= {"header_offset": 6, "data_type": 2, "byte_order": 1, "interleave": interleave}
    lines = [f"{name.replace('_', ' ')} = {value}" for name, value in (fields | more).items()]
    Path(header or Path(data).with_suffix(".hdr")).write_text("\n".join(["ENVI", *lines]))


@pytest.mark.parametrize("interleave", ["bsq", "Bil", "BIP"])
@pytest.mark.parametrize(
    ("data", "header"), [("x.img", "x.hdr"), ("x", "x.hdr"), ("x.DAT", "x.DAT.hdr")]
)
def test_a_cube_is_one_image(interleave, data, header):
    save(data, X[0], interleave, header)
    for path in (data, header):
        np.testing.assert_array_equal(image(path).x, X[0])
        with pytest.raises(ValueError, match="one ENVI image, of 4 x 5 pixels and 3 bands"):
            load(path)
    np.testing.assert_array_equal(load(data, model_shape=(4, 5, 3)).x, X[:1])


def test_scales_bad_bands_and_ignored_values():
    marks = {"data_ignore_value": X[0, 0, 0, 0], "bbl": "{1, 0, 1}"}
    scales = {"data_gain_values": "{2, 3,\n 4}", "data_offset_values": "{0, 0, 8}"}
    save("x.img", X[0], reflectance_scale_factor=4, **marks, **scales)
    expected = np.where(X[0] == X[0, 0, 0, 0], np.nan, X[0])[..., ::2] * [0.5, 1] + [0, 2]
    found = image("x.hdr")
    np.testing.assert_array_equal(found.x[:], expected)
    assert "marks as bad, 1 in all" in found.notes[0]
    np.testing.assert_array_equal(load("x.hdr", sample_axis=2).x[1:], expected[None, ..., 1])


@pytest.mark.parametrize("suffix", [".img", ".raw"])
def test_the_cubes_of_a_folder_are_lined_up_by_wavelength(suffix):
    save(f"a/0{suffix}", X[0], wavelength="{400, 550, 700}", wavelength_units="Nanometers")
    save(f"a/1{suffix}", X[1, ..., ::-1], "bsq", wavelength="{.7, .55, .4}", wavelength_units="um")
    samples = load()
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == [f"0{suffix}", f"1{suffix}"] and len(samples.notes) == 1


def test_the_spectra_of_a_library_are_samples():
    save("x.sli", X[0, ..., :1], file_type="ENVI Spectral Library", spectra_names="{a, b, c, d}")
    samples = load("x.sli")
    np.testing.assert_array_equal(samples.x, X[0, ..., 0])
    assert samples.ids == [*"abcd"]


def test_what_is_lacking_is_named(monkeypatch):
    save("x.img", X[0], lines=9)
    with pytest.raises(ValueError, match=r"x\.img is shorter than its ENVI header says"):
        image("x.hdr")
    Path("x.img").unlink()
    with pytest.raises(ValueError, match=r"x\.img is not beside it"):
        image("x.hdr")
    monkeypatch.setitem(sys.modules, "spectral.io.envi", None)
    with pytest.raises(ImportError, match="pip install spectral"):
        image("x.hdr")


def test_an_image_of_any_format_has_its_channels_last():
    x = X[0].astype("u1")
    np.save("x.npy", x)
    Image.fromarray(x).save("x.png")
    tifffile.imwrite(
        "x.ome.tif", x.transpose(2, 0, 1), photometric="minisblack", metadata={"axes": "CYX"}
    )
    for name in ("x.npy", "x.png", "x.ome.tif"):
        np.testing.assert_array_equal(image(name).x, x)
    Image.fromarray(x[..., 0]).save("grey.png")
    np.testing.assert_array_equal(image("grey.png").x, x[..., :1])
    with pytest.raises(ValueError, match="one file is needed"):
        image("a")


def test_the_map_of_an_image_lies_over_it():
    affine = np.diag([2.0, 3, 4, 1])
    nibabel.Nifti1Image(X, affine).to_filename("scan.nii")
    scan = image("scan.nii")
    np.testing.assert_array_equal(scan.x, X)
    scan.save_map(X[..., 0], Path(f"map{scan.maps.suffix}"))
    np.testing.assert_array_equal(image("map.nii.gz").x, X[..., :1])
    np.testing.assert_array_equal(image("map.nii.gz").header.affine, affine)

    place, labels = (0.0, 0.0, 0.0, 7.5, 46.0, 0.0), X[0, ..., 0]
    layout = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite("scene.tif", X[0], extratags=[(33922, "d", 6, place)], **layout)
    image("scene.tif").save_map(labels, Path("map.tif"))
    with tifffile.TiffFile("map.tif") as file:
        np.testing.assert_array_equal(file.asarray().squeeze(), labels)
        assert file.pages[0].tags[33922].value == place

    with netCDF4.Dataset("days.nc", "w") as file:
        names = [file.createDimension(*pair).name for pair in (("time", 3), ("lat", 4), ("lon", 5))]
        file.createVariable("v", "i2", names)[:] = X[0].transpose(2, 0, 1)
    days = image("days.nc")
    np.testing.assert_array_equal(days.x[:], X[0])
    days.save_map(labels, Path("map.nc"))
    with netCDF4.Dataset("map.nc") as file:
        assert file["values"].dimensions == ("lat", "lon")
