"""GIFTI and CIFTI, through nibabel: a row for each map, and a column for each place."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axis, numbered, spaced
from .folders import has_suffix
from .header import Header
from .records import MapFormat, ReadOptions, Samples

_NIFTI_2, _INTENT = 540, slice(504, 508)  # The size of that header, and where its intent lies.
_CIFTI_INTENTS = range(3000, 3100)
_INTENTS = {"dscalar": 3006, "pscalar": 3008, "pconnscalar": 3012}
_MESH_INTENTS = (1008, 1009)  # Points and triangles.
_NODE_INDEX = 2002


def is_cifti(file: Path) -> bool:
    """CIFTI has the suffix and the header of NIfTI-2, with intent codes of its own."""
    if not has_suffix(file, (".nii",)) or not file.is_file():
        return False
    with file.open("rb") as stream:
        header = stream.read(_NIFTI_2)
    order: Any = "little" if header[:1] != b"\0" else "big"
    size, intent = (int.from_bytes(field, order) for field in (header[:4], header[_INTENT]))
    return size == _NIFTI_2 and intent in _CIFTI_INTENTS


def read_cifti(path: Path, options: ReadOptions) -> Samples:
    nibabel = require("nibabel", "Reading CIFTI")
    cifti, image = nibabel.cifti2, nibabel.load(path)
    found = [image.header.get_axis(index) for index in range(image.ndim)]
    places = [a for a in found if isinstance(a, cifti.BrainModelAxis | cifti.ParcelsAxis)]
    x = np.asanyarray(image.dataobj)
    if image.ndim == 3 and found[2] not in places:  # Matrices are counted by the last axis.
        x, found = np.moveaxis(x, 2, 0), [found[2], *found[:2]]
    parcels = all(isinstance(axis, cifti.ParcelsAxis) for axis in places)
    kind = ("p" if parcels else "d") + ("scalar" if len(places) == 1 else "connscalar")

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        rows = maps.reshape(-1, *map(len, places))
        names = cifti.ScalarAxis([str(index) for index in range(len(rows))])
        if len(places) == 1:
            written = cifti.Cifti2Image(rows, (names, *places))
        else:
            written = cifti.Cifti2Image(np.moveaxis(rows, 0, -1), (*places, names))
        written.nifti_header.set_intent(_INTENTS[kind])
        written.to_filename(path)

    keeps_places = options.whole or (not options.sample_axis and x.ndim > len(places))
    maps = MapFormat(f".{kind}.nii", save) if keeps_places and kind in _INTENTS else None
    axes = tuple(_axis(axis, cifti, options) for axis in found)
    return Samples(x, header=Header(axes), maps=maps)


def _axis_of_maps(names: Sequence[str], options: ReadOptions) -> Axis:
    """Label maps such as thickness and curvature, so that a file may hold them in any order."""
    named = options.version > 3 and len({*names}) > 1
    return Axis("maps", numbered(names) if named else None)


def _axis(axis: Any, cifti: Any, options: ReadOptions) -> Axis:
    if isinstance(axis, cifti.SeriesAxis):
        return spaced("maps", axis.step, axis.unit.lower())
    if isinstance(axis, cifti.ParcelsAxis):
        return Axis("parcels", axis.name.tolist())
    if not isinstance(axis, cifti.BrainModelAxis):
        return _axis_of_maps(axis.name.tolist(), options)
    places = zip(axis.name.tolist(), axis.vertex.tolist(), axis.voxel.tolist(), strict=True)
    labels = [
        f"{name.removeprefix('CIFTI_STRUCTURE_')} {voxel if vertex < 0 else vertex}"
        for name, vertex, voxel in places
    ]
    return Axis("grayordinates", labels)


def read_gifti(path: Path, options: ReadOptions) -> Samples:
    nibabel = require("nibabel", "Reading GIFTI")
    image = nibabel.load(path)
    if any(array.intent == _NODE_INDEX for array in image.darrays):
        raise ValueError("it has values for some vertices only. Save it with one for each vertex.")
    arrays = [array for array in image.darrays if array.intent not in _MESH_INTENTS]
    if not arrays:
        raise ValueError(
            "it holds a surface's mesh, and no values on it. Choose maps, as with --files "
            "'*.shape.gii'."
        )
    x = np.concatenate([array.data.reshape(len(array.data), -1).T for array in arrays])
    key = "AnatomicalStructurePrimary"
    structure = image.meta.get(key) or arrays[0].meta.get(key)

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        rows = [nibabel.gifti.GiftiDataArray(row) for row in maps.reshape(-1, x.shape[1])]
        meta = nibabel.gifti.GiftiMetaData({key: structure} if structure else {})
        nibabel.GiftiImage(meta=meta, darrays=rows).to_filename(path)

    maps = None if options.sample_axis else MapFormat(".func.gii", save)
    names = [array.meta.get("Name", "") for array in arrays] if len(arrays) == len(x) else []
    axes = _axis_of_maps(names, options), Axis(structure or "")
    return Samples(x, header=Header(axes), maps=maps)
