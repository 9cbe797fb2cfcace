"""What a model remembers of its files, so that `predict` reads new ones in the same way."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._readers import ReadOptions, Samples
from .._readers.axes import Axis
from .._readers.fitted import flags_to_keep
from .._readers.header import Header
from .._readers.records import VERSION

if TYPE_CHECKING:
    from .. import DEEM, TensorGMM


def remember(model: DEEM, samples: Samples, data: Path, options: ReadOptions) -> None:
    """Keep the samples' header, the reading flags, and the mask's place if it is among them."""
    mask, header = options.mask, samples.header
    inside = mask is not None and mask.absolute().is_relative_to(data.absolute())
    model._input_format = {
        "columns": None if samples.columns is None else list(samples.columns),
        "affine": None if samples.affine is None else samples.affine.tolist(),
        "mask": mask.absolute().relative_to(data.absolute()).as_posix()
        if mask and inside
        else None,
        "axes": [
            [axis.name, axis.labels and [*axis.labels], dict(axis.attributes), axis.step]
            for axis in header.axes or ()
        ],
        "quantity": header.quantity,
        "units": header.units,
        "pixel_types": header.pixel_types and [*header.pixel_types],
        "files": options.files,
        "format": samples.format,
        "flags": flags_to_keep(samples, options),
        "version": VERSION,
    }


def recall(model: DEEM | TensorGMM, file: Path, data: Path, options: ReadOptions) -> ReadOptions:
    """Add to `options` what the model, which was loaded from `file`, settles about `data`."""
    kept = model._input_format
    if kept is None:  # Version 1 kept only the names, beside the model.
        kept = {"columns": torch.load(file, "cpu", weights_only=True, mmap=True).get("columns")}
    columns = kept.get("columns") or getattr(model, "feature_names_in_", None)
    columns = None if columns is None else tuple(map(str, columns))
    axes = tuple(Axis(*axis) for axis in kept.get("axes") or ())
    axes = axes or tuple(_fitted_axis(*axis) for axis in (model._axis_labels or {}).items())
    if not axes and columns and model.means_.shape[1:] == (len(columns),):
        axes = (Axis("", columns),)
    header = Header(
        axes=axes or None,
        affine=np.array(kept["affine"]) if kept.get("affine") else None,
        quantity=kept.get("quantity"),
        units=kept.get("units"),
        pixel_types=tuple(kept.get("pixel_types") or ()) or None,
    )
    flags = kept.get("flags", {}).items()
    return replace(
        options,
        allow_missing=model.get_params()["missing"] == "impute",
        model_shape=tuple(model.means_.shape[1:]),
        model_columns=columns,
        model_header=header,
        model_mask=None if model.mask_ is None else model.mask_.cpu().numpy(),
        model_mask_file=data / kept["mask"] if kept.get("mask") else None,
        model_files=kept.get("files"),
        model_format=kept.get("format"),
        model_flags={name: tuple(v) if isinstance(v, list) else v for name, v in flags},
        version=_version(model._input_format),
    )


def _version(kept: dict[str, Any] | None) -> int:
    """Return the way in which the fit's files were read. Version 2 did not yet note it."""
    if kept is None:
        return 1
    if not kept:  # A fit in Python, whose values no reader of ours had a hand in.
        return VERSION
    return kept.get("version", 2)


def _fitted_axis(name: str, labels: list[str] | None) -> Axis:
    """A fit in Python keeps an xarray's coordinates as the text of floats."""
    if labels and all(re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)", text) for text in labels):
        return Axis(name, [*map(float, labels)])
    return Axis(name, labels)
