"""Parse the values of flags."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress
from pathlib import Path

from .._readers.participants import CATEGORY, NUMBER


def cluster_counts(text: str) -> str | int | range | list[int]:
    """Parse `3`, `2..8` (both ends included), `2,4,8` or `auto`."""
    if text == "auto":
        return text
    if span := re.fullmatch(r"\s*(\d+)\s*(?:\.\.|-)\s*(\d+)\s*", text):
        low, high = int(span[1]), int(span[2])
        if 1 <= low <= high:
            return low if low == high else range(low, high + 1)
    elif counts := _positive_integers(text, ","):
        return counts[0] if len(counts) == 1 else sorted(set(counts))
    raise ArgumentTypeError(
        f"{text!r} is not a count from 1 up, such as 3, a range like 2..8, or auto"
    )


def shape(text: str) -> tuple[int, ...]:
    """Parse `4,20` or `4x20`."""
    if sizes := _positive_integers(text.strip("()[] "), "[,x×]"):
        return tuple(sizes)
    raise ArgumentTypeError(f"{text!r} is not a list of sizes such as 4,20")


def picture_size(text: str) -> tuple[int, int]:
    """Parse `48,64` as height and width, or `64` as a square."""
    sizes = _positive_integers(text, "[,x×]")
    if len(sizes) in (1, 2):
        return sizes[0], sizes[-1]
    raise ArgumentTypeError(f"{text!r} is not a height and a width, such as 48,64")


def penalty(text: str) -> str | float | list[float]:
    """Parse `auto`, a number, or a list of numbers to choose from."""
    if text == "auto":
        return text
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if all(0 <= value < math.inf for value in values):
        return values[0] if len(values) == 1 else values
    raise ArgumentTypeError(f"{text!r} is not auto, a number from 0 up, or a list like 0.1,0.2")


def shrinkage(text: str) -> str | float:
    if text == "auto":
        return text
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not auto or a number from 0 to 1")


def covariates(text: str) -> dict[str, str | None]:
    """Parse `age,sex,stage:category` into names, with their kinds where those are given."""
    parts = [re.fullmatch(rf"(.+?)(?::({NUMBER}|{CATEGORY}))?", p.strip()) for p in text.split(",")]
    kinds = {part[1]: part[2] for part in parts if part}
    if len(kinds) == len(parts):
        return kinds
    raise ArgumentTypeError(f"{text!r} is not a list of distinct columns, such as age,sex,site")


def reference(text: str) -> tuple[str, str]:
    """Parse `diagnosis=control`."""
    column, _, level = (part.strip() for part in text.partition("="))
    if column and level:
        return column, level
    raise ArgumentTypeError(f"{text!r} is not a column and its level, such as diagnosis=control")


def start(text: str) -> str | Path:
    """Parse the name of a start, or the path of a file of labels."""
    if text in ("auto", "kmeans", "graph", "scan"):
        return text
    if Path(text).is_file():
        return Path(text)
    raise ArgumentTypeError(f"{text!r} is not auto, kmeans, graph, scan or a file that exists")


def count(text: str) -> int:
    if text.isdecimal() and int(text) > 0:
        return int(text)
    raise ArgumentTypeError(f"{text!r} is not a whole number from 1 up")


def seed(text: str) -> int:
    if text.isdecimal() and int(text) < 2**63:
        return int(text)
    raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")


def encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        raise ArgumentTypeError(f"{text!r} is not an encoding such as utf-8 or cp1252") from None
    return text


def _positive_integers(text: str, separator: str) -> list[int]:
    parts = [part.strip() for part in re.split(separator, text.lower())]
    valid = all(part.isdecimal() and int(part) > 0 for part in parts)
    return [int(part) for part in parts] if valid else []


def add_clusters(parser: ArgumentParser) -> None:
    """Declare `-k`, which every command that fits a model takes."""
    parser.add_argument(
        "-k",
        "--clusters",
        type=cluster_counts,
        required=True,
        metavar="K",
        help="the number of clusters, a range such as 2..8 to choose from, or auto",
    )
