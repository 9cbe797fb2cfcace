"""MRC, through mrcfile: a stack of pictures or of volumes, or one of either."""

from pathlib import Path

import numpy as np

from .._extras import require
from .axes import Axis
from .folders import has_suffix
from .header import Header
from .records import MapFormat, ReadOptions, Samples
from .wording import dimensions

SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".mrc.gz", ".map.gz")
_GEOMETRY = ("origin", "nxstart", "nystart", "nzstart", "mapc", "mapr", "maps", "cellb")


def read_mrc(path: Path, options: ReadOptions) -> Samples:
    """The axes are sections, rows and columns. Many programs mark a stack only by `.mrcs`."""
    mrcfile = require("mrcfile", "Reading MRC")
    opened = mrcfile.open if has_suffix(path, (".gz",)) else mrcfile.mmap
    with opened(path, permissive=True) as file:  # Older programs leave out parts of the header.
        x, header, voxel_size = file.data, file.header.copy(), file.voxel_size
        is_volume = x is not None and file.is_volume() and not has_suffix(path, (".mrcs",))
    if x is None:
        raise ValueError("it is incomplete, or not an MRC file. Copy it again.")
    is_one = x.ndim == 2 or (is_volume and len(x) > 1)
    if is_one and not options.whole and (options.sample_axis, options.model_shape) == (None, None):
        raise ValueError(
            f"it is a single image of {dimensions(x.shape)}. Pass a stack or a folder, or cluster "
            "its sections with --sample-axis 0."
        )

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        maps = maps.reshape(-1, *maps.shape[-3:]) if maps.ndim > 4 else maps
        with mrcfile.new(path, maps.astype(np.float32), overwrite=True) as written:
            if maps.ndim == 3 and samples.x.ndim == 3:
                written.set_image_stack()
            written.voxel_size = voxel_size
            for field in _GEOMETRY:
                written.header[field] = header[field]

    names = [{1: "x", 2: "y", 3: "z"}.get(int(header[f]), "") for f in ("maps", "mapr", "mapc")]
    axes = tuple(map(Axis, ["volumes", *names][-x.ndim :]))
    suffix = ".mrcs" if has_suffix(path, (".mrcs",)) else ".mrc"
    return Samples(
        x, header=Header(axes), maps=None if options.sample_axis else MapFormat(suffix, save)
    )
