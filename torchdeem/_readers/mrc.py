"""MRC, through mrcfile: a stack of pictures or of volumes, or one of either."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axes, Axis, spaced
from .folders import has_suffix, naming
from .header import Header
from .records import MapFormat, ReadOptions, Samples
from .stacks import concatenate, stack
from .wording import dimensions

SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".mrc.gz", ".map.gz", ".mrcs.gz")
_STACK_SUFFIXES = (".mrcs", ".mrcs.gz")
_GEOMETRY = ("origin", "nxstart", "nystart", "nzstart", "mapc", "mapr", "maps", "cellb")
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 40  # In the field `extra2`, where IMOD's flags follow it.
_STACK_OR_VOLUME = (
    "Took each section as a sample, but the header also fits one volume. If it is a volume, pass a "
    "folder of them; if it is a stack, --sample-axis 0 says so."
)


def read_mrc(path: Path, options: ReadOptions) -> Samples:
    """Read one file, with the axes sections, rows and columns."""
    x, header, voxel_size = _load(path)
    if options.version > 3 and x.dtype == np.int8 and _has_unsigned_bytes(header):
        x = x.view(np.uint8)
    notes = []
    is_open = not options.whole and (options.sample_axis, options.model_shape) == (None, None)
    if is_open and not _is_stack(path, x, header):
        if x.ndim == 2 or header.ispg != 0:
            raise ValueError(
                f"it is a single image of {dimensions(x.shape)}. Pass a stack or a folder, or "
                "cluster its sections with --sample-axis 0."
            )
        notes.append(_STACK_OR_VOLUME)  # RELION writes volumes so, and IMOD writes stacks so.

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        import mrcfile

        maps = maps.reshape(-1, *maps.shape[-3:]) if maps.ndim > 4 else maps
        with mrcfile.new(path, maps.astype(np.float32), overwrite=True) as written:
            if maps.ndim == 3 and samples.x.ndim == 3:
                written.set_image_stack()
            written.voxel_size = voxel_size
            for field in _GEOMETRY:
                written.header[field] = header[field]

    suffix = ".mrcs" if has_suffix(path, _STACK_SUFFIXES) else ".mrc"
    maps = None if options.sample_axis else MapFormat(suffix, save)
    return Samples(x, notes=notes, header=Header(_axes(header, voxel_size)[-x.ndim :]), maps=maps)


def read_folder(files: Mapping[str, Path], options: ReadOptions) -> Samples:
    """Take each particle of a folder of stacks as a sample, and otherwise each file."""
    for name, path in files.items() if options.version > 3 else ():
        with naming(name):
            x, header, _ = _load(path)
        if x.ndim > 2 and _is_stack(path, x, header) and x.shape != options.model_shape:
            return concatenate(read_mrc, files, options, x.ndim - 1)
        if x.ndim > 2:  # One picture alone may be a stack of one, so it decides nothing.
            break
    return stack(read_mrc, files, options)


def _load(path: Path) -> tuple[np.ndarray, Any, Any]:
    """Return a file's values, its header, and the size of its voxels."""
    mrcfile = require("mrcfile", "Reading MRC")
    opened = mrcfile.open if has_suffix(path, (".gz",)) else mrcfile.mmap
    # Older programs leave out parts of the header, such as the counts that give a voxel's size.
    with opened(path, permissive=True) as file, np.errstate(divide="ignore", invalid="ignore"):
        if file.data is None:
            raise ValueError("it is incomplete, or not an MRC file. Copy it again.")
        return file.data, file.header.copy(), file.voxel_size


def _is_stack(path: Path, x: np.ndarray, header: Any) -> bool:
    """Tell whether a file is marked as a stack. Many programs mark one only by its suffix."""
    if x.ndim != 3:
        return x.ndim == 4
    is_marked = header.ispg == 0 and header.mz != header.nz
    return is_marked or len(x) == 1 or has_suffix(path, _STACK_SUFFIXES)


def _has_unsigned_bytes(header: Any) -> bool:
    """Tell whether bytes run from 0 to 255, as they did in many programs before MRC2014."""
    stamp, flags = np.frombuffer(header.extra2.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header.dmin >= 0 and header.dmax > 127)


def _axes(header: Any, voxel_size: Any) -> Axes:
    """Return the axes of a stack of volumes. Other files have the last few of these."""
    names = [{1: "x", 2: "y", 3: "z"}.get(int(header[f]), "") for f in ("maps", "mapr", "mapc")]
    steps = [float(voxel_size[name]) if name else None for name in names]
    return Axis("volumes"), *(spaced(n, step, "Å") for n, step in zip(names, steps, strict=True))
