"""`torchdeem demo`: cluster the Indian Pines scene, beside k-means."""

import argparse
import time
from functools import partial
from pathlib import Path

import torch

from .. import segment
from .._algebra.kmeans import kmeans
from .._extras import require
from .._readers.wording import dimensions
from ..datasets import load_indian_pines
from ..metrics import clustering_error
from .console import warn
from .devices import choose_device
from .outputs import check_targets, write_together

_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def run(args: argparse.Namespace) -> None:
    out: Path = args.out
    device = choose_device(args.device)
    check_targets([out])
    if out.suffix.lower() not in _PICTURE_SUFFIXES:
        raise ValueError(f"--out {out} must end in one of {', '.join(_PICTURE_SUFFIXES)}.")
    scene = load_indian_pines()
    x, count = scene.X.to(device), int(scene.y.max()) + 1
    print(f"Indian Pines: {len(x):,} patches of {dimensions(x.shape[1:])}, {count} land covers")
    print(f"Clustering on {device}, without the labels.", flush=True)

    started = time.perf_counter()
    found, model = segment(
        scene.image, count, patch=3, mask=scene.mask, random_state=args.seed, device=device
    )
    labels = {"DEEM": found[scene.mask]}
    seconds = {"DEEM": time.perf_counter() - started}
    started = time.perf_counter()
    generator = torch.Generator().manual_seed(args.seed)
    labels["k-means"] = kmeans((x - x.mean(0)).flatten(1)[None], count, generator)[0, 0].cpu()
    seconds["k-means"] = time.perf_counter() - started

    errors = {name: clustering_error(scene.y, found) for name, found in labels.items()}
    print(f"\n{'':9}{'error':>7}{'time':>9}")
    for name, error in errors.items():
        print(f"{name:9}{error:7.1%}{seconds[name]:7.1f} s")
    print(f"\n{model.summary()}\nData: {scene.credit}")

    try:
        require("matplotlib", "Drawing the cluster map")
    except ImportError as missing:
        warn(str(missing))
        return
    from .._plotting.scene import save_scene

    maps = {f"{name}: {errors[name]:.1%} error": found.numpy() for name, found in labels.items()}
    write_together({out: partial(save_scene, scene.mask.numpy(), scene.y.numpy(), maps)})
    print(f"Wrote the cluster map to {out}")
