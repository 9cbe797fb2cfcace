"""List the files that hold one sample each."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from .wording import counted, some


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def files_in(folder: Path) -> list[Path]:
    """Return the visible files in a folder and below it, with `2.png` before `10.png`."""

    def fail(error: OSError) -> None:
        raise error

    files: list[Path] = []
    for parent, children, names in os.walk(folder, onerror=fail):
        children[:] = [name for name in children if not name.startswith(".")]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
        files += [Path(parent, name) for name in children if Path(parent, name).is_symlink()]
    return sorted(files, key=lambda file: ([_natural(part) for part in file.parts], file))


def sample_files(
    path: Path, is_sample: Callable[[Path], bool], skip: Iterable[Path]
) -> tuple[dict[str, Path], list[str]]:
    """Return the samples' files by id, and a note on the others, unless they are in `skip`."""
    if not path.is_dir():
        return {path.name: path}, []
    known = {os.path.realpath(file) for file in skip}
    files = {
        file.relative_to(path).as_posix(): file
        for file in files_in(path)
        if os.path.realpath(file) not in known
    }
    strays = [name for name, file in files.items() if not is_sample(file)]
    for name in strays:
        del files[name]
    if not files:
        raise ValueError("it holds no samples beside the mask.")
    notes = [f"Skipped {counted(len(strays), 'file')} of another kind: {some(strays)}."]
    return files, notes if strays else []


def _natural(name: str) -> list[int | str]:
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
