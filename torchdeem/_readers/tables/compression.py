"""Open a table that may be compressed."""

import bz2
import gzip
import lzma
import zipfile
from io import BufferedReader
from pathlib import Path, PurePosixPath
from typing import Any

from ..._extras import require
from ..folders import has_suffix, starts_with
from ..wording import some

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")


def open_bytes(path: Path) -> Any:
    """Return a stream of the table's bytes.

    The content tells the compression, because browsers unpack a file and leave its name.
    """
    if starts_with(path, b"\x1f\x8b"):
        return gzip.open(path)
    if starts_with(path, b"BZh") and starts_with(path, b"1AY&SY", at=4):
        return bz2.open(path)
    if starts_with(path, b"\xfd7zXZ\0"):
        return lzma.open(path)
    if starts_with(path, b"\x28\xb5\x2f\xfd"):
        arrow = require("pyarrow", "Reading a table that Zstandard compressed")
        return BufferedReader(arrow.input_stream(str(path), compression="zstd"))
    if starts_with(path, b"PK\3\4") and has_suffix(path, (".zip",)):
        return _only_member(path)
    return path.open("rb")


def _only_member(path: Path) -> Any:
    """Open the one visible file of an archive. macOS adds hidden ones."""
    with zipfile.ZipFile(path) as archive:
        files = [each.filename for each in archive.infolist() if not each.is_dir()]
        names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
        if len(names) != 1:
            raise ValueError(f"it holds {some(names) or 'no file'}. Unpack it, and pass one table.")
        return archive.open(names[0])
