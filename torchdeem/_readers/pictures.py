"""A folder of pictures, as `(n, height, width)` or `(n, height, width, 3)` on a scale of 0..255.

A TIFF may add pages before those axes, and have any number of bands after them.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._extras import require
from .agreement import Agreement
from .axes import Axis
from .header import Header
from .records import ReadOptions, Samples
from .stacks import with_sample_axis
from .tiff import MissingPlanes, exceeds_a_picture, geotiff_maps, read_tiff
from .wording import counted, dimensions

SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff"),
    *(".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm"),
)
_DECODERS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)


def read_picture(path: Path, options: ReadOptions) -> Samples:
    """Read one file. The pages of a stack are samples, unless the model takes whole stacks."""
    return read_pictures({path.name: path}, options, lone=True)


def read_pictures(files: Mapping[str, Path], options: ReadOptions, lone: bool = False) -> Samples:
    """Read every picture upright. All become colour if one is, or follow the model."""
    require("PIL", "Reading pictures")
    images = _decode_all(files, options)
    first, notes = next(iter(images)), []
    if len(images) < len(files):
        notes.append(f"Joined {len(files)} files to {counted(len(images), 'OME image')}.")
        lone = len(images) == 1
    agreement = Agreement(Header())
    pictures: dict[str, np.ndarray] = {}  # Each is (..., height, width, bands).
    types: dict[str, str] = {}
    for name, image in images.items():
        pictures[name] = agreement.admit(name, image.x[:][None], image.header, image.notes)[0]
        (types[name],) = image.header.pixel_types or ()
        _check_shape(name, pictures[name].shape, first, pictures[first].shape, options)
    notes += agreement.notes + _share_one_scale(pictures, types, options)

    fitted = _fitted_picture(pictures[first].shape, options)
    bands = fitted[-1] if fitted else max(picture.shape[-1] for picture in pictures.values())
    if converted := sum(picture.shape[-1] != bands for picture in pictures.values()):
        target = "colour" if bands == 3 else "grey"
        others = "the others" if fitted is None else "those that the model was fitted to"
        notes.append(f"Converted {counted(converted, 'picture')} to {target}, like {others}.")
    x = np.stack([_with_bands(picture, bands) for picture in pictures.values()])
    axes = agreement.header.axes and agreement.header.axes[: x.ndim - 1]
    header = replace(agreement.header, axes=axes, pixel_types=tuple(sorted({*types.values()})))
    is_stack = lone and pictures[first].ndim > 3
    if options.sample_axis is not None or (is_stack and not _is_one_sample(x, options)):
        return _frames_first(Samples(x[0], notes=notes, header=header), options)
    maps = geotiff_maps(files[first]) if options.resize is None else None
    return Samples(x, [*images], notes, header=with_sample_axis(header, "files"), maps=maps)


def _decode_all(files: Mapping[str, Path], options: ReadOptions) -> dict[str, Samples]:
    """Return each image once, under the name of the first file that describes it."""
    images: dict[str, Samples] = {}
    parts: set[Path] = set()  # The files whose planes belong to the image of another.
    for name, file in files.items():
        if parts and file.resolve() in parts:
            continue
        try:
            images[name], others = _decode(file, options)
        except MissingPlanes as error:
            raise ValueError(f"{name}: {error}") from error
        except (OSError, SyntaxError, ValueError, RuntimeError, zlib.error) as error:
            raise ValueError(
                f"the picture {name} cannot be read. Repair it or move it away. ({error})"
            ) from error
        parts |= others
    return {n: x for n, x in images.items() if not parts or files[n].resolve() not in parts}


def _frames_first(stack: Samples, options: ReadOptions) -> Samples:
    """Where channels come before the other pages, let those pages count the samples."""
    axes = stack.axes or ()
    has_other_pages = len(axes) > 3 and axes[1].name != "y"
    is_open = options.sample_axis is None and not options.whole
    if not (is_open and has_other_pages and axes[0].name == "channel"):
        return stack
    header = replace(stack.header, axes=(axes[1], axes[0], *axes[2:]))
    note = "The channels come first, so the next axis counts the samples. --sample-axis chooses."
    x = stack.x[:].swapaxes(0, 1)
    return replace(stack, x=x, header=header, notes=[*stack.notes, note])


def _share_one_scale(
    pictures: dict[str, np.ndarray], types: dict[str, str], options: ReadOptions
) -> list[str]:
    """Bring 16 bits to 0..255, unless other files hold values that have no such range."""
    found = {*types.values()}
    fitted = {*(options.model_header.pixel_types or found)}
    as_stored = options.version > 2 and not fitted <= {"uint8", "uint16"}
    wide_too = options.version > 2 and "uint16" in fitted
    for name, kind in types.items():
        if not as_stored and (kind == "uint16" or (wide_too and kind != "uint8")):
            pictures[name] = pictures[name] / np.float32(257)
    mixed = sorted(found | fitted)
    if len(mixed) == 1 or not {"uint8", "uint16"}.intersection(mixed):
        return []
    whose = "The pictures" if found >= fitted else "These pictures and the model's"
    done = "all were taken as stored" if as_stored else "16 bits were scaled to 0..255"
    return [f"{whose} are of the types {', '.join(mixed)}; {done}. Check that they share a scale."]


def _is_one_sample(x: np.ndarray, options: ReadOptions) -> bool:
    return options.model_shape is not None and x.size == math.prod(options.model_shape)


def _decode(file: Path, options: ReadOptions) -> tuple[Samples, set[Path]]:
    """Return a `(..., height, width, bands)` image, and the other files that hold a part of it."""
    if options.version == 1 or not exceeds_a_picture(file, options.version):
        return _decode_picture(file, options.resize), set()
    image, sources = read_tiff(file, options.version)
    if options.resize is not None:
        axes = image.axes and (*image.axes[:-3], Axis("y"), Axis("x"), image.axes[-1])
        x = _resize_planes(image.x[:], options.resize)
        image = replace(image, x=x, header=replace(image.header, axes=axes))
    return image, sources - {file.resolve()}


def _decode_picture(file: Path, size: tuple[int, int] | None) -> Samples:
    from PIL import Image, ImageOps

    notes = []
    with Image.open(file, formats=_DECODERS) as source:
        if source.format != "MPO" and getattr(source, "is_animated", False):
            notes.append("Only the first frame was read.")
        elif source.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in source.tile):
            notes.append("Only 8 of 16 bits were read. A new fit reads all those of a TIFF.")
        sixteen_bit = source.mode.startswith("I;16") or (source.mode, source.format) == ("I", "PPM")
        image = ImageOps.exif_transpose(source)
    kind = "uint16" if sixteen_bit else {"I": "int16", "F": "float32"}.get(image.mode, "uint8")
    if kind != "uint8":  # Pillow's own conversion would clip these.
        image = Image.fromarray(np.asarray(image, dtype=np.float32))
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = image.convert(mode)
    if size is not None:
        image = image.resize((size[1], size[0]), Image.Resampling.BICUBIC)
    x = np.atleast_3d(np.asarray(image))
    return Samples(x, notes=notes, header=Header(pixel_types=(kind,)))


def _resize_planes(x: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    from PIL import Image

    planes = np.moveaxis(x, -1, -3).astype(np.float32)
    resized = [
        np.asarray(Image.fromarray(plane).resize((size[1], size[0]), Image.Resampling.BICUBIC))
        for plane in planes.reshape(-1, *planes.shape[-2:])
    ]
    return np.moveaxis(np.reshape(resized, (*planes.shape[:-2], *size)), -3, -1)


def _fitted_picture(found: tuple[int, ...], options: ReadOptions) -> tuple[int, ...] | None:
    """Return the model's `(height, width, bands)`, if it and `found` are plain pictures."""
    shape = options.model_shape
    if shape is None or options.shape is not None or found[2:] not in ((1,), (3,)):
        return None
    return (*shape, 1) if len(shape) == 2 else shape if shape[2:] == (3,) else None


def _check_shape(
    name: str, shape: tuple[int, ...], first: str, usual: tuple[int, ...], options: ReadOptions
) -> None:
    if shape[:-3] != usual[:-3] or (shape[-1] != usual[-1] and {shape[-1], usual[-1]} != {1, 3}):
        raise ValueError(
            f"{name} has {_layers(shape)}, but {first} has {_layers(usual)}. Save all with the "
            "same pages and bands, or move some away."
        )
    fitted = _fitted_picture(shape, options)
    size, wanted = shape[-3:-1], (fitted or usual)[-3:-1]
    if size != wanted:
        other = f"{first} is" if fitted is None else "the model was fitted to"
        raise ValueError(
            f"{name} is {dimensions(size)} pixels (height x width), but {other} "
            f"{dimensions(wanted)}. Bring all to one size with --resize {wanted[0]},{wanted[1]}."
        )


def _layers(shape: tuple[int, ...]) -> str:
    pages = f"{dimensions(shape[:-3])} pages" if shape[:-3] else "1 page"
    return f"{pages} of {counted(shape[-1], 'band')}"


def _with_bands(picture: np.ndarray, bands: int) -> np.ndarray:
    """Turn grey to colour or back. Grey has no axis of bands."""
    if bands > 1:
        return np.broadcast_to(picture, (*picture.shape[:-1], bands))
    return picture[..., 0] if picture.shape[-1] == 1 else picture @ _LUMA
