"""Write files so that a failure or an interruption leaves the earlier ones whole."""

import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

_STOPS = ("SIGINT", "SIGTERM", "SIGHUP")  # Windows lacks the last.
_PROBE_BYTES = 2**16


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place only if the block succeeds."""
    target = _resolved(path)
    temporary = _hidden_beside(target)
    try:
        with _writing(temporary, path):
            yield temporary
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def replace_together(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Write each file under a temporary name, and then put all of them in place, or none."""
    temporaries: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            target = _resolved(path)
            temporaries[target] = _hidden_beside(target)
            with _writing(temporaries[target], path):
                write(temporaries[target])
        with _uninterrupted():
            _swap(temporaries)
    finally:
        for temporary in temporaries.values():
            temporary.unlink(missing_ok=True)


def _resolved(path: str | os.PathLike[str]) -> Path:
    """Return the file to replace. A symbolic link is written through, not over."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    return target


def _hidden_beside(target: Path) -> Path:
    """Return an unused name with the same suffix, by which libraries choose a format."""
    return target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")


@contextmanager
def _writing(temporary: Path, path: str | os.PathLike[str]) -> Iterator[None]:
    """Flush what the block writes to `temporary`, and name `path` if the system refuses it."""
    try:
        yield
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
    except Exception as error:
        cause = error if isinstance(error, OSError) and error.errno else _refusal(temporary)
        if cause is None:
            raise
        raise OSError(cause.errno, cause.strerror, os.fspath(path)) from error


def _refusal(file: Path) -> OSError | None:
    """Return the system's reason why a file cannot grow, if there is one.

    torch, HDF5 and ITK report a full disk in words of their own, without that reason.
    """
    try:
        with file.open("ab") as stream:
            stream.write(bytes(_PROBE_BYTES))
    except OSError as error:
        return error
    return None


def _swap(temporaries: Mapping[Path, Path]) -> None:
    """Move each temporary file to its target, and undo the moves if one of them fails.

    All earlier files step aside first, so that not even a crash leaves old ones beside new ones.
    """
    if len(temporaries) == 1:  # A lone file is replaced in one step, and so is never absent.
        ((target, temporary),) = temporaries.items()
        os.replace(temporary, target)
        return
    earlier = {target: _hidden_beside(target) for target in temporaries if target.exists()}
    with ExitStack() as undo:
        for target, aside in earlier.items():
            undo.callback(_move_back, aside, target)
            os.replace(target, aside)
        for target, temporary in temporaries.items():
            undo.callback(target.unlink, missing_ok=True)
            os.replace(temporary, target)
        undo.pop_all()
    for aside in earlier.values():
        aside.unlink()


def _move_back(aside: Path, target: Path) -> None:
    if aside.exists():
        os.replace(aside, target)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and requests to end the process until the block is over."""
    if threading.current_thread() is not threading.main_thread():  # Only that one is interrupted.
        yield
        return
    stops = [getattr(signal, name) for name in _STOPS if hasattr(signal, name)]
    handlers = {stop: signal.getsignal(stop) for stop in stops}
    received: list[int] = []
    try:
        with ExitStack() as restore:
            for stop, handler in handlers.items():
                if handler is not None:  # One that was set outside Python cannot be put back.
                    restore.callback(signal.signal, stop, handler)
                    signal.signal(stop, lambda number, frame: received.append(number))
            yield
    finally:
        for number in received:
            signal.raise_signal(number)
