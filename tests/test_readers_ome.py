"""What a TIFF says of itself: series, axes, channel names, scales and sets of files."""

import uuid
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_cli import clusters, run

from torchdeem._cli import fit
from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).integers(0, 99, (12, 2, 5, 6), "u1")  # (n, channels, y, x)
X[::2, 0] += 150


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))
    Path("a").mkdir()


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def save(path, x, axes, channels=None, **metadata):
    metadata |= {"axes": axes} | ({"Channel": {"Name": channels}} if channels else {})
    tifffile.imwrite(path, x, metadata=metadata, photometric="minisblack")


def save_series(parts):
    with tifffile.TiffWriter("x.tif") as file:
        for part in parts:
            file.write(part.squeeze(), photometric="minisblack")


@pytest.mark.parametrize("x", [X, X[:, 0]], ids=["channels", "grey"])
@pytest.mark.parametrize("cuts", [[5, 10], [11], [1, 3]])
def test_a_movie_in_several_series_is_joined(x, cuts):
    save_series(np.split(x, cuts))
    samples = load("x.tif")
    np.testing.assert_array_equal(samples.x, x)
    assert samples.notes == [f"In x.tif: Joined {len(cuts) + 1} series to one of 12 frames."]


def test_equal_series_are_stacked_with_a_note_and_an_old_model_gets_the_longest():
    save_series(X)
    samples = load("x.tif")
    np.testing.assert_array_equal(samples.x, X)
    assert "Stacked 12 series of 2 pages" in samples.notes[0]
    save_series(np.split(X, [7]))
    np.testing.assert_array_equal(load("x.tif", version=3).x, X[:7])


def test_files_are_laid_out_by_the_names_of_their_axes_and_channels():
    x = X.reshape(2, 6, 2, 5, 6)
    save("a/0.ome.tif", x[0], "ZCYX", ["DAPI", "GFP"], PhysicalSizeX=0.5)
    in_nanometres = {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm"}
    save("a/1.ome.tif", x[1, :, ::-1].swapaxes(0, 1), "CZYX", ["GFP", "DAPI"], **in_nanometres)
    samples = load()
    np.testing.assert_array_equal(samples.x, x)
    assert not any("differ" in note for note in samples.notes)
    save("a/2.ome.tif", x[0], "ZCYX", ["DAPI", "RFP"], PhysicalSizeX=1)
    notes = " ".join(load().notes)
    assert "they lack GFP" in notes and "along x it is 1 µm, not 0.5 µm" in notes


@pytest.mark.parametrize("axes", ["YXC", "CXY", "XCY"])
def test_rows_and_columns_may_be_any_axes(axes):
    save("a/0.tif", X[0], "CYX")
    save("a/1.tif", X[1].transpose(["CYX".index(letter) for letter in axes]), axes)
    np.testing.assert_array_equal(load().x, X[:2])


def test_single_planes_of_other_stains_are_named():
    save("a/0.ome.tif", X[0, 0], "YX", ["DAPI"])
    save("a/1.ome.tif", X[0, 1], "YX", ["GFP"])
    samples = load()
    np.testing.assert_array_equal(samples.x, X[0])
    assert "they are GFP, not DAPI" in samples.notes[0]


def test_channels_are_no_samples_and_new_files_follow_the_model():
    save("x.ome.tif", X.swapaxes(0, 1), "CTYX", ["DAPI", "GFP"])
    np.testing.assert_array_equal(load("x.ome.tif").x, X)
    np.testing.assert_array_equal(load("x.ome.tif", sample_axis=1).x, X)
    assert run("fit x.ome.tif -k 2 --out o") == 0
    save("y.ome.tif", X[:, ::-1], "TCYX", ["GFP", "DAPI"])
    save("one.ome.tif", X[1, ::-1], "CYX", ["GFP", "DAPI"])
    assert run("predict o y.ome.tif --out y.csv") == run("predict o one.ome.tif --out 1.csv") == 0
    assert clusters("y.csv") == clusters("o/labels.csv") in ([0, 1] * 6, [1, 0] * 6)
    assert clusters("1.csv") == clusters("y.csv")[1:2]
    assert "Took each channel as a sample" in load("one.ome.tif").notes[0]


def save_plane_by_plane(images, along, whole_plate=False):
    """Write a file for each plane. It describes its own image, or all those of the plate."""
    described = []
    for i, image in enumerate(images):
        planes = "".join(
            f'<TiffData First{along}="{p}" IFD="0" PlaneCount="1"><UUID FileName="{i}_{p}.ome.tif">'
            f"{uuid.UUID(int=100 * i + p).urn}</UUID></TiffData>"
            for p in range(len(image))
        )
        sizes = {"X": 6, "Y": 5, "C": 1, "Z": 1, "T": 1, along: len(image)}
        spelled = " ".join(f'Size{axis}="{size}"' for axis, size in sizes.items())
        pixels = f'<Pixels DimensionOrder="XYCZT" Type="uint8" {spelled}>{planes}</Pixels>'
        described.append(f"<Image>{pixels}</Image>")
    for i, p in np.ndindex(images.shape[:2]):
        inside = "".join(described) if whole_plate else described[i]
        xml = f'<?xml version="1.0"?><OME UUID="{uuid.UUID(int=100 * i + p).urn}">{inside}</OME>'
        tifffile.imwrite(f"a/{i}_{p}.ome.tif", images[i, p], description=xml, metadata=None)


@pytest.mark.parametrize("whole_plate", [False, True])
def test_an_image_in_several_files_is_one_sample(whole_plate):
    save_plane_by_plane(X[:3], "C", whole_plate)
    samples = load()
    np.testing.assert_array_equal(samples.x, X[:3])
    assert samples.ids == [f"{i}_0.ome.tif" for i in range(3)]
    assert samples.notes == ["Joined 6 files to 3 OME images."]
    np.testing.assert_array_equal(load(version=3).x, X[:3].reshape(6, 5, 6))
    Path("a/1_1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"1_0\.ome\.tif: its OME image lacks 1 of 2 planes"):
        load()


def test_a_folder_that_is_one_movie_gives_its_frames():
    save_plane_by_plane(X[None, :, 0], "T")
    np.testing.assert_array_equal(load().x, X[:, 0])


def test_a_companion_file_is_named():
    xml = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="all.companion.ome"/></OME>'
    tifffile.imwrite("a/0.ome.tif", X[0, 0], description=xml, metadata=None)
    assert "lie in all.companion.ome, which was not read" in load().notes[0]


def save_geotiff(path, x, **roles):
    items = "".join(
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for role, values in roles.items()
        for band, value in enumerate(values)
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"), (42113, "s", 0, "9999")]
    tifffile.imwrite(path, x, photometric="minisblack", planarconfig="contig", extratags=tags)


def test_gdal_gives_each_band_its_scale_and_name():
    x = np.moveaxis(X[:2], 1, -1).astype("u2")
    save_geotiff("a/0.tif", x[0] * [2, 4], scale=[0.5, 0.25], description=["red", "nir"])
    save_geotiff("a/1.tif", x[1, ..., ::-1] + 7, offset=[-7, -7], description=["nir", "red"])
    np.testing.assert_array_equal(load().x, x)


def test_imagej_calibrates_signed_values():
    x = X[0, 0].astype("i2") - 50
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("a/0.tif", (x + np.int32(32768)).astype("u2"), imagej=True, metadata=line)
    np.testing.assert_array_equal(load().x, [x])
