"""Find the row of a participants table that each sample belongs to, by its id."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import PurePosixPath
from unicodedata import normalize

_LABEL = r"([^\W_]+(?:\+[^\W_]+)*)"  # BIDS allows letters, digits and the plus.
_SUBJECT = re.compile(f"sub-{_LABEL}")  # SPM puts letters in front.
_SESSION = re.compile(rf"(?i)(?<![^\W_])ses-{_LABEL}")
_SUFFIXES = re.compile(r"(?i)\.[a-z][a-z0-9]{1,3}(\.gz)?$")
_GUARD = re.compile(r"^'(?=[\s=+\-@＝＋－＠])")  # It keeps a spreadsheet from running a formula.
_WORD = re.compile(r"[^\W_]+")
_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


def match_ids(samples: Sequence[str], cells: Sequence[str]) -> list[list[int]]:
    """Return the rows that name each sample.

    One rule holds for all samples, so that a number in one file's name cannot stray into another
    role: the strictest of those that match the most.
    """
    samples, cells = [*map(_as_written, samples)], [*map(_as_written, cells)]
    matches = []
    for spell in (str, str.casefold, _without_zeros, _as_typed):
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(cells):
            rows.setdefault(spell(cell), []).append(row)
        rows.pop("", None)
        for rule in _RULES:
            matches.append([_look_up(map(spell, rule(sample)), rows) for sample in samples])
    return max(matches, key=lambda found: sum(map(bool, found)))


def session_of(sample: str) -> str | None:
    """Return the session that a sample's id names, as `spell_session` gives it."""
    labels = _SESSION.findall(sample)
    return spell_session(labels[-1]) if labels else None


def spell_session(cell: str) -> str:
    """Give `ses-01`, `01`, `1` and `1.0` one spelling."""
    label = re.sub(r"(?i)^ses(sion)?(-|[_ ]+|(?=\d))|(?<=\d)[.,]0$", "", normalize("NFC", cell))
    return _without_zeros(label)


def _as_written(text: str) -> str:
    """Remove what writing an id to a table, such as labels.csv, and reading it back changes."""
    text = normalize("NFC", text)  # macOS may spell a file's accents as separate marks.
    text = text.encode(errors="backslashreplace").decode()  # A file's name need not be UTF-8.
    return _GUARD.sub("", re.sub(r"\r\n?", "\n", text).strip()).strip()


def _look_up(keys: Iterable[str], rows: Mapping[str, list[int]]) -> list[int]:
    return next((rows[key] for key in keys if key in rows), [])


def _without_zeros(text: str) -> str:
    """A spreadsheet turns 007 into 7."""
    return _ZEROS.sub("", text.casefold())


def _as_typed(text: str) -> str:
    """People type `Sub 7` or `sub_07` for `sub-07`, and a column of floats holds 7.0."""
    text = re.sub(r"^sub[-_\s\u2010-\u2015]*", "sub-", _without_zeros(text))
    return re.sub(r"^(\d+)[.,]0$", r"\1", text)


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
    if subjects := set(_SUBJECT.findall(sample)):
        runs = {run for run in runs if subjects.intersection(_SUBJECT.findall(run))}
    sessions = set(_SESSION.findall(sample))
    runs = {run for run in runs if sessions.issuperset(_SESSION.findall(run))}
    numbers = {word[0] for word in words if word[0].isdecimal()}
    doubtful = {number for number in numbers if len(number) < max(map(len, numbers))}
    doubtful = numbers if len(numbers - doubtful) > 1 else doubtful
    return sorted(runs - doubtful, key=lambda run: (-len(run), run))


_RULES: tuple[Callable[[str], list[str]], ...] = (_whole, _subject, _part)
