"""What the commands say while they work."""

import re
import sys
from collections.abc import Iterator

import torch

_FLAGS = {  # The estimators name their arguments; people here know them as flags.
    r"""\bmissing=["']impute["']""": "--missing impute",
    r"""\b(method|init)=["'](\w+)["']""": r"--\1 \2",
    r"\bmax_iter( or tol)?\b": "--max-iter",
    r"\bn_clusters\b(?!_)=?": "-k ",
    r"\breference (?=marks|leaves|out\b)": "--reference ",
    r"\bUse model\.adapted\b": "Pass --reference, or without controls --adapt,",
    r"\breference=(?=[ ,])": "--reference",
    r"\bin alternatives_": "listed in the report",
}


def printable(text: str) -> str:
    """Make one line. Control characters, which a file's name may hold, are shown as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def warn(text: str) -> None:
    say(f"torchdeem: warning: {text}")


def progress(count: int, title: str) -> Iterator[int]:
    """Count rounds with a bar on a terminal, and for a log with a line after each quarter."""
    if sys.stderr.isatty():
        from tqdm import trange

        yield from trange(count, desc=title, unit="fit", leave=False)
        return
    for index in range(count):
        yield index
        if 4 * (index + 1) // count > 4 * index // count:
            print(f"{title}: {index + 1}/{count}", flush=True)


def show_warning(message: Warning | str, *details: object, **more: object) -> None:
    """Stand in for `warnings.showwarning`, without the source line."""
    warn(in_flags(str(message)))


def in_flags(text: str) -> str:
    """Respell the estimators' arguments as command-line flags."""
    for argument, flag in _FLAGS.items():
        text = re.sub(argument, flag, text)
    return re.sub(r"-k (?=[ .,:;)])", "-k", text)


def describe(error: Exception) -> str:
    """Return the cause of a failure, and its cure where the error does not give one."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return "Out of memory. Save the data as .npy, which is read in chunks, or use --device cpu."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | ImportError | OSError):
        return in_flags(str(error))
    return f"{type(error).__name__}: {error} (--debug shows the traceback)"
