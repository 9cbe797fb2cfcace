"""DICOM: frames with their own slopes and positions, doses, tilt, and what must agree."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid

from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).integers(1, 99, (2, 4, 5, 6)) * 12  # (n, slices, rows, columns)
VOLUMES = X.transpose(0, 3, 2, 1)
AXIAL = [1, 0, 0, 0, 1, 0]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def item(**fields):
    made = pydicom.Dataset()
    made.update(fields)
    return made


def save(path, pixels, kind=uid.CTImageStorage, compressed=False, **fields):
    usual = {"SOPInstanceUID": uid.generate_uid(), "SeriesInstanceUID": "2.25.1", "Modality": "CT"}
    file = item(SOPClassUID=kind, **usual | fields)
    file.set_pixel_data(pixels.astype("u2"), "MONOCHROME2", 16)
    if compressed:
        file.compress(uid.RLELossless)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)


def placed(position, orientation=AXIAL):
    place = {"ImagePositionPatient": [*map(float, position)], "PixelSpacing": [1, 1]}
    return place | {"ImageOrientationPatient": orientation}


def save_enhanced(path, volume, positions, slopes=(1,) * 4, **options):
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[1, 1], SliceThickness=1)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
    )
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[*map(float, position)])],
            PixelValueTransformationSequence=[item(RescaleSlope=s, RescaleIntercept=-12 * s)],
        )
        for position, s in zip(positions, slopes, strict=False)
    ]
    stored = volume / np.reshape(slopes[: len(volume)], (-1, 1, 1)) + 12
    options |= {"SharedFunctionalGroupsSequence": [shared]}
    save(
        path, stored, uid.EnhancedCTImageStorage, PerFrameFunctionalGroupsSequence=frames, **options
    )


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]])
def test_each_frame_has_its_slope_and_its_position(order, compressed):
    positions = np.array([[7, 8 + z, 9 + 2 * z] for z in range(4)])
    save_enhanced("a/0.dcm", X[0], positions)
    save_enhanced("a/1.dcm", X[1, order], positions[order], (3, 1, 0.5, 12), compressed=compressed)
    samples = load()
    np.testing.assert_array_equal(samples.x, VOLUMES)
    np.testing.assert_allclose(samples.affine @ [0, 0, 3, 1], [-7, -11, 15, 1])
    assert not samples.notes


@pytest.mark.parametrize(
    ("heights", "problem"), [([0, 2, 0, 2], "at one position"), ([0, 2, 4, 8], "2 to 4 mm apart")]
)
def test_frames_that_are_no_volume_are_refused_but_not_for_an_old_model(heights, problem):
    for index, volume in enumerate(X):
        save_enhanced(f"a/{index}.dcm", volume, [[0, 0, z] for z in heights])
    with pytest.raises(ValueError, match=rf"0\.dcm: .*frames .*{problem}"):
        load()
    np.testing.assert_array_equal(load(version=3).x, VOLUMES)


def test_enhanced_files_of_one_frame_form_a_series():
    for index, volume in enumerate(X):
        for z in range(4):
            save_enhanced(f"a/{index}/{3 - z}.dcm", volume[z : z + 1], [[0, 0, 2 * z]])
    np.testing.assert_array_equal(load().x, VOLUMES)


def save_dose(path, gray, scale, z=0, **fields):
    fields = {"Modality": "RTDOSE", "DoseUnits": "GY", **placed([0, 0, z]), **fields}
    save(path, gray / scale, uid.RTDoseStorage, DoseGridScaling=scale, **fields)


def test_doses_are_in_their_units():
    grid = {"FrameIncrementPointer": 0x3004000C}
    save_dose("a/0.dcm", X[0], 0.5, GridFrameOffsetVector=[0, 2, 4, 6], **grid)
    save_dose("a/1.dcm", X[1, ::-1], 0.25, 6, GridFrameOffsetVector=[0, -2, -4, -6], **grid)
    samples = load()
    np.testing.assert_array_equal(samples.x, VOLUMES)
    assert not samples.notes
    np.testing.assert_array_equal(load(version=3).x[0], 2 * VOLUMES[0])
    save_dose("a/2.dcm", X[0], 1, GridFrameOffsetVector=[0, 2, 4, 6], DoseUnits="RELATIVE", **grid)
    assert "they are RELATIVE, not GY" in load().notes[0]

    for index, volume in enumerate(X):
        for z, plane in enumerate(volume):
            save_dose(f"b/{index}/{z}.dcm", plane, 0.5**z, 2 * z)
    np.testing.assert_array_equal(load("b").x, VOLUMES)
    np.testing.assert_array_equal(load("b/0").x, X[0])


def test_tilted_slices_lie_at_their_positions():
    for index, volume in enumerate(X):
        for z, plane in enumerate(volume):
            save(f"a/{index}/{z}.dcm", plane, **placed([0, 0, 5 * z], [1, 0, 0, 0, 0.8, -0.6]))
    samples = load()
    np.testing.assert_array_equal(samples.x, VOLUMES)
    np.testing.assert_allclose(samples.affine @ [0, 1, 3, 1], [0, -0.8, 14.4, 1], atol=1e-6)
    save("a/1/localizer.dcm", X[0, 0], **placed([0, 20, 0], [1, 0, 0, 0, 0, -1]))
    with pytest.raises(ValueError, match="1: its slices face different ways"):
        load()


def test_lone_pictures_are_laid_out_alike_or_named():
    x = X[0, :, :5, :5]
    for index, way in enumerate([AXIAL, [0, 1, 0, 1, 0, 0], [-1, 0, 0, 0, 1, 0]]):
        fields = {"SeriesInstanceUID": f"2.25.{index}", "Modality": "MR" if index == 2 else "CT"}
        save(
            f"a/{index}.dcm",
            x[index].T if index == 1 else x[index],
            **placed([0] * 3, way),
            **fields,
        )
    samples = load()
    np.testing.assert_array_equal(samples.x, x[:3])
    assert "they are MR, not CT" in samples.notes[1]
    assert "In 2.dcm: The axes are anterior to posterior, left to right" in samples.notes[2]
