"""The formats of imaging, each written by its own library, and the maps that go back out."""

import sys
from pathlib import Path

import anndata
import mne
import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import scipy.sparse
import SimpleITK
from nibabel import cifti2, gifti

from torchdeem._cli.maps import map_path, save_maps
from torchdeem._readers import ReadOptions, read
from torchdeem._readers.axes import Axis
from torchdeem._readers.header import Header

X = np.random.default_rng(0).integers(-99, 99, (3, 4, 5, 6)).astype(np.float32)
FLAT = X.reshape(3, -1)
AFFINE = np.array([[0, -2.0, 0, 30], [3, 0, 0, -5], [0, 0, 4, 7], [0, 0, 0, 1]])
CORTEX = cifti2.BrainModelAxis.from_mask(np.ones(120, bool), "cortex_left")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def written(maps, samples):
    path = map_path(Path(), "maps", samples)
    save_maps(maps, samples, path)
    return path


def save_nrrd(path, x):
    steps = AFFINE[:3, :3].T.tolist() + [[np.nan] * 3] * (x.ndim - 3)
    kinds = ["domain"] * 3 + ["list"] * (x.ndim - 3)
    place = {"space": "RAS", "space directions": steps, "space origin": AFFINE[:3, 3]}
    nrrd.write(path, x, place | {"kinds": kinds})


def save_mha(path, x):
    save_nrrd("step.nrrd", x)
    SimpleITK.WriteImage(SimpleITK.ReadImage("step.nrrd"), path)


def save_mgz(path, x):
    nibabel.MGHImage(x, AFFINE).to_filename(path)


@pytest.mark.parametrize(
    ("suffix", "save"),
    [(".nrrd", save_nrrd), (".mha", save_mha), (".mhd", save_mha), (".mgz", save_mgz)],
)
def test_volumes_keep_their_place_in_space(suffix, save):
    for index, volume in enumerate(X):
        save(f"a/{index}{suffix}", volume)
    save(f"all{suffix}", np.moveaxis(X, 0, -1))
    mask = nibabel.Nifti1Image((X[0] > 0).astype("u1"), AFFINE)
    mask.as_reoriented([[2, -1], [0, -1], [1, 1]]).to_filename("mask.nii")
    folder = load(mask=Path("mask.nii"))
    np.testing.assert_array_equal(folder.mask, X[0] > 0)
    for samples in (folder, load(f"all{suffix}"), load(written(X, folder))):
        np.testing.assert_array_equal(samples.x, X)
        np.testing.assert_allclose(samples.affine, AFFINE, atol=1e-5)
        assert not samples.notes
    np.testing.assert_array_equal(load(written(X[0], folder), model_shape=(4, 5, 6)).x, X[:1])


def save_dicom(path, values, series, height=None, slope=1.0):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, pydicom.uid.generate_uid()
    file.Modality, file.SeriesInstanceUID, file.PixelSpacing = "CT", f"2.25.{series + 1}", [2, 3]
    if height is not None:
        file.ImagePositionPatient, file.ImageOrientationPatient = [1, 2, height], [1, 0, 0, 0, 1, 0]
    file.RescaleSlope, file.RescaleIntercept = slope, -1000
    file.set_pixel_data(((values + 1000) / slope).astype("i2"), "MONOCHROME2", 16)
    Path(path).parent.mkdir(exist_ok=True)
    file.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("name", ["a/{}/{}.dcm", "a/{}/IM{}", "a/{}_{}.IMA"])
def test_dicom_slices_are_ordered_by_position_and_scaled_one_by_one(name):
    x = X + np.array([0, 0.5, 0, 0.5])[:, None, None]
    for series, volume in enumerate(x):
        for z, number in enumerate([2, 0, 3, 1]):
            save_dicom(name.format(series, number), volume[z], series, 5 * z, 0.5 if z % 2 else 1)
    samples = load()
    np.testing.assert_array_equal(samples.x, x.transpose(0, 3, 2, 1))
    assert samples.ids == [f"{i}_0.IMA" if "_" in name else str(i) for i in range(3)]
    affine = nibabel.affines.from_matvec(np.diag([-3, -2, 5]), [-1, -2, 0])
    np.testing.assert_array_equal(nibabel.load(written(samples.x, samples)).affine, affine)

    Path(name.format(1, 0)).unlink()
    with pytest.raises(ValueError, match="5 to 10 mm apart"):
        load()
    save_dicom(name.format(1, 0), x[0, 0], 1, 0)
    with pytest.raises(ValueError, match="at one position"):
        load()


@pytest.mark.parametrize(("series", "heights"), [(range(4), [None] * 4), ([0] * 4, range(4))])
def test_lone_dicom_pictures_are_samples(series, heights):
    for index, picture in enumerate(X[0]):
        save_dicom(f"a/{index}.dcm", picture, series[index], heights[index])
    np.testing.assert_array_equal(load().x, X[0])
    np.testing.assert_array_equal(load("a/1.dcm", model_shape=(5, 6)).x, X[0, 1:2])


def save_gifti(path, x):
    arrays = [gifti.GiftiDataArray(row) for row in np.atleast_2d(x)]
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    nibabel.GiftiImage(meta=meta, darrays=arrays).to_filename(path)


def save_cifti(path, x):
    x = np.atleast_2d(x)
    cifti2.Cifti2Image(x, (cifti2.ScalarAxis(["m"] * len(x)), CORTEX)).to_filename(path)


SURFACES = {
    ".shape.gii": save_gifti,
    ".dscalar.nii": save_cifti,
    ".mgh": lambda path, x: save_mgz(path, x.T[:, None, None]),
    "_lh.thickness": nibabel.freesurfer.write_morph_data,
}


@pytest.mark.parametrize("suffix", SURFACES)
def test_maps_on_a_surface_are_vectors(suffix):
    for index, values in enumerate(FLAT):
        SURFACES[suffix](f"a/{index}{suffix}", values)
    samples = load()
    np.testing.assert_array_equal(samples.x, FLAT)
    again = load(written(FLAT, samples))
    np.testing.assert_array_equal(again.x, FLAT)
    assert again.axes == samples.axes and not samples.notes
    mask = written((FLAT[0] > 0).astype(int), samples)
    np.testing.assert_array_equal(load(mask=mask).mask, FLAT[0] > 0)


@pytest.mark.parametrize("axis", [None, 3])
def test_overlays_in_nifti_are_long_vectors(axis):
    x = np.arange(2 * 20_484, dtype="f4").reshape(2, -1)
    nibabel.Nifti1Image(x.T[:, None, None], AFFINE).to_filename("x.nii")
    samples = load("x.nii", sample_axis=axis)
    np.testing.assert_array_equal(samples.x, x)
    np.testing.assert_array_equal(nibabel.load(written(x, samples)).dataobj, x.T[:, None, None])


def test_two_hemispheres_are_named_and_a_mesh_is_not_called_damaged():
    save_gifti("a/sub-1_hemi-L.shape.gii", FLAT[0])
    save_gifti("a/sub-1_hemi-R.shape.gii", FLAT[1])
    assert "Choose one side" in load().notes[0]
    np.testing.assert_array_equal(load(files="*hemi-R*").x, FLAT[1:2])
    points = gifti.GiftiDataArray(FLAT.T, "NIFTI_INTENT_POINTSET")
    nibabel.GiftiImage(darrays=[points]).to_filename("a/pial.surf.gii")
    with pytest.raises(ValueError, match=r"pial\.surf\.gii: it holds a surface's mesh"):
        load()


def test_connectomes_are_lined_up_by_their_parcels():
    x, order = X[:2, :, :4, 0], [2, 0, 3, 1]
    parcels = cifti2.ParcelsAxis.from_brain_models([(f"p{i}", CORTEX[i : i + 1]) for i in range(4)])
    cifti2.Cifti2Image(x[0], (parcels, parcels)).to_filename("a/0.pconn.nii")
    cifti2.Cifti2Image(x[1][order][:, order], [parcels[order]] * 2).to_filename("a/1.pconn.nii")
    samples = load()
    np.testing.assert_array_equal(samples.x, x)
    np.testing.assert_array_equal(load(written(x, samples)).x, x)


def test_mrc_stacks_and_volumes():
    with mrcfile.new("x.mrcs", X[0]) as file:
        file.voxel_size = 1.5
    samples = load("x.mrcs")
    np.testing.assert_array_equal(samples.x, X[0])
    with mrcfile.open(written(X[1], samples)) as file:
        np.testing.assert_array_equal(file.data, X[1])
        assert file.is_image_stack() and file.voxel_size.x == 1.5
    mrcfile.write("a/0.mrc", X[0])
    with mrcfile.new("a/1.map", X[1].T.copy()) as file:
        file.header.mapc, file.header.maps = 3, 1
    np.testing.assert_array_equal(load().x, X[:2])
    np.testing.assert_array_equal(load(written(X, load())).x, X)
    with pytest.raises(ValueError, match="single image of 4 x 5 x 6"):
        load("a/0.mrc")


def test_epochs_lose_their_trigger_and_follow_the_models_channels():
    x, info = X[0].astype(float), mne.create_info([*"abcde"], 100.0, ["eeg"] * 4 + ["stim"])
    info["bads"] = ["b"]
    epochs = mne.EpochsArray(x, info, tmin=-0.02, verbose="error")
    epochs.save("x-epo.fif")
    samples = load("x-epo.fif")
    np.testing.assert_array_equal(samples.x, x[:, [0, 2, 3]])
    assert samples.notes == ["Left out 2 bad or auxiliary channels: b, e."]
    evoked = mne.read_evokeds(written(samples.x[:2], samples), verbose="error")[1]
    np.testing.assert_array_equal(evoked.data, samples.x[1])
    assert evoked.ch_names == [*"acd"] and evoked.tmin == pytest.approx(-0.02)
    np.testing.assert_array_equal(load("maps-ave.fif").x, samples.x[:2])

    epochs.reorder_channels([*"edcba"]).save("y-epo.fif")
    np.testing.assert_array_equal(load("y-epo.fif", model_header=samples.header).x[:], samples.x)
    mne.io.RawArray(x[0], info, verbose="error").save("x_raw.fif", verbose="error")
    with pytest.raises(ValueError, match="no epochs"):
        load("x_raw.fif")


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata_gives_x_with_its_names(kind):
    x = FLAT[:, :4]
    data = anndata.AnnData(kind(x), obsm={"pca": FLAT}, layers={"twice": kind(2 * x)})
    data.obs_names, data.var_names = [*"abc"], [*"ghij"]
    if hasattr(anndata.settings, "allow_write_nullable_strings"):
        anndata.settings.allow_write_nullable_strings = True
    data.write_h5ad("x.h5ad")
    samples = load("x.h5ad")
    assert samples.ids == [*"abc"] and not samples.notes
    for key, expected in ((None, x), ("layers/twice", 2 * x), ("obsm/pca", FLAT)):
        np.testing.assert_array_equal(load("x.h5ad", key=key).x[:], expected)
    chosen = load("x.h5ad", model_header=Header((Axis("variables", ["j", "g"]),)), model_shape=(2,))
    np.testing.assert_array_equal(chosen.x[:], x[:, [3, 0]])
    maps = anndata.read_h5ad(written(x[:2], samples))
    assert maps.X.tolist() == x[:2].tolist() and [*maps.var_names] == [*"ghij"]


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.dcm", "SimpleITK", "itk"),
        ("x.nrrd", "SimpleITK", "itk"),
        ("x.mgz", "nibabel", "nifti"),
        ("x.gii", "nibabel", "nifti"),
        ("x.mrcs", "mrcfile", "mrc"),
        ("x-epo.fif", "mne", "mne"),
        ("x.h5ad", "anndata", "anndata"),
        ("x.nc", "netCDF4", "netcdf"),
    ],
)
def test_a_missing_library_is_named(monkeypatch, name, module, extra):
    for file in (name, f"other-{name}"):
        Path("a", file).write_bytes(b"CDF\1")
    monkeypatch.setitem(sys.modules, module, None)
    for path in ("a", f"a/{name}"):
        with pytest.raises(ImportError, match=rf"\[{extra}\].*pip install {module}"):
            load(path)
