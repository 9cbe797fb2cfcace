"""The places of one image, in Python and from files to files."""

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from device_check import GPU, fake_gpu
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from spectral.io import envi

import torchdeem
from torchdeem import DEEM, segment
from torchdeem._cli.main import main
from torchdeem._data.patches import Patches
from torchdeem.metrics import clustering_error


def scene(*places, channels=5):
    """Two materials, which meet along the second axis."""
    truth = (np.indices(places)[1] >= places[1] // 2).astype(int)
    noise = np.random.default_rng(0).normal(size=(*places, channels))
    return (noise + 9 * np.eye(channels)[truth]).astype("f4"), truth


def agree(truth, labels):
    inside = np.asarray(labels) >= 0
    return clustering_error(truth[inside], np.asarray(labels)[inside]) == 0


@pytest.mark.parametrize(("places", "patch"), [((6, 7), 3), ((4, 3, 5), 3), ((3, 8), 5)])
def test_patches_are_the_windows_of_the_padded_image(places, patch):
    x, modes = scene(*places)[0], len(places)
    padded = np.pad(x, [(patch // 2,) * 2] * modes + [(0, 0)], "edge")
    windows = sliding_window_view(padded, (patch,) * modes, tuple(range(modes)))
    expected = np.moveaxis(windows, modes, -1).reshape(-1, *(patch,) * modes, 5)
    for image in (x, torch.from_numpy(x)):
        patches = Patches(image, patch, np.arange(1, len(expected), 2))
        np.testing.assert_array_equal(patches[2:9], expected[1::2][2:9])


def test_the_map_is_that_of_a_fit_to_the_patches_inside_the_mask():
    x, truth = scene(12, 14)
    mask = np.add.outer(np.arange(12), np.arange(14)) % 3 > 0
    labels, model = segment(x, 2, patch=3, mask=mask, random_state=0)
    windows = sliding_window_view(np.pad(x, [(1, 1), (1, 1), (0, 0)], "edge"), (3, 3), (0, 1))
    expected = DEEM(2, random_state=0).fit_predict(np.moveaxis(windows, 2, -1)[mask])
    assert labels[mask].tolist() == expected.tolist() and (labels[~mask] == -1).all()
    assert model.means_.shape == (2, 3, 3, 5)
    assert agree(truth[:, :6], labels[:, :6]) and labels[0, 1] != labels[0, -1]


def test_patches_are_never_made_all_at_once(monkeypatch):
    sizes, take = [], Patches.__getitem__
    monkeypatch.setattr(
        Patches, "__getitem__", lambda *given: sizes.append(len(x := take(*given))) or x
    )
    segment(scene(12, 14)[0], 2, batch_size=20, random_state=0)
    assert max(sizes) == 20


def test_a_tensor_gives_a_map_on_its_device():
    x, truth = scene(4, 8, 3)
    with fake_gpu():
        labels = segment(torch.from_numpy(x).to(GPU), 2, random_state=0)[0]
        assert agree(truth, (labels + torch.zeros(3, dtype=torch.long).to(GPU)).cpu())


def test_places_without_data_are_left_out_and_spoil_no_neighbour():
    x, truth = scene(12, 14)
    x[:, 6:8] = np.nan
    labels = segment(x, 2, patch=3, random_state=0)[0]
    assert ((labels < 0) == np.isnan(x[..., 0])).all() and agree(truth, labels)
    x[2, 3, 1] = np.nan
    with pytest.raises(ValueError, match=r"place \(2, 3\)"):
        segment(x, 2)
    assert segment(x, 2, missing="impute", random_state=0)[0][2, 3] >= 0


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.ones(9), {}, "two axes of places"),
        (np.ones((4, 5, 3)), {"patch": 2}, "odd width"),
        (np.ones((4, 5, 3)), {"mask": np.ones((4, 5, 3))}, r"has \(4, 5\) places"),
        (np.full((4, 5, 3), np.nan), {}, "NaN at every place"),
    ],
)
def test_bad_input_is_explained(image, options, message):
    with pytest.raises(ValueError, match=message):
        segment(image, 2, **options)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda flags: main(["segment", *flags.split(), "-k", "2", "--out", "out"])


def test_a_scan_gives_a_map_in_its_space(run):
    (x, truth), affine = scene(6, 8, 3), np.diag([-2.0, 2, 3, 1])
    mask = np.indices(truth.shape)[0] > 1
    nibabel.Nifti1Image(x, affine).to_filename("bold.nii.gz")
    flipped = np.array([[2.0, 0, 0, -10], [0, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    nibabel.Nifti1Image(mask[::-1].astype("u1"), flipped).to_filename("mask.nii")
    assert run("bold.nii.gz --mask mask.nii --features normalize") == 0
    written = nibabel.load("out/labels.nii.gz")
    labels = np.asarray(written.dataobj)
    assert (written.affine == affine).all() and ((labels >= 0) == mask).all()
    assert agree(truth, labels)
    assert (torchdeem.load("out/model.pt").predict(x[mask]) == labels[mask]).all()
    with Image.open("out/labels.png") as picture:
        assert picture.size == (16, 12)


def test_a_geotiff_gives_a_map_at_its_place(run):
    x, truth = scene(9, 12)
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("x.tif", x, photometric="minisblack", planarconfig="contig", extratags=tags)
    assert run("x.tif") == 0
    with tifffile.TiffFile("out/labels.tif") as tiff:
        assert all(tiff.pages.first.tags.valueof(code) == value for code, _, _, value in tags)
        assert agree(truth, tiff.asarray())


def test_an_envi_cube_gives_a_map_with_its_projection(run):
    (x, truth), place = scene(9, 12), ["UTM", "1", "1", "500000", "4000000", "30", "30", "16"]
    envi.save_image("x.hdr", x, metadata={"map info": place})
    assert run("x.hdr") == 0
    written = envi.open("out/labels.hdr")
    assert written.metadata["map info"] == place and agree(truth, written.read_band(0))


def test_a_picture_gives_an_array_and_a_picture_of_its_size(run):
    x, truth = scene(9, 12, channels=3)
    Image.fromarray((10 * x + 60).astype("u1")).save("x.png")
    Image.fromarray(np.indices((9, 12))[0] > 0).save("mask.png")
    assert run("x.png --mask mask.png") == 0
    labels = np.load("out/labels.npy")
    assert agree(truth, labels) and (labels[0] == -1).all()
    with Image.open("out/labels.png") as picture:
        colours = np.unique(np.reshape(picture, (-1, 4)), axis=0, return_inverse=True)[1]
    assert clustering_error(labels.ravel() + 1, colours.ravel()) == 0
