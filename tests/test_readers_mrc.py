"""MRC: stacks against volumes, folders of particles, and the sign of bytes."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest

from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).normal(size=(9, 4, 5)).astype("f4")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()


def load(path="a", **options):
    return read(Path(path), ReadOptions(**options))


def save_stack(path, x, voxel_size=1.5):
    with mrcfile.new(path, x) as file:
        if x.ndim == 3:
            file.set_image_stack()
        file.voxel_size = voxel_size


def test_a_volume_with_space_group_0_is_not_silently_a_stack():
    for name in ("a/half1.mrc", "a/half2.mrc"):
        with mrcfile.new(name, X) as file:
            file.header.ispg = 0
    assert "also fits one volume" in load("a/half1.mrc").notes[0]
    assert not load("a/half1.mrc", sample_axis=0).notes
    np.testing.assert_array_equal(load().x, [X, X])
    save_stack("stack.mrc", X)
    assert not load("stack.mrc").notes


@pytest.mark.parametrize("suffix", [".mrcs", ".mrc"])
@pytest.mark.parametrize("cuts", [[3, 6], [1, 5]])
def test_the_particles_of_a_folder_of_stacks_are_the_samples(suffix, cuts):
    for index, part in enumerate(np.split(X, cuts)):
        save_stack(f"a/{index}{suffix}", part.squeeze())
    samples = load()
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids[cuts[0] :][:2] == [f"000001@1{suffix}", f"000002@1{suffix}"]
    save_stack(f"a/3{suffix}", X, voxel_size=3)
    assert "it is 3 Å, not 1.5 Å" in load().notes[1]
    save_stack(f"a/4{suffix}", X[:, :3])
    with pytest.raises(ValueError, match=r"4\.mrcs? holds samples of shape 3 x 5"):
        load()


@pytest.mark.parametrize("options", [{"version": 3}, {"model_shape": (3, 4, 5)}])
def test_a_model_of_whole_stacks_still_gets_them(options):
    for index, part in enumerate(np.split(X, 3)):
        save_stack(f"a/{index}.mrcs", part)
    np.testing.assert_array_equal(load(**options).x, X.reshape(3, 3, 4, 5))


@pytest.mark.parametrize(
    ("stamp", "flags", "highest", "meant"),
    [(1146047817, 0, 99, "u1"), (1146047817, 1, 255, "i1"), (0, 0, 255, "u1"), (0, 0, 127, "i1")],
)
def test_the_header_gives_the_sign_of_bytes(stamp, flags, highest, meant):
    stored = np.arange(240, dtype="u1").reshape(12, 4, 5).view("i1")
    save_stack("x.mrcs", stored)
    with open("x.mrcs", "r+b") as file:
        file.seek(76)
        file.write(np.array([0, highest], "<f4").tobytes())
        file.seek(152)
        file.write(np.array([stamp, flags], "<i4").tobytes())
    np.testing.assert_array_equal(load("x.mrcs").x, stored.view(meant))
    np.testing.assert_array_equal(load("x.mrcs", version=3).x, stored)
