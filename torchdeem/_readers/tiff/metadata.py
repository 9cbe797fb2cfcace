"""What the metadata of OME, ImageJ and GDAL say about the series of a TIFF file."""

from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..axes import Axis, numbered, spaced
from ..header import Header
from ..units import in_length
from .plain import GDAL_METADATA

_UNNAMED = "QI"  # tifffile's letters for pages of which the file says nothing.
_NAMES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "band"}


def headers_of(tiff: Any) -> list[Header]:
    """Return a header for each series, with its axes as `(pages ..., y, x, band)`."""
    described = _ome_root(tiff).findall("{*}Image/{*}Pixels[{*}TiffData]")
    if len(described) != len(tiff.series):
        described = [ElementTree.Element("Pixels")] * len(tiff.series)
    return [_header(*pair) for pair in zip(tiff.series, described, strict=True)]


def letters_of(series: Any) -> str:
    """Return a letter for each axis. Unless both are named, `Y` and `X` are those of a page."""
    if "Y" in series.axes and "X" in series.axes:
        return series.axes
    plane = series.keyframe.axes
    return series.axes[: -len(plane)].replace("Y", "Q").replace("X", "Q") + plane


def notes_on(tiff: Any) -> list[str]:
    """Return a note if a file is part of an OME image that only a companion file describes."""
    link = _ome_root(tiff).find("{*}BinaryOnly")
    if link is None:
        return []
    return [
        f"The OME metadata lie in {link.get('MetadataFile')}, which was not read, so channels and "
        "planes in other files are not joined. Export each image with its own metadata."
    ]


def calibrated(x: np.ndarray, tiff: Any) -> np.ndarray:
    """Apply GDAL's scale and offset of each band, or ImageJ's linear calibration."""
    slopes, intercepts = np.ones(x.shape[-1]), np.zeros(x.shape[-1])
    for values, role in ((slopes, "scale"), (intercepts, "offset")):
        for band, text in _gdal_items(tiff, role, len(values)).items():
            values[band] = float(text)
    imagej = tiff.imagej_metadata or {}
    if imagej.get("cf") == 0:  # A straight line, by which it also stores signed 16 bits.
        slopes[:], intercepts[:] = imagej.get("c1", 1), imagej.get("c0", 0)
    if (slopes == 1).all() and not intercepts.any():
        return x
    return (x * slopes + intercepts).astype(np.result_type(x.dtype, np.float32))


def _header(series: Any, pixels: ElementTree.Element) -> Header:
    sizes = [*zip(letters_of(series), series.shape, strict=True)]
    letters = [*(letter for letter, size in sizes if letter not in "YXS" and size > 1), *"YXS"]
    axes, size_of = {letter: _axis(letter, pixels) for letter in letters}, dict(sizes)
    bands = size_of.get("S", 1)
    channels = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    band_names = _gdal_items(series.parent, "description", bands)
    quantity = None
    for letter, names in (("C", channels), ("S", [band_names.get(b, "") for b in range(bands)])):
        if all(names) and len(names) == size_of.get(letter, 1) > 1:
            axes[letter] = replace(axes[letter], labels=numbered(names))
        elif len(names) == 1 and names[0]:
            quantity = names[0]
    units = ", ".join(sorted({*_gdal_items(series.parent, "unittype", bands).values()}))
    return Header(tuple(axes[letter] for letter in letters), quantity=quantity, units=units or None)


def _axis(letter: str, pixels: ElementTree.Element) -> Axis:
    """Return the axis that tifffile calls `letter`, with the spacing that OME gives it."""
    import tifffile

    name = "" if letter in _UNNAMED else _NAMES.get(letter) or tifffile.TIFF.AXES_NAMES.get(letter)
    size = pixels.get(f"PhysicalSize{letter}")
    unit = pixels.get(f"PhysicalSize{letter}Unit", "µm")
    return spaced(name or "", in_length(float(size), unit, "µm") if size else None, "µm")


def _ome_root(tiff: Any) -> ElementTree.Element:
    return _parsed(tiff.ome_metadata)


def _gdal_items(tiff: Any, role: str, bands: int) -> dict[int, str]:
    """Return the text that each band has for a role, such as its scale."""
    root = _parsed(tiff.pages.first.tags.valueof(GDAL_METADATA))
    items = {int(i.get("sample", 0)): i.text for i in root.findall(f"Item[@role='{role}']")}
    return {band: text for band, text in items.items() if text and band < bands}


def _parsed(xml: str | None) -> ElementTree.Element:
    """Parse metadata. Where they are absent or broken, the pixels are still good."""
    try:
        return ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:
        return ElementTree.Element("none")
