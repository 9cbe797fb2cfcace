"""Write results so that a failed run leaves earlier ones whole."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from .._files import replace_together


def check_targets(targets: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Raise before any work is done if a result could not be written, or would replace an input."""
    sources = [source for source in inputs if source.exists()]
    for target in targets:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not a regular file"
            raise ValueError(f"Cannot write {target}: it is {kind}. Choose another --out.")
        if target.exists() and any(map(target.samefile, sources)):
            raise ValueError(f"Writing {target} would replace an input. Choose another --out.")
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            problem = "is read-only" if folder.is_dir() else "is a file, not a folder"
            raise ValueError(f"Cannot write {target}: {folder} {problem}. Choose another --out.")


def write_together(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Put all files in place once all are complete, or else leave the earlier ones."""
    for target in writers:
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        replace_together(writers)
    except OSError as error:
        if not error.strerror:
            raise
        raise OSError(
            f"Cannot write {error.filename}: {error.strerror}. Any earlier "
            "results are unchanged. Make room there, or choose another --out."
        ) from error
