"""Array files: the right values, the right array, and no pickled code."""

import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse
import torch

from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).normal(size=(6, 3, 4)).astype(np.float32)


def tensors(arrays):
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def save_hdf5(path, arrays, **settings):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **settings)


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "x.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "x.pt": lambda path, arrays: torch.save(tensors(arrays), path),
    "x.safetensors": lambda path, arrays: safetensors.torch.save_file(tensors(arrays), path),
    "x.mat": scipy.io.savemat,
    "v73.mat": save_matlab_73,
    "x.h5": save_hdf5,
    "gzip.HDF5": lambda path, arrays: save_hdf5(path, arrays, compression="gzip"),
}


class Touch:
    """Creates a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", SAVERS)
def test_the_only_tensor_needs_no_key(tmp_path, name):
    SAVERS[name](tmp_path / name, {"labels": np.arange(6), "scans": X})
    np.testing.assert_array_equal(read(tmp_path / name, ReadOptions()).x[:], X)


@pytest.mark.parametrize("name", SAVERS)
def test_several_tensors_need_a_key(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, {"test": X + 1, "train": X})
    with pytest.raises(ValueError, match=r"--key: test \(6 x 3 x 4\), train"):
        read(path, ReadOptions())
    with pytest.raises(ValueError, match=r"no numeric array 'other'.*train"):
        read(path, ReadOptions(key="other"))
    np.testing.assert_array_equal(read(path, ReadOptions(key="train")).x[:], X)


@pytest.mark.parametrize("name", [*SAVERS, "x.npy"])
def test_a_truncated_file_is_named(tmp_path, name):
    path = tmp_path / name
    SAVERS.get(name, lambda path, arrays: np.save(path, X))(path, {"x": X})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=name):
        read(path, ReadOptions())


def test_npy_and_plain_hdf5_stay_mapped_with_samples_last(tmp_path):
    stored = np.moveaxis(X, 0, -1).astype(">f4")
    np.save(tmp_path / "x.npy", stored)
    save_hdf5(tmp_path / "x.h5", {"group/x": stored})
    for name, key in (("x.npy", None), ("x.h5", "/group/x")):
        x = read(tmp_path / name, ReadOptions(key=key, sample_axis=-1)).x
        assert isinstance(x, np.memmap) and x.filename == tmp_path / name
        np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, list, lambda x: (x, torch.arange(6)), lambda x: x.requires_grad_()]
)
def test_bfloat16_tensors_in_containers(tmp_path, wrap):
    x = torch.from_numpy(X).bfloat16()
    torch.save(wrap(x.clone()), tmp_path / "x.pt")
    np.testing.assert_array_equal(read(tmp_path / "x.pt", ReadOptions()).x, x.float())


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.pt"])
def test_pickled_code_is_not_run(tmp_path, name):
    payload = Touch(tmp_path / "ran")
    if name == "x.pt":
        torch.save(payload, tmp_path / name)
    else:
        (np.save if name == "x.npy" else np.savez)(tmp_path / name, np.array([[payload]]))
    with pytest.raises(ValueError, match="pickled"):
        read(tmp_path / name, ReadOptions())
    assert not payload.path.exists()


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (X.astype(complex), {}, "complex128"),
        (X[:0], {}, "empty"),
        (X.ravel(), {}, "--shape 1"),
        (X, {"sample_axis": 3}, "--sample-axis 3 is outside"),
        (X, {"resize": (2, 2)}, "--resize does not apply"),
        (X, {"model_shape": (4, 3)}, "shape 3 x 4, but the model was fitted to 4 x 3"),
    ],
)
def test_unusable_arrays(tmp_path, array, options, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.npy", ReadOptions(**options))


@pytest.mark.parametrize(
    ("stored", "expected"), [(X.reshape(6, 12), X), (np.moveaxis(X, 0, -1), X), (X[2], X[2:3])]
)
def test_a_model_settles_the_layout(tmp_path, stored, expected):
    np.save(tmp_path / "x.npy", stored)
    x = read(tmp_path / "x.npy", ReadOptions(model_shape=(3, 4))).x
    np.testing.assert_array_equal(x, expected)


@pytest.mark.parametrize(
    ("name", "module", "message"),
    [
        ("x.h5", "h5py", r"\[hdf5\].*pip install h5py"),
        ("x.safetensors", "safetensors", r"\[safetensors\].*pip install safetensors"),
        ("x.nii.gz", "nibabel", r"\[nifti\].*pip install nibabel"),
        ("x.parquet", "pyarrow", r"\[arrow\].*pip install pyarrow"),
        ("x.png", "PIL", r"\[images\].*pip install pillow"),
    ],
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, name, module, message):
    (tmp_path / name).write_bytes(b"data")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=message):
        read(tmp_path / name, ReadOptions())


SPARSE = X.reshape(6, 12).clip(0).astype(float)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", ["matrix", "array"])
def test_scipy_sparse_files(tmp_path, form, kind):
    path = tmp_path / "x.npz"
    scipy.sparse.save_npz(path, getattr(scipy.sparse, f"{form}_{kind}")(SPARSE))
    np.testing.assert_array_equal(read(path, ReadOptions()).x[1:4], SPARSE[1:4])
    x = read(path, ReadOptions(sample_axis=-1, shape=(2, 3))).x
    np.testing.assert_array_equal(x[5:8], SPARSE.T.reshape(12, 2, 3)[5:8])


def add_matlab_73(path, name, values, kind):
    with h5py.File(path, "r+") as file:
        if scipy.sparse.issparse(values):
            node = file.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(values.shape[0])
            node["data"] = values.data
            node["ir"], node["jc"] = values.indices.astype("u8"), values.indptr.astype("u8")
        else:
            node = file.create_dataset(name, data=values)
        node.attrs["MATLAB_class"] = np.bytes_(kind)


def test_matlab_73_sparse_matrix_beside_vectors_and_text(tmp_path):
    path = tmp_path / "x.mat"
    save_matlab_73(path, {"age": np.arange(6.0), "#subsystem#/MCOS": np.ones((3, 3))})
    add_matlab_73(path, "X", scipy.sparse.csc_array(SPARSE), "double")
    add_matlab_73(path, "codes", np.full((4, 6), 65, "u2"), "char")
    add_matlab_73(path, "names", np.array([[3707764736, 2, 1, 1, 1, 1]], "u4"), "string")
    for key in (None, "X"):
        samples = read(path, ReadOptions(key=key))
        np.testing.assert_array_equal(samples.x[:], SPARSE)
        assert not samples.notes
    with pytest.raises(ValueError, match="no numeric array 'names'"):
        read(path, ReadOptions(key="names"))

    add_matlab_73(path, "dense", X.T, "single")
    samples = read(path, ReadOptions())
    np.testing.assert_array_equal(samples.x, X)
    assert samples.notes == ["Read 'dense', not X (6 x 12); --key chooses."]


def test_matlab_7_with_a_string_object(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"X": X, "title": "six"})
    handle = matrix(
        13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24))
    )
    string = matrix(17, *(element(1, text) for text in (b"names", b"MCOS", b"string")), handle)
    path.write_bytes(path.read_bytes() + string)
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X)


@pytest.mark.parametrize(
    ("name", "samples", "problem"),
    [
        ("x.mat", {"title": "six"}, "a MATLAB struct"),
        ("x.mat", np.array([X[0], X[1, :2], None], object)[:2], "a MATLAB cell"),
        ("x.npz", np.array([X[0], X[1, :2], None], object), "made of pickled"),
        ("x.npz", X.astype(complex), "complex"),
        ("x.h5", X.astype(complex), "complex"),
        ("x.h5", np.zeros(6, "f4,f4"), "a table of records"),
    ],
)
def test_no_other_array_stands_in_for_unreadable_samples(tmp_path, name, samples, problem):
    path = tmp_path / name
    SAVERS[name](path, {"X": samples, "age": np.ones((6, 1))})
    with pytest.raises(ValueError, match=f"'X' is {problem}.*--key: age"):
        read(path, ReadOptions())
    assert read(path, ReadOptions(key="age")).x.shape == (6, 1)
    SAVERS[name](path, {"X": samples, "other": X})
    assert f"Read 'other'; 'X' is {problem}" in read(path, ReadOptions()).notes[0]
    with pytest.raises(ValueError, match=f"'X' is {problem}"):
        read(path, ReadOptions(key="X"))


def test_what_lies_in_matlab_structs_and_cells(tmp_path):
    path, cell, people = tmp_path / "x.mat", np.empty(6, object), np.empty(6, [("z", object)])
    for index, x in enumerate(X):
        cell[index] = people["z"][index] = x
    study = {"EEG": {"data": X, "rate": 100.0, "name": "six", "deep": {"trial": cell}}}
    scipy.io.savemat(path, study | {"people": people, "cell": cell})
    for key in ("EEG/data", "EEG.data", "EEG/deep/trial", "people/z", "cell"):
        np.testing.assert_array_equal(read(path, ReadOptions(key=key)).x, X)
    with pytest.raises(ValueError, match=r"--key one of: EEG/data \(6 x 3 x 4\)"):
        read(path, ReadOptions(key="EEG/other"))
    scipy.io.savemat(path, {"EEG": {"data": X, "rate": 100.0}})
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X)
    save_matlab_73(path, {"EEG/data": X})
    np.testing.assert_array_equal(read(path, ReadOptions(key="EEG.data")).x, X)
    scipy.io.savemat(path, {"person": {"thickness": X.ravel()}})
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X.reshape(1, -1))


@pytest.mark.parametrize("beside", [{"rate": 250}, {"age": np.arange(6.0)}, {"set": {"rate": 9}}])
@pytest.mark.parametrize("shape", [(1, 6), (6, 1)])
def test_a_matlab_cell_is_found_beside_numbers(tmp_path, beside, shape):
    path, cell = tmp_path / "x.mat", np.empty(6, object)
    cell[:] = list(X)
    scipy.io.savemat(path, {"trials": cell.reshape(shape), **beside})
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X)
    scipy.io.savemat(path, {"EEG": {"data": X}, **beside})
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X)
    scipy.io.savemat(path, {"trials": cell.reshape(shape), "design": np.ones((6, 2)), **beside})
    assert "--key trials reads it" in read(path, ReadOptions()).notes[0]


def test_a_cell_of_matlab_73(tmp_path):
    path = tmp_path / "x.mat"
    save_matlab_73(path, {"rate": np.ones((1, 1)), **{f"#refs#/{i}": x for i, x in enumerate(X)}})
    with h5py.File(path, "a") as file:
        references = [[file[f"#refs#/{i}"].ref] for i in range(6)]
        cell = file.create_dataset("trials", data=references, dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
    np.testing.assert_array_equal(read(path, ReadOptions()).x, X)
