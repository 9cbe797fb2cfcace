"""NumPy, PyTorch and safetensors files. None of these readers runs pickled code."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
import torch

from .._extras import require
from .keys import choose_key
from .records import ReadOptions, Samples

_PICKLED = "it holds pickled Python objects, which are never loaded because they can run code."


def read_npy(path: Path, options: ReadOptions) -> Samples:
    """Map a .npy file into memory."""
    with path.open("rb") as file:
        _, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ValueError(f"{_PICKLED} Save one array of numbers with numpy.save.")
    try:
        return Samples(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        raise ValueError("the file is shorter than its header says. Copy it again.") from error


def read_npz(path: Path, options: ReadOptions) -> Samples:
    """Load one array of a .npz archive."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    headers[name.removesuffix(".npy")] = _npy_header(file)
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
        if not shapes and any(dtype.hasobject for _, dtype in headers.values()):
            raise ValueError(f"{_PICKLED} Save arrays of numbers with numpy.savez.")
        with archive.open(choose_key(shapes, options.key) + ".npy") as file:
            return Samples(np.lib.format.read_array(file, allow_pickle=False))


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
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    return Samples(_to_numpy(tensors[choose_key(shapes, options.key)]))


def read_safetensors(path: Path, options: ReadOptions) -> Samples:
    """Load one tensor of a .safetensors file."""
    safetensors = require("safetensors", "Reading a .safetensors file")
    with safetensors.safe_open(path, framework="pt") as file:
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        return Samples(_to_numpy(file.get_tensor(choose_key(shapes, options.key))))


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
