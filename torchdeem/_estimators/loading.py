"""Read a model file, without running any code from it."""

import json
import os
import zipfile
from typing import Any, BinaryIO

import torch
from torch import nn

from . import details, maps, state
from .deem import DEEM
from .gmm import TensorGMM
from .saving import FORMAT, decoded


def load(path: str | os.PathLike[str], *, features: nn.Module | None = None) -> DEEM | TensorGMM:
    """Return the model that `save` wrote to `path`, on the CPU; move it with `.to(device)`.

    Args:
        path: The model file.
        features: The module of your own that the model was fitted with, since a file holds no
            code; or a `Pretrained` encoder, if the one that the file names lies elsewhere now.

    Returns:
        The model, whichever version of torchdeem wrote it.

    Examples:
        >>> X = datasets.simulate("M3", random_state=0).X
        >>> model = DEEM(3, random_state=0).fit(X)
        >>> model.save("model.pt")
        >>> torch.equal(load("model.pt").predict(X), model.labels_)
        True
    """
    with open(path, "rb") as file:
        try:
            return _build(_read(file), features)
        except ValueError as error:
            raise ValueError(
                f"Cannot load {os.fspath(path)} as a torchdeem model: {error}."
            ) from error


def _read(file: BinaryIO) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:  # torch does not compare the checksums itself.
            unchecked = not any(member.CRC for member in archive.infolist())  # It may omit them.
            intact = unchecked or archive.testzip() is None
    except Exception:
        intact = False
    if not intact:
        raise ValueError(
            "it is truncated, damaged or another kind of file. Copy it again, or write it anew "
            "with model.save(path)"
        )
    file.seek(0)
    try:
        return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:
        raise ValueError(
            "it holds more than plain tensors, and pickled objects are never loaded. Write it with "
            "model.save(path)"
        ) from error


def _build(content: Any, features: nn.Module | None) -> DEEM | TensorGMM:
    if (
        not isinstance(content, dict)
        or not isinstance(content.get("format"), str)
        or content["format"] != FORMAT
    ):
        raise ValueError(
            "it was not written by model.save(path). For a state dict, use load_state_dict"
        )
    details.check_version(content.get("version"))
    try:
        kinds: dict[str, Any] = {"DEEM": DEEM, "TensorGMM": TensorGMM}
        arguments = json.loads(content["arguments"], object_hook=decoded)
        record = state.decode(content["state"])[1]["_features"]
        maps.require_module(record, features)
        if features is not None:
            arguments["features"] = features
        elif isinstance(arguments.get("features"), dict):
            arguments["features"] = maps.built(arguments["features"]["map"])
        model = kinds[content["estimator"]](**arguments)
        model.load_state_dict(content["state"], strict=False)  # A subclass's entries are left.
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"its content is damaged ({error}). Save the model again") from error
    return model
