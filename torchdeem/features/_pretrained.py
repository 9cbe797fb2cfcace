"""An image encoder from the Hugging Face hub or a folder, through the transformers library."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, normalize

from .._extras import require
from ._base import floating, positive

_USUAL_SIZE = 224
_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
_PICTURES = 16  # that go through the encoder at once


class Pretrained(nn.Module):
    """Describe pictures by the embedding of a pretrained encoder, such as DINOv2, ViT or ResNet.

    Pictures of any size are scaled whole to the encoder's, and get the means and deviations of
    its training. The weights are frozen, and are not part of a state dict or a model file, which
    hold the name. Only safetensors weights are read, and no code from the hub is run. It needs the
    extra `torchdeem[pretrained]`.

    Args:
        name: A model on the Hugging Face hub, such as `"facebook/dinov2-small"`, or a folder that
            `save_pretrained` wrote.
        size: The height and width at which the encoder sees pictures. By default it is the one
            that the model names. A smaller one is faster, if the model takes it.
        white: The value of a white pixel. By default it is 255, as in picture files, but 1 for a
            picture whose values all lie below 2.

    Shape:
        (n, height, width), (n, height, width, 3) or (n, 3, height, width) to (n, d) unit rows.

    Examples:
        >>> import tempfile, transformers
        >>> config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     transformers.ResNetModel(config).save_pretrained(folder)
        ...     encoder = Pretrained(folder, size=32)  # Or Pretrained("facebook/dinov2-small").
        >>> encoder(255 * torch.rand(5, 48, 64, 3)).shape
        torch.Size([5, 16])
    """

    def __init__(
        self, name: str | os.PathLike[str], *, size: int | None = None, white: float | None = None
    ) -> None:
        super().__init__()
        if white is not None and not white > 0:
            raise ValueError(f"white is {white!r}; pass the value of a white pixel, 255 or 1.")
        self.name = os.path.abspath(name) if os.path.isdir(name) else os.fspath(name)
        self.white = None if white is None else float(white)
        encoder, settings = _load(self.name)
        self.size = _named_size(settings, encoder) if size is None else positive("size", size)
        self._statistics = [settings.get(key) or usual for key, usual in _IMAGENET.items()]
        self._loaded = [encoder]  # A list hides it from the state dict, and from train().

    def forward(self, X: Tensor) -> Tensor:
        """Return the (n, d) embeddings of the pictures `X`, differentiable in `X`."""
        x = _colours_first(floating(X, self))
        if not len(x):
            return self.forward(x.new_zeros(1, *x.shape[1:]))[:0]
        with torch.inference_mode(False):  # The weights outlive any such mode.
            self._loaded = self._loaded or [_load(self.name)[0]]
            encoder = self._loaded[0].to(x.device)
        statistics = torch.tensor(self._statistics, dtype=torch.float32, device="cpu")
        mean, deviation = statistics.to(x.device)[..., None, None]
        parts = []
        for part in x.split(_PICTURES):
            white = self.white or torch.where(part.amax((1, 2, 3), keepdim=True) < 2, 1, 255)
            part = part.float() / white
            if part.shape[2:] != (self.size, self.size):
                part = interpolate(part, (self.size, self.size), mode="bicubic", antialias=True)
            parts.append(_embedding(encoder(pixel_values=(part - mean) / deviation)))
        return normalize(torch.cat(parts), dim=1).to(x.dtype)

    def _arguments(self) -> dict[str, Any]:
        """Return what makes a map like this one."""
        return {"name": self.name, "size": self.size, "white": self.white}

    def extra_repr(self) -> str:
        return f"{self.name!r}, size={self.size}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loaded": []}


def _load(name: str) -> tuple[nn.Module, dict[str, Any]]:
    """Return the frozen encoder, and the settings of its preprocessing."""
    transformers = require("transformers", f"The encoder {name}")
    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # It lists the weights of a classifier's head, which is not used.
    try:
        with torch.inference_mode(False), torch.random.fork_rng([]):
            model, report = transformers.AutoModel.from_pretrained(
                name, trust_remote_code=False, use_safetensors=True, output_loading_info=True
            )
        file = transformers.utils.cached_file(
            name, "preprocessor_config.json", _raise_exceptions_for_missing_entries=False
        )
    except (OSError, ValueError) as error:
        raise OSError(
            f"Cannot load the encoder {name!r}. Name a model on huggingface.co that has "
            "safetensors weights and no code of its own, such as facebook/dinov2-small. Without a "
            "network, fetch it with `hf download NAME --local-dir FOLDER` and name that folder. "
            f"({str(error).splitlines()[0]})"
        ) from error
    finally:
        logging.set_verbosity(verbosity)
    encoder = getattr(model, "vision_model", model)  # CLIP has a tower for text too.
    if getattr(encoder, "main_input_name", "pixel_values") != "pixel_values":
        raise ValueError(
            f"{name} is no image encoder. Name one such as facebook/dinov2-small, or pass your "
            "own nn.Module as features."
        )
    if any(key.startswith("pooler.") for key in report["missing_keys"]):
        encoder.pooler = None  # A classifier has none, so its weights would be random.
    settings = json.loads(Path(file).read_text("utf-8")) if file else {}
    return encoder.float().eval().requires_grad_(False), settings


def _named_size(settings: dict[str, Any], encoder: Any) -> int:
    size = settings.get("crop_size") or settings.get("size")
    size = size.get("height") or size.get("shortest_edge") if isinstance(size, dict) else size
    size = size or getattr(encoder.config, "image_size", None)
    return size if isinstance(size, int) else _USUAL_SIZE


def _colours_first(x: Tensor) -> Tensor:
    """Lay pictures out as (n, 1 or 3, height, width)."""
    if x.ndim == 3:
        return x[:, None]
    if x.ndim == 4 and x.shape[3] in (1, 3):
        return x.movedim(3, 1)
    if x.ndim == 4 and x.shape[1] in (1, 3):
        return x
    raise ValueError(
        f"An image encoder needs grey or RGB pictures, but the samples have shape "
        f'{tuple(x.shape[1:])}. For other signals, use features="scattering" or "kernels".'
    )


def _embedding(output: Any) -> Tensor:
    """Take the model's own pooling, or else a transformer's class token or the mean of a map."""
    if getattr(output, "pooler_output", None) is not None:
        return output.pooler_output.flatten(1)
    states = output.last_hidden_state
    return states[:, 0] if states.ndim == 3 else states.flatten(2).mean(2)
