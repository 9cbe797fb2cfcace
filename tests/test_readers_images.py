"""Folders of pictures, and NIfTI."""

import nibabel
import numpy as np
import pytest
from PIL import Image

from torchdeem._readers import ReadOptions, read
from torchdeem._readers.header import Header

RGB = np.random.default_rng(0).integers(0, 256, (4, 6, 3), dtype=np.uint8)
GREY = RGB[..., 0]
VOLUMES = np.random.default_rng(1).normal(size=(5, 3, 4, 2)).astype(np.float32)
AFFINE = np.array([[2.0, 0, 0, -10], [0, 3, 0, 5], [0, 0, 4, 7], [0, 0, 0, 1]])


def save(path, pixels, **settings):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(path, **settings)


def test_mixed_pictures_in_natural_order_with_strays(tmp_path):
    save(tmp_path / "img10.PNG", RGB)
    save(tmp_path / "img2.bmp", GREY)
    save(tmp_path / "more" / "img1.tif", RGB[::-1])
    (tmp_path / "Thumbs.db").write_bytes(b"\0")
    (tmp_path / "._img10.png").write_bytes(b"\0")
    samples = read(tmp_path, ReadOptions())
    assert samples.ids == ["img2.bmp", "img10.PNG", "more/img1.tif"]
    np.testing.assert_array_equal(samples.x, [np.dstack([GREY] * 3), RGB, RGB[::-1]])
    assert "Thumbs.db" in samples.notes[0] and "1 picture to colour" in samples.notes[1]


@pytest.mark.parametrize("name", ["turned.png", "turned.tif"])
def test_exif_rotation_is_applied(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6  # To be turned clockwise.
    save(tmp_path / name, np.rot90(RGB), exif=exif)
    np.testing.assert_array_equal(read(tmp_path, ReadOptions()).x, [RGB])


def test_sixteen_bits_and_transparency_share_one_scale(tmp_path):
    save(tmp_path / "a.png", GREY)
    save(tmp_path / "b.png", GREY.astype(np.uint16) * 257)
    save(tmp_path / "c.png", np.dstack([GREY, np.zeros_like(GREY)]))
    np.testing.assert_array_equal(read(tmp_path, ReadOptions()).x, [GREY, GREY, GREY * 0 + 255])


def test_sizes_must_agree_unless_resized(tmp_path):
    save(tmp_path / "a.png", np.full((4, 6), 10, np.uint8))
    save(tmp_path / "b.png", np.full((9, 9), 200, np.uint8))
    with pytest.raises(ValueError, match=r"b\.png is 9 x 9.*a\.png is 4 x 6.*--resize 4,6"):
        read(tmp_path, ReadOptions())
    x = read(tmp_path, ReadOptions(resize=(2, 3))).x
    np.testing.assert_array_equal(x, [np.full((2, 3), 10), np.full((2, 3), 200)])


def test_pictures_take_the_channels_of_the_model_but_not_its_size(tmp_path):
    save(tmp_path / "a.png", RGB)
    grey = read(tmp_path / "a.png", ReadOptions(model_shape=(4, 6))).x
    np.testing.assert_allclose(grey, [np.asarray(Image.fromarray(RGB).convert("L"))], atol=0.51)
    with pytest.raises(ValueError, match="--resize 8,9"):
        read(tmp_path, ReadOptions(model_shape=(8, 9, 3)))


def test_a_broken_picture_is_not_skipped(tmp_path):
    save(tmp_path / "a.png", RGB)
    (tmp_path / "b.png").write_bytes((tmp_path / "a.png").read_bytes()[:60])
    with pytest.raises(ValueError, match=r"b\.png cannot be read"):
        read(tmp_path, ReadOptions())


def test_a_folder_without_samples(tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    with pytest.raises(ValueError, match="no pictures and no NIfTI"):
        read(tmp_path, ReadOptions())


@pytest.mark.parametrize(("name", "dtype"), [("x.nii", np.float32), ("x.nii.gz", np.int16)])
def test_the_fourth_nifti_axis_counts_samples(tmp_path, name, dtype):
    nibabel.Nifti1Image(np.moveaxis(VOLUMES, 0, -1), AFFINE, dtype=dtype).to_filename(
        tmp_path / name
    )
    samples = read(tmp_path / name, ReadOptions())
    np.testing.assert_allclose(samples.x, VOLUMES, atol=1e-4)
    np.testing.assert_array_equal(samples.nifti.affine, AFFINE)
    assert isinstance(samples.x, np.memmap) == (name == "x.nii")
    assert read(tmp_path / name, ReadOptions(shape=(24,))).nifti is None


def test_volumes_of_a_folder_are_turned_alike(tmp_path):
    images = [nibabel.Nifti1Image(volume, AFFINE) for volume in VOLUMES]
    images[1] = images[1].as_reoriented([[1, -1], [0, 1], [2, 1]])
    images[2] = nibabel.Nifti1Image(VOLUMES[2][..., None], AFFINE)
    images[3] = nibabel.Nifti1Image(VOLUMES[3], AFFINE @ np.diag([1.5, 1, 1, 1]))
    for index, image in enumerate(images):
        image.to_filename(tmp_path / f"sub-{index}.nii.gz")
    samples = read(tmp_path, ReadOptions())
    np.testing.assert_array_equal(samples.x, VOLUMES)
    assert samples.ids == [f"sub-{index}.nii.gz" for index in range(5)]
    assert len(samples.notes) == 1 and "In sub-3.nii.gz: The affine differs" in samples.notes[0]

    nibabel.Nifti1Image(VOLUMES[0, :2], AFFINE).to_filename(tmp_path / "sub-9.nii")
    with pytest.raises(ValueError, match=r"sub-9\.nii has 2 x 4 x 2 voxels"):
        read(tmp_path, ReadOptions())


def test_one_volume_is_a_sample_only_for_a_model(tmp_path):
    path = tmp_path / "x.nii"
    nibabel.Nifti1Image(VOLUMES[0], AFFINE).to_filename(path)
    with pytest.raises(ValueError, match="single volume"):
        read(path, ReadOptions())
    np.testing.assert_array_equal(read(path, ReadOptions(model_shape=(3, 4, 2))).x, VOLUMES[:1])


@pytest.mark.parametrize("suffix", [".img", ".img.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Spm2AnalyzeImage])
def test_a_header_and_its_image_are_one_sample(tmp_path, kind, suffix):
    for index, volume in enumerate(VOLUMES):
        kind(volume, AFFINE).to_filename(tmp_path / f"{index}{suffix}")
    samples = read(tmp_path, ReadOptions())
    np.testing.assert_array_equal(samples.x, VOLUMES)
    assert (samples.ids, samples.notes) == ([f"{index}{suffix}" for index in range(5)], [])
    np.testing.assert_allclose(samples.affine, AFFINE)

    (tmp_path / f"4{suffix}").unlink()
    assert "4.hdr" in read(tmp_path, ReadOptions()).notes[0]


@pytest.mark.parametrize("name", ["x.hdr", "x.img"])
def test_either_file_names_a_pair(tmp_path, name):
    nibabel.Nifti1Pair(np.moveaxis(VOLUMES, 0, -1), AFFINE).to_filename(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name, ReadOptions()).x, VOLUMES)


def test_a_4d_file_is_turned_to_the_grid_of_the_model(tmp_path):
    image = nibabel.Nifti1Image(np.moveaxis(VOLUMES, 0, -1), AFFINE)
    image.as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename(tmp_path / "x.nii")
    for axis in (None, -1):
        options = ReadOptions(
            sample_axis=axis, model_shape=(3, 4, 2), model_header=Header(affine=AFFINE)
        )
        samples = read(tmp_path / "x.nii", options)
        np.testing.assert_array_equal(samples.x, VOLUMES)
        assert not samples.notes


def test_a_bids_sidecar_is_no_stray(tmp_path):
    for i, volume in enumerate(VOLUMES):
        nibabel.Nifti1Image(volume, AFFINE).to_filename(tmp_path / f"sub-{i}_T1w.nii.gz")
        (tmp_path / f"sub-{i}_T1w.json").write_text("{}")
    assert read(tmp_path, ReadOptions()).notes == []
