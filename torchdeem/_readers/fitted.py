"""Read new data with the flags of the fit, wherever they apply to it.

They are a first choice and no demand, because new files may well be laid out otherwise.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from .keys import NoSuchKey
from .records import ReadOptions, Samples
from .stacks import Reader

_OF_ANY_FORMAT = ("key", "resize")
_OF_ONE_FORMAT = ("sample_axis", "header", "id_column", "drop", "decimal")


def flags_to_keep(samples: Samples, options: ReadOptions) -> dict[str, Any]:
    """Return the flags of a fit that its model should remember."""
    flags = {name: getattr(options, name) for name in (*_OF_ANY_FORMAT, *_OF_ONE_FORMAT)}
    if samples.axes and all(axis.name for axis in samples.axes):
        del flags["sample_axis"]  # Names find it again, wherever a new file has it.
    return {name: value for name, value in flags.items() if value is not None}


def with_fitted_key(read: Reader, path: Path, options: ReadOptions) -> Samples:
    """Read the array that the fit read, unless `--key` names another or the file lacks it."""
    key = options.model_flags.get("key")
    if key is None or options.key is not None:
        return read(path, options)
    with suppress(NoSuchKey):
        return read(path, replace(options, key=key))
    samples = read(path, options)
    note = f"The fit read {key!r}, which is not here. Check that these values are of that kind."
    return replace(samples, notes=[note, *samples.notes])


def with_fitted_layout(
    read: Callable[[ReadOptions], Samples], kind: str, options: ReadOptions
) -> Samples:
    """Read data of the format `kind` with the fit's flags, if those give what the model needs."""
    if options.resize is None and "resize" in options.model_flags:
        options = replace(options, resize=options.model_flags["resize"])
    flags = {
        name: value
        for name, value in options.model_flags.items()
        if name in _OF_ONE_FORMAT and getattr(options, name) is None
    }
    if flags and kind == options.model_format:
        with suppress(ValueError):
            samples = read(replace(options, **flags))
            if options.model_columns in (None, tuple(samples.columns or ())):
                note = f"Read with the fit's {_spelled(flags)}. A flag given here overrides that."
                return replace(samples, notes=[note, *samples.notes])
    return read(options)


def _spelled(flags: dict[str, Any]) -> str:
    """Spell flags as they are typed."""
    words = []
    for name, value in flags.items():
        if name == "header":
            words.append("--header" if value else "--no-header")
        elif name == "decimal":
            words.append(f"--decimal {'point' if value == '.' else 'comma'}")
        else:
            text = ",".join(value) if name == "drop" else value
            words.append(f"--{name.replace('_', '-')} {text}")
    return " ".join(words)
