"""Segment a batch of pictures at once, each by its own tokens.

    python examples/segment_tokens.py [--encoder facebook/dinov2-small] [--out segments.png]

Each picture is a clustering problem of its own, and `BatchedDEEM` solves all of them in one call.
By default a token is an 8 x 8 patch of pixels. With `--encoder`, which needs transformers, it is
that vision transformer's token. The pictures are crops of the two photographs that scikit-learn
ships.
"""

import argparse
import math

import numpy as np
import torch
from matplotlib import pyplot
from sklearn.datasets import load_sample_images
from torch import Tensor

from torchdeem.nn import BatchedDEEM

SIDE, PATCH = 224, 8


def crops() -> Tensor:
    """Return six pictures, as (6, 3, SIDE, SIDE) values from 0 to 1."""
    photographs = torch.tensor(np.stack(load_sample_images().images)).movedim(3, 1) / 255
    return torch.cat([photographs[..., 100 : 100 + SIDE, x : x + SIDE] for x in (0, 200, 400)])


def patches(pictures: Tensor) -> Tensor:
    """Return (B, n, 3, PATCH, PATCH) tokens."""
    grid = pictures.unfold(2, PATCH, PATCH).unfold(3, PATCH, PATCH)
    return grid.flatten(2, 3).transpose(1, 2)


@torch.no_grad()
def encoded(pictures: Tensor, name: str) -> Tensor:
    """Return the (B, n, width) tokens of the patches, without the class token and registers."""
    from transformers import AutoModel

    encoder = AutoModel.from_pretrained(name)
    tokens = encoder((pictures - 0.45) / 0.225).last_hidden_state  # about ImageNet's moments
    return tokens[:, -((SIDE // encoder.config.patch_size) ** 2) :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", type=int, default=3)
    parser.add_argument("--encoder")
    parser.add_argument("--out", default="segments.png")
    options = parser.parse_args()

    pictures = crops()
    tokens = encoded(pictures, options.encoder) if options.encoder else patches(pictures)
    labels = BatchedDEEM(options.k)(tokens).labels
    maps = labels.unflatten(1, (math.isqrt(labels.shape[1]), -1))

    figure, axes = pyplot.subplots(2, len(pictures), figsize=(12, 4), layout="constrained")
    for (above, below), picture, segments in zip(axes.T, pictures, maps, strict=True):
        above.imshow(picture.movedim(0, 2))
        below.imshow(segments, cmap="tab10", vmin=0, vmax=9)
        above.set_axis_off()
        below.set_axis_off()
    figure.savefig(options.out)
    pyplot.close(figure)
    print(f"{len(maps)} maps of {maps.shape[1]} x {maps.shape[2]} tokens are in {options.out}")


if __name__ == "__main__":
    main()
