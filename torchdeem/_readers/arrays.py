"""NumPy, PyTorch and safetensors files. None of these readers runs pickled code."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import torch

from .._extras import require
from .keys import Variable, choose_key
from .lazy import Array, from_sparse
from .records import ReadOptions, Samples

_PICKLED = "pickled Python objects, which are never loaded because they can run code"
_PROBLEMS = {"O": f"made of {_PICKLED}", "V": "a table of records", "c": "complex"}  # By kind.
_SPARSE_POSITIONS = {"indptr", "offsets", "row", "coords"}  # Each sparse format stores one.


def read_npy(path: Path, options: ReadOptions) -> Samples:
    """Map a .npy file into memory."""
    with path.open("rb") as file:
        _, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ValueError(f"it holds {_PICKLED}. Save one array of numbers with numpy.save.")
    try:
        return Samples(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        raise ValueError("the file is shorter than its header says. Copy it again.") from error


def read_npz(path: Path, options: ReadOptions) -> Samples:
    """Load one array of a .npz archive, or the matrix that `scipy.sparse.save_npz` wrote."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    headers[name.removesuffix(".npy")] = _npy_header(file)
        if options.key is None and "format" in headers and headers.keys() & _SPARSE_POSITIONS:
            return Samples(_load_sparse(path))
        variables = {
            name: Variable(shape, _PROBLEMS.get(dtype.kind))
            for name, (shape, dtype) in headers.items()
            if dtype.kind in "biuf" or dtype.kind in _PROBLEMS
        }
        name, notes = choose_key(variables, options.key)
        with archive.open(name + ".npy") as file:
            return Samples(np.lib.format.read_array(file, allow_pickle=False), notes=notes)


def read_torch(path: Path, options: ReadOptions) -> Samples:
    """Load a tensor saved with `torch.save`, alone or inside dictionaries and lists."""
    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it is damaged, or holds pickled objects other than tensors, which are never loaded "
            "because they can run code. Save a plain tensor with torch.save."
        ) from error
    tensors = dict(_tensors_in(saved, ""))
    variables = {name: Variable(tuple(tensor.shape)) for name, tensor in tensors.items()}
    name, notes = choose_key(variables, options.key)
    return Samples(_to_numpy(tensors[name]), notes=notes)


def read_safetensors(path: Path, options: ReadOptions) -> Samples:
    """Load one tensor of a .safetensors file."""
    safetensors = require("safetensors", "Reading a .safetensors file")
    with safetensors.safe_open(path, framework="pt") as file:
        names = file.keys()
        variables = {name: Variable(tuple(file.get_slice(name).get_shape())) for name in names}
        name, notes = choose_key(variables, options.key)
        return Samples(_to_numpy(file.get_tensor(name)), notes=notes)


def _load_sparse(path: Path) -> Array:
    import scipy.sparse

    matrix = scipy.sparse.load_npz(path)
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format()  # SciPy trusts the positions, and a damaged one would crash it.
    return from_sparse(matrix) if matrix.ndim == 2 else matrix.toarray()


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = parse(file)
    except ValueError as error:
        raise ValueError("it is damaged, or was not written by numpy.save.") from error
    return shape, dtype


def _tensors_in(saved: object, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield every tensor with its path, such as `train/x`."""
    if isinstance(saved, list) and len(saved) > 2:  # One tensor for each sample?
        shapes = {item.shape if isinstance(item, torch.Tensor) else None for item in saved}
        if len(shapes) == 1 and None not in shapes:
            saved = torch.stack(saved)
    if isinstance(saved, torch.Tensor):
        yield name, saved
    elif isinstance(saved, Mapping | list | tuple):
        for key, item in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors_in(item, f"{name}/{key}" if name else str(key))


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.detach().to_dense()
    if tensor.is_floating_point() and tensor.dtype not in (torch.half, torch.float, torch.double):
        tensor = tensor.float()  # NumPy has no bfloat16 and no 8-bit floats.
    return tensor.numpy()
