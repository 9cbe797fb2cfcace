"""Write results so that a failed run leaves earlier ones whole."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from .._files import replacing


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
    """Write each file under a temporary name, and put them in place once all are complete."""
    with ExitStack() as stack:
        for target, write in writers.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            write(stack.enter_context(replacing(target)))
