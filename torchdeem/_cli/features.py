"""`--features`: the map that the samples go through, and the exemplars that stand for its maps."""

import math
import os
import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from tqdm import trange

from .. import DEEM, TensorGMM
from .._data.inputs import open_reader
from .._data.mapped import apply_map, map_rows
from .._estimators import maps
from .._estimators.module import fitted_buffers, install
from .._readers import ReadOptions, Samples
from ..features import Pretrained
from ..metrics import exemplars
from .console import progress
from .study import Study

NAMES = ("auto", *maps.BY_NAME)

_SHOWN = 8  # members of each cluster


@dataclass(frozen=True, eq=False)
class Exemplars:
    """The most typical members of each cluster. A feature has no place that could be mapped."""

    samples: Samples  # As they were read.
    rows: np.ndarray  # (K, n), padded with -1
    meaning: str  # Of the entries that were clustered.


def read_encoder(name: str | None) -> Pretrained | None:
    """Return the image encoder that `--features` names, if it names one."""
    if name is None or name in NAMES:
        return None
    if "/" not in name and not os.path.isdir(name):
        raise ValueError(
            f"--features {name} is unknown. Choose one of {', '.join(NAMES)}, or name an image "
            "encoder, such as facebook/dinov2-small, or its folder."
        )
    return Pretrained(name)


def before_map(options: ReadOptions, model: DEEM | TensorGMM) -> ReadOptions:
    """Have new samples read in the shape that the model's map takes, if it has one."""
    shape, options = model._sample_shape, replace(options, model_shape=model._sample_shape)
    if isinstance(model.features_, Pretrained):  # Pictures may then have any size.
        return replace(options, picture_size=(shape[0], shape[1]))
    return options


def encoded(samples: Samples, encoder: Pretrained, device: torch.device | str) -> Samples:
    """Encode the pictures once, so that the fit, its test and its refits share the work."""
    if samples.mask is not None:
        raise ValueError("An encoder takes whole pictures. Leave out --mask, or --features.")
    reader, parts = open_reader(samples.x), []
    rows = map_rows(reader.dims)
    batches = reader.batches(rows, torch.float32)
    count = math.ceil(len(samples.x) / rows)
    bar = partial(trange, desc="Encoding", unit="batch", leave=False)
    for _ in bar(count) if sys.stderr.isatty() else progress(count, "Encoding"):
        with torch.no_grad():
            x = next(batches).to(device).unflatten(1, reader.dims)
            parts.append(apply_map(encoder, x).cpu().numpy())
    return Samples(np.concatenate(parts), samples.ids)


def attach(model: DEEM, encoder: Pretrained, samples: Samples) -> None:
    """Turn a model of the `encoded` samples into the model that takes the pictures themselves."""
    kept = {name: getattr(model, name) for name in ("labels_", "alternatives_")}
    install(model, fitted_buffers(model), kept | maps.values_of(encoder, samples.x.shape[1:]))
    model.features = encoder


def find_exemplars(
    model: DEEM, given: Samples, samples: Samples, encoder: Pretrained | None, study: Study
) -> Exemplars | None:
    """Return None without a map. The model takes the `given` form of the `samples`."""
    if (module := encoder or model.features_) is None:
        return None
    count = _SHOWN + (0 if study.controls is None else int(study.controls.sum()))
    rows = np.asarray(exemplars(model, given.x, count, **study.adjusted))
    if study.controls is not None:  # They are members of no subtype.
        rows = np.where(study.controls[rows], -1, rows)
        rows = np.take_along_axis(rows, np.argsort(rows < 0, 1, kind="stable"), 1)
    return Exemplars(samples, rows[:, :_SHOWN], maps.meaning(maps.recipe(module)))
