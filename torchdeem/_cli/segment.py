"""`torchdeem segment`: cluster the places of one image, and write their map in its format."""

import argparse
from functools import partial
from pathlib import Path

from .. import segment
from .._extras import require
from .._readers import ReadOptions, read_image
from .._readers.folders import has_suffix
from .._readers.image import read_places
from .._readers.wording import counted, dimensions
from . import features, files, values
from .console import in_flags, warn
from .devices import choose_device
from .outputs import check_targets, write_together

SUMMARY = "cluster the pixels or voxels of one image; write their map and a model"
EXAMPLES = [
    "segment scene.tif -k 8 --patch 3 --out results",
    "segment bold.nii.gz -k 7 --mask brain.nii.gz --features normalize --out results",
]

_MAP, _PICTURE = "labels", "labels.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add = parser.add_argument
    add("image", type=Path, metavar="FILE", help="a picture, a cube, or a scan over time")
    values.add_clusters(parser)
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the map in the image's format, labels.png and model.pt",
    )
    add(
        "--patch",
        type=_odd,
        default=1,
        metavar="N",
        help="the odd width of the patch around each place (default: 1, the place alone)",
    )
    add("--mask", type=Path, metavar="FILE", help="a picture, volume or array: 0 at places to skip")
    add(
        "--features",
        choices=features.NAMES,
        help="a map for each patch; normalize ignores its brightness (default: none)",
    )
    add("--missing", choices=("error", "impute"), help="stop at missing values, or fill them in")
    add("--key", metavar="NAME", help="the array to read, of several")
    add("--seed", type=values.seed, default=0, help="seed of the random starts (default: 0)")


def run(args: argparse.Namespace) -> None:
    """Write the map with clusters from 0, and -1 for the places that were left out."""
    out: Path = args.out
    device = choose_device(args.device)
    image = read_image(args.image, ReadOptions(key=args.key))
    mask, remarks = (None, []) if args.mask is None else read_places(args.mask, image)
    formats = image.map_formats(has_suffix(args.image, (".tif", ".tiff")))
    maps = {out / (_MAP + kind.suffix): kind for kind in formats}
    inputs = [args.image, *([args.mask] if args.mask else [])]
    check_targets([*maps, out / _PICTURE, out / files.MODEL], inputs)
    for note in (*image.notes, *remarks):
        warn(note)
    *places, channels = image.x.shape
    print(f"Read {dimensions(places)} places of {counted(channels, 'channel')}.", flush=True)

    labels, model = segment(
        image.x[:],
        args.clusters,
        patch=args.patch,
        mask=mask,
        features=args.features,
        missing=args.missing or "error",
        random_state=args.seed,
        device=device,
    )
    writers: files.Writers = {path: image.map_writer(kind, labels) for path, kind in maps.items()}
    try:
        require("matplotlib", "Drawing the map")
    except ImportError as missing:
        warn(str(missing))
    else:
        from .._plotting.label_map import save_label_map

        writers[out / _PICTURE] = partial(save_label_map, labels, model.n_clusters_)
    writers[out / files.MODEL] = model.save
    write_together(writers)
    print(in_flags(model.summary()))
    print(f"Wrote {', '.join(path.name for path in writers)} to {out}")


def _odd(text: str) -> int:
    if (width := values.count(text)) % 2 == 0:
        raise argparse.ArgumentTypeError(f"{width} is even, so the patch would have no centre")
    return width
