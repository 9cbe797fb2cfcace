"""Find the text encoding of a table."""

import codecs
import re
from collections.abc import Callable, Sequence
from io import TextIOWrapper
from typing import BinaryIO

from ..wording import quoted

_MARKS = (  # UTF-32 comes first because its mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Accented letters come alone or in pairs in Western European words, and in runs in other scripts.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0À-ÖØ-öø-ÿµ°–—‘’“”]|[^\x00-\x7f]{3}")
_CURE = "Name the encoding with --encoding (such as cp1250, cp1251, mac_roman or shift_jis)"

FALLBACK = "cp1252"


def find_encoding(open_bytes: Callable[[], BinaryIO], given: str | None) -> str | None:
    """Return an encoding that decodes the whole file, or `None` for an unknown code page."""
    with open_bytes() as file:
        start = file.read(4096)
    declared = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if declared is None and b"\0" in start:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
            declared = "utf-16-be" if even > odd else "utf-16-le"
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it holds binary data, not text. If it is a workbook, name it .xlsx.")
    if declared is None and b"\0" in start:
        line = start.partition(b"\0")[0].count(b"\n") + 1
        raise ValueError(
            f"it holds binary data: line {line} has a zero byte. If the rest is text, remove it."
        )
    try:
        with TextIOWrapper(open_bytes(), declared or "utf-8") as text:
            while text.read(1 << 20):
                pass
    except UnicodeError as error:
        if declared is None:
            return None
        raise ValueError(f"it is not valid {declared}. {_CURE}, or save it as UTF-8.") from error
    return declared or "utf-8"


def check_guessed_ids(ids: Sequence[str], lines: Sequence[int]) -> list[str]:
    """Vet ids decoded with `FALLBACK`. Numbers read the same in every code page; ids do not."""
    affected = [(line, id_) for line, id_ in zip(lines, ids, strict=True) if not id_.isascii()]
    for line, id_ in affected:
        if _NOT_WESTERN.search(id_):
            raise ValueError(
                f"it is not UTF-8, and as Windows-1252 the id on line {line} reads {quoted(id_)}. "
                f"{_CURE}, or save the file as UTF-8."
            )
    return [
        f"The file is not UTF-8 and was read as Windows-1252, so the id on line {line} is "
        f"{quoted(id_)}. If that is wrong, pass --encoding."
        for line, id_ in affected[:1]
    ]
