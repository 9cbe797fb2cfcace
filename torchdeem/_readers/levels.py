"""The values of a covariate as people type them: spellings of one level, and codes for none."""

import re
from collections import Counter
from collections.abc import Sequence
from unicodedata import combining, normalize

import numpy as np

from .wording import quoted, some

_SYNONYMS = {  # By the column's name. BIDS allows each of these, in any case.
    re.compile(r"(?i)(.*[\W_])?(sex|gender)([\W_].*)?"): {"m": "male", "f": "female", "o": "other"},
    re.compile(r"(?i)hand(edness)?"): {"l": "left", "r": "right", "a": "ambidextrous"},
}
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WHOLE = re.compile(r"0*(\d+)(?:[.,]0)?")
_CODE = re.compile(r"-[1-9]|-?([789])\1+(\.\1+)?")  # As in -9, 999 and 99.9.
_FAR = 3  # times the range of all other values


def unify(name: str, cells: Sequence[str], fitted: Sequence[str] = ()) -> list[str]:
    """Give each level one spelling: that of a model's `fitted` levels, or else its commonest.

    A cell that is a fitted level stays, so a model that took `M` and `m` apart goes on doing so.
    """
    spellings: dict[str, str] = {}
    for cell in (*fitted, *(cell for cell, _ in Counter(cells).most_common())):
        spellings.setdefault(_meaning(name, cell), cell)
    known = set(fitted)
    return [cell if cell in known else spellings[_meaning(name, cell)] for cell in cells]


def doubtful_levels(name: str, cells: Sequence[str], people: Sequence[str]) -> list[str]:
    """Return notes on levels that look like slips of the keyboard."""
    alike: dict[str, list[str]] = {}
    for level in sorted(set(cells)):
        alike.setdefault(_outline(level), []).append(quoted(level))
    notes = [
        f"Levels of {name} that differ only in case, accents or punctuation count apart: "
        f"{some(levels)}. Spell them alike if they are one."
        for levels in alike.values()
        if len(levels) > 1
    ]
    members = Counter(level for level, _ in set(zip(cells, people, strict=True)))
    pairs = dict(zip(cells, people, strict=True))
    if lone := [f"{quoted(level)} ({id_})" for level, id_ in pairs.items() if members[level] == 1]:
        notes.append(
            f"Only one participant has the {name} {some(lone)}. Such a level's effect absorbs "
            "that person's data, so check its spelling, or join it to another."
        )
    return notes


def doubtful_numbers(name: str, values: np.ndarray, people: Sequence[str]) -> list[str]:
    """Return notes on values that look like codes for a missing one, or lie far from all others."""
    distinct = np.unique(values[~np.isnan(values)])
    is_code = np.array([bool(_CODE.fullmatch(f"{value:g}")) for value in distinct], bool)
    notes = []
    for index, value in enumerate(distinct):
        if not is_code[index] and 0 < index < len(distinct) - 1:
            continue
        others = distinct[~is_code & (distinct != value)]
        if len(others) < (2 if is_code[index] else 5):
            continue
        low, high = others[0], others[-1]
        beyond = max(low - value, value - high) / (high - low)
        if beyond > _FAR or (is_code[index] and (beyond > 1 or value < 0 < low)):
            ids = [*dict.fromkeys(np.array(people)[values == value].tolist())]
            notes.append(
                f"The {name} of {some(ids)} is {value:g}, while the others run from {low:g} to "
                f"{high:g}. It was taken as it stands; write n/a for a missing value."
            )
    return notes


def _meaning(name: str, cell: str) -> str:
    """Return what all spellings of one level share. Case counts, as in the genotypes Aa and AA."""
    text = " ".join(_INVISIBLE.sub("", normalize("NFKC", cell)).split())
    text = text.rstrip(" .,;") or text
    for pattern, words in _SYNONYMS.items():
        if pattern.fullmatch(name):
            text = words.get(text.casefold(), text.casefold())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _outline(level: str) -> str:
    letters = "".join(c for c in normalize("NFKD", level.casefold()) if not combining(c))
    return re.sub(r"(?<!\d)[.,]|[\s_'’]|(?<=\w)[-–](?=\w)", "", letters)
