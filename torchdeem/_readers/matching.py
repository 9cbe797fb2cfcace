"""Find the row of a participants table that each sample belongs to, by its id."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import PurePosixPath
from unicodedata import normalize

_SUBJECT = re.compile(r"sub-([^\W_]+)")  # As BIDS writes it. SPM puts letters in front.
_SUFFIXES = re.compile(r"(?i)\.[a-z][a-z0-9]{1,3}(\.gz)?$")
_WORD = re.compile(r"[^\W_]+")
_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


def match_ids(samples: Sequence[str], cells: Sequence[str]) -> list[list[int]]:
    """Return the rows that name each sample.

    One rule holds for all samples, so that a number in one file's name cannot stray into another
    role: the strictest of those that match the most.
    """
    # macOS may spell a file's accents as separate marks.
    samples, cells = ([normalize("NFC", text) for text in texts] for texts in (samples, cells))
    matches = []
    for spell in (str, str.casefold, _without_zeros):
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(cells):
            rows.setdefault(spell(cell), []).append(row)
        rows.pop("", None)
        for rule in _RULES:
            matches.append([_look_up(map(spell, rule(sample)), rows) for sample in samples])
    return max(matches, key=lambda found: sum(map(bool, found)))


def _look_up(keys: Iterable[str], rows: Mapping[str, list[int]]) -> list[int]:
    return next((rows[key] for key in keys if key in rows), [])


def _without_zeros(text: str) -> str:
    """A spreadsheet turns 007 into 7."""
    return _ZEROS.sub("", text.casefold())


def _whole(sample: str) -> list[str]:
    """The id, or a file's name, with or without its suffix."""
    names = [sample, PurePosixPath(sample).name]
    return [*names, *(_SUFFIXES.sub("", name) for name in names)]


def _subject(sample: str) -> list[str]:
    """`sub-01` or `01` of `sub-01/anat/sub-01_T1w.nii.gz`."""
    found = list(_SUBJECT.finditer(sample))[-1:]
    return [key for subject in found for key in subject.group(0, 1)]


def _part(sample: str) -> list[str]:
    """Any run of whole words, the longest first. Of several numbers, only one that is longest."""
    sample = _SUFFIXES.sub("", sample)
    words = list(_WORD.finditer(sample))
    runs = {sample[a.start() : b.end()] for i, a in enumerate(words) for b in words[i:]}
    runs = {run for run in runs if _SUBJECT.search(run) or not _SUBJECT.search(sample)}
    numbers = {word[0] for word in words if word[0].isdecimal()}
    doubtful = {number for number in numbers if len(number) < max(map(len, numbers))}
    doubtful = numbers if len(numbers - doubtful) > 1 else doubtful
    return sorted(runs - doubtful, key=lambda run: (-len(run), run))


_RULES: tuple[Callable[[str], list[str]], ...] = (_whole, _subject, _part)
