"""List the files that hold one sample each."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_HIDDEN = (".", "~$")  # Excel keeps a file of the second kind beside each open workbook.


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def starts_with(path: Path, signature: bytes, at: int = 0) -> bool:
    """Tell a format by its signature. What cannot be opened has none."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(at + len(signature))[at:] == signature


def is_zarr_store(path: Path) -> bool:
    """Tell a folder that stands for one file."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr_store(path)


def files_in(folder: Path) -> list[Path]:
    """Return the visible files in a folder and below it, with `2.png` before `10.png`."""

    def fail(error: OSError) -> None:
        raise error

    files: list[Path] = []
    for parent, children, names in os.walk(folder, onerror=fail):
        visible = [Path(parent, name) for name in children if not name.startswith(_HIDDEN)]
        children[:] = [child.name for child in visible if is_folder(child)]
        files += [Path(parent, name) for name in names if not name.startswith(_HIDDEN)]
        files += [child for child in visible if child.is_symlink() or is_zarr_store(child)]
    return sorted(files, key=lambda file: ([_natural(part) for part in file.parts], file))


@contextmanager
def naming(name: object, doubt: str = ". Repair it or move it away.") -> Iterator[None]:
    """Name a file in any error that its content causes."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    except Exception as error:  # Each library has classes of its own for a damaged file.
        raise ValueError(f"{name} cannot be read{doubt} ({error})") from error


def _natural(name: str) -> list[int | str]:
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
