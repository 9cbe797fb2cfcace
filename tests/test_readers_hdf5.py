"""HDF5 as its own tools read it: on demand, through links, and with marks for missing values."""

import h5py
import numpy as np
import pytest

from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).integers(0, 100, (6, 3, 4)).astype(np.int16)


@pytest.fixture(autouse=True)
def files(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["raw/data"] = X


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.h5"


def test_compressed_data_is_read_only_where_it_is_sliced(path, monkeypatch):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=np.moveaxis(X, 0, -1), chunks=(3, 4, 1), compression="gzip")
    sizes, original = [], h5py.Dataset.__getitem__

    def recorded(dataset, at):
        values = original(dataset, at)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recorded)
    x = read(path, ReadOptions(sample_axis=-1, shape=(2, 6))).x
    np.testing.assert_array_equal(x[2:4], X[2:4].reshape(2, 2, 6))
    assert (x.shape, sizes) == ((6, 2, 6), [24])


@pytest.mark.parametrize("chunks", [None, True])
@pytest.mark.parametrize(("dtype", "fill"), [("i2", -9999), (">f4", [9.96921e36]), ("u1", 255)])
def test_fill_values_are_missing_but_not_for_an_old_model(path, chunks, dtype, fill):
    stored, expected = X.astype(dtype), X.astype(float)
    stored[1, 2, :1], expected[1, 2, 0] = fill, np.nan
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=stored, chunks=chunks).attrs["_FillValue"] = fill
    np.testing.assert_array_equal(read(path, ReadOptions()).x[:], expected)
    np.testing.assert_array_equal(read(path, ReadOptions(version=1)).x[:], stored)


@pytest.mark.parametrize(
    ("mark", "missing"),
    [(np.nan, []), (256, []), (0.5, []), ("none", []), ("1", [1]), (np.int8(-1), [255])],
)
def test_a_mark_that_no_value_can_equal_marks_nothing(path, mark, missing):
    stored = np.array([[0, 1], [255, 7], [7, 7]], "u1")
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=stored).attrs["_FillValue"] = mark
    assert stored[np.isnan(read(path, ReadOptions()).x[:])].tolist() == missing


def test_a_sparse_matrix_in_parts_is_not_passed_over_in_silence(path):
    with h5py.File(path, "w") as file:
        file["X/data"], file["X/indices"], file["X/indptr"] = [1.0], [0], [0, 1, 1]
        file["umap"] = np.eye(2)
    assert read(path, ReadOptions()).notes == ["Read 'umap'; 'X' is a sparse matrix in parts."]


def test_packed_values_are_unpacked(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=X).attrs.update(scale_factor=[0.5], add_offset=273.0)
    np.testing.assert_array_equal(read(path, ReadOptions()).x[:], X / 2 + 273)


@pytest.mark.parametrize("key", [None, "entry/data", "/alias/data"])
@pytest.mark.parametrize(("name", "target"), [("entry/data", "raw/data"), ("entry", "raw")])
def test_links_are_followed_and_an_alias_is_no_rival(path, key, name, target):
    with h5py.File(path, "w") as file:
        file[name] = h5py.ExternalLink("frames.h5", target)
        file["alias"], file["loop/root"] = h5py.SoftLink("/entry"), h5py.SoftLink("/")
        file["angles"] = np.ones((6, 1))
    samples = read(path, ReadOptions(key=key))
    np.testing.assert_array_equal(samples.x, X)
    assert not samples.notes


def test_the_files_own_array_wins_over_a_link_with_a_note(path):
    with h5py.File(path, "w") as file:
        file["a"], file["own"] = h5py.ExternalLink("frames.h5", "raw/data"), X + 1
    samples = read(path, ReadOptions())
    np.testing.assert_array_equal(samples.x, X + 1)
    assert "not a (6 x 3 x 4)" in samples.notes[0]


@pytest.mark.parametrize("key", [None, "data"])
@pytest.mark.parametrize("link", [h5py.ExternalLink("gone.h5", "x"), h5py.SoftLink("/data")])
def test_a_broken_link_is_named(path, key, link):
    with h5py.File(path, "w") as file:
        file["data"], file["angles"] = link, np.ones((6, 1))
    with pytest.raises(
        ValueError, match=r"'data' is a link to (gone.h5|/data), which is not there"
    ):
        read(path, ReadOptions(key=key))


def test_a_virtual_dataset_needs_its_files(path, tmp_path):
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("frames.h5", "raw/data", X.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout)
    np.testing.assert_array_equal(read(path, ReadOptions()).x[:], X)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match=r"lies in frames\.h5"):
        read(path, ReadOptions())
