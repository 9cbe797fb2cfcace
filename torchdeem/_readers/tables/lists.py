"""Cells that hold a whole sample, as JSON, NumPy, PyTorch and PostgreSQL print a list."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from ..wording import dimensions, quoted
from .numbers import is_missing

_VALUE = r"(?:[-+]?(?:\.?\d|inf|Infinity)|nan|NaN|None|null|NULL|np\.)"
_OPENING = re.compile(rf"(?<![\w\[({{])(array\(|tensor\()?(\[+|\{{+|\(+(?=\S+, )) *(?={_VALUE})")
_WORDS = re.compile(r"np\.\w+\(|Infinity|inf|nan|NaN|None|null|NULL")
_SEVERAL = re.compile(r"[-+.eE\d\s,;\[\]{}()]*")
_SEPARATED = re.compile(r"[^\s,;\[{(][\s,;]+[^\s,;\]})]")
_CALL_END = re.compile(r"(?:,\s*\w+=[\w.:'<>]+)*\)")  # As in tensor([1, 2], device='cpu').
_CLOSERS = str.maketrans("[{(", "]})")
_BRACKETS = str.maketrans("{}()", "[][]")

TOKEN = "\ue000"  # A character for private use, which stands where a list stood.
STAND_IN = "0.5"  # While a table's layout is found, a list counts as one measurement.


def lift_lists(lines: Iterable[str], lists: list[str]) -> Iterator[str]:
    """Move each list of several numbers from `lines` to `lists`, and leave `TOKEN` in its place.

    What remains splits like any table, though a list holds separators and may span lines.
    """
    lines = iter(lines)
    for line in lines:
        if "[" not in line and "{" not in line and "(" not in line:
            yield line
            continue
        last_cell = line.rpartition('"')[2]
        if '"' in line and _OPENING.match(last_cell) and _is_numbers(last_cell.partition("[")[2]):
            line += _up_to_a_quote(lines)
        rest, at = [], 0
        for start, end in _spans(line):
            rest += [line[at:start], TOKEN]
            lists.append(line[start:end])
            at = end
        yield from io.StringIO("".join(rest) + line[at:], newline="")


def is_list(text: str) -> bool:
    return next(_spans(text), None) == (0, len(text))


def to_array(text: str, place: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the numbers of the list at `place`. It must have the `shape` of any before it."""
    if is_missing(text):
        raise ValueError(f"{place}: the list is missing. Remove that row.")
    if "..." in text:
        raise ValueError(
            f"{place}: the list was cut short with '...' when it was saved. Save it again with "
            ".tolist(), or as Parquet."
        )
    try:
        values = np.array(_parse(text), dtype=float, ndmin=1)
    except (ValueError, TypeError):
        raise ValueError(
            f"{place}: {quoted(text)} is not a list of numbers in rows of one length. Correct it."
        ) from None
    if shape and values.shape != shape:
        raise ValueError(
            f"{place}: the list has {dimensions(values.shape)} values, but those above have "
            f"{dimensions(shape)}. Pad them to one size, or leave the column out with --drop."
        )
    return values


def _parse(text: str) -> object:
    with suppress(ValueError):
        return json.loads(text)
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)
    if text.startswith(("array(", "tensor(")):
        text = text[text.index("[") : text.rindex("]") + 1]
    text = re.sub("None|null|NULL", "nan", text).translate(_BRACKETS)
    text = text if "," in text else text.replace(";", " ")
    text = re.sub(r"[^\s,\[\]]+", r'"\g<0>"', text)  # NumPy reads spellings that JSON lacks.
    return json.loads(re.sub(r'(?<=["\]])[\s,]+(?=["\[])', ",", text))


def _up_to_a_quote(lines: Iterator[str]) -> str:
    joined = []
    for line in lines:
        joined.append(line)
        if '"' in line:
            break
    return "".join(joined)


def _spans(line: str) -> Iterator[tuple[int, int]]:
    end = 0
    for opening in _OPENING.finditer(line):
        closer = opening[2].translate(_CLOSERS)
        if opening.start() < end or (close := line.find(closer, opening.end())) < 0:
            continue
        inside = line[opening.end() : close]
        if _is_numbers(inside) and _SEPARATED.search(inside):
            end = close + len(closer)
            call = _CALL_END.match(line, end) if opening[1] else None
            end = call.end() if call else end
            yield opening.start(), end


def _is_numbers(text: str) -> bool:
    return bool(_SEVERAL.fullmatch(text) or _SEVERAL.fullmatch(_WORDS.sub("", text)))
