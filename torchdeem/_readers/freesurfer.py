"""FreeSurfer's volumes and overlays (.mgz, .mgh), and its files like `lh.thickness`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .folders import has_suffix, starts_with
from .volumes import Volumes

SUFFIXES = (".mgz", ".mgh")


def is_measure(file: Path) -> bool:
    """Tell a file of one value a vertex, which has no suffix of its own."""
    return bool(re.search(r"(^|[\W_])[lr]h[\W_]", file.name)) and starts_with(file, b"\xff\xff\xff")


def _load(path: Path) -> Any:
    nibabel = require("nibabel", "Reading FreeSurfer files")
    if has_suffix(path, SUFFIXES):
        return nibabel.load(path)
    values = nibabel.freesurfer.read_morph_data(path)
    return nibabel.MGHImage(values.astype(np.float32)[:, None, None], np.eye(4))


def _save(values: np.ndarray, grid: Any, path: Path) -> None:
    import nibabel

    single = values.ndim == 4 and values.shape[3] == 1  # MGH has no fourth axis of size 1.
    nibabel.MGHImage(values[..., 0] if single else values, grid.affine).to_filename(path)


VOLUMES = Volumes(_load, ".mgz", _save)
