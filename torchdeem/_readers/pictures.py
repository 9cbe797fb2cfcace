"""A folder of pictures, as `(n, height, width)` or `(n, height, width, 3)` on a scale of 0..255."""

from pathlib import Path

import numpy as np

from .._extras import require
from .folders import sample_files
from .records import ReadOptions, Samples
from .wording import counted, dimensions, some

SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff"),
    *(".bmp", ".gif", ".webp", ".pgm", ".ppm", ".pbm"),
)
_DECODERS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)


def read_pictures(path: Path, options: ReadOptions) -> Samples:
    """Read every picture upright. All become colour if one is, or follow the model."""
    require("PIL", "Reading pictures")
    files, notes = sample_files(path, SUFFIXES)
    first = next(iter(files))
    pictures: dict[str, np.ndarray] = {}
    layered = []
    for name, file in files.items():
        try:
            pictures[name], has_more_frames = _decode(file, options.resize)
        except (OSError, SyntaxError, ValueError) as error:
            raise ValueError(
                f"the picture {name} cannot be read. Repair it or move it away. ({error})"
            ) from error
        if has_more_frames:
            layered.append(name)
        _check_size(name, pictures[name].shape[:2], first, pictures[first].shape[:2], options)
    if layered:
        notes.append(f"Only the first frame was read of {some(layered)}.")

    coloured = sum(picture.ndim == 3 for picture in pictures.values())
    fitted = _fitted_picture(options)
    colour = coloured > 0 if fitted is None else len(fitted) == 3
    if converted := len(pictures) - coloured if colour else coloured:
        target = "colour" if colour else "grey"
        others = "the others" if fitted is None else "those that the model was fitted to"
        notes.append(f"Converted {counted(converted, 'picture')} to {target}, like {others}.")
    x = np.stack([_with_channels(picture, colour) for picture in pictures.values()])
    return Samples(x, list(files), notes)


def _decode(file: Path, size: tuple[int, int] | None) -> tuple[np.ndarray, bool]:
    """Return a picture's first frame, and whether more follow."""
    from PIL import Image, ImageOps

    with Image.open(file, formats=_DECODERS) as source:
        has_more_frames = source.format != "MPO" and getattr(source, "is_animated", False)
        sixteen_bit = source.mode.startswith("I;16") or (source.mode, source.format) == ("I", "PPM")
        image = ImageOps.exif_transpose(source)
    if sixteen_bit or image.mode in ("I", "F"):  # Pillow's own conversion would clip these.
        image = Image.fromarray(np.asarray(image, dtype=np.float32) / (257 if sixteen_bit else 1))
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = image.convert(mode)
    if size is not None:
        image = image.resize((size[1], size[0]), Image.Resampling.BICUBIC)
    return np.asarray(image), has_more_frames


def _fitted_picture(options: ReadOptions) -> tuple[int, ...] | None:
    """Return the model's shape if it is that of the pictures as they are read."""
    shape = options.model_shape
    if shape is None or options.shape is not None or len(shape) < 2 or shape[2:] not in ((), (3,)):
        return None
    return shape


def _check_size(
    name: str, size: tuple[int, ...], first: str, first_size: tuple[int, ...], options: ReadOptions
) -> None:
    fitted = _fitted_picture(options)
    wanted = first_size if fitted is None else fitted[:2]
    if size != wanted:
        other = f"{first} is" if fitted is None else "the model was fitted to"
        raise ValueError(
            f"{name} is {dimensions(size)} pixels (height x width), but {other} "
            f"{dimensions(wanted)}. Bring all to one size with --resize {wanted[0]},{wanted[1]}."
        )


def _with_channels(picture: np.ndarray, colour: bool) -> np.ndarray:
    if picture.ndim == 2:
        return np.broadcast_to(picture[..., None], (*picture.shape, 3)) if colour else picture
    return picture if colour else picture @ _LUMA
