"""What a model remembers of its files, so that `predict` reads new ones in the same way."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._readers import ReadOptions, Samples

if TYPE_CHECKING:
    from .. import DEEM, TensorGMM


def remember(model: DEEM, samples: Samples, data: Path, mask: Path | None) -> None:
    """Keep the columns' names, the voxel grid, and the mask's place if it is among the samples."""
    inside = mask is not None and mask.absolute().is_relative_to(data.absolute())
    model._input_format = {
        "columns": None if samples.columns is None else list(samples.columns),
        "affine": None if samples.affine is None else samples.affine.tolist(),
        "mask": mask.absolute().relative_to(data.absolute()).as_posix()
        if mask and inside
        else None,
    }


def recall(model: DEEM | TensorGMM, file: Path, data: Path, options: ReadOptions) -> ReadOptions:
    """Add to `options` what the model, which was loaded from `file`, settles about `data`."""
    kept = model._input_format
    if kept is None:  # Version 1 kept only the names, beside the model.
        kept = {"columns": torch.load(file, "cpu", weights_only=True, mmap=True).get("columns")}
    columns = kept.get("columns") or getattr(model, "feature_names_in_", None)
    return replace(
        options,
        allow_missing=model.get_params()["missing"] == "impute",
        model_shape=tuple(model.means_.shape[1:]),
        model_columns=None if columns is None else tuple(map(str, columns)),
        model_affine=np.array(kept["affine"]) if kept.get("affine") else None,
        model_mask=None if model.mask_ is None else model.mask_.cpu().numpy(),
        model_mask_file=data / kept["mask"] if kept.get("mask") else None,
        version_1=model._input_format is None,
    )
