"""A participants table, with its rows put in the order of the samples."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_low

import numpy as np

from .folders import has_suffix
from .formats import blamed, check_file
from .levels import unify
from .matching import match_ids, session_of, spell_session
from .records import ReadOptions, Samples
from .tables import arrow, workbooks
from .tables.header import names_ids
from .tables.numbers import find_decimal, is_missing, is_number, to_number
from .tables.rows import Row, Text, find_separator, read_rows
from .wording import counted, quoted, some

NUMBER, CATEGORY = "number", "category"
_PLACE = re.compile(r"(?i)(.*[\W_])?(site|scanner|batch|cent(er|re)|cohort)([\W_]*(id|code))?")
_SESSION = re.compile(r"(?i)(ses(sion)?|visit|time[\W_]*point|wave)[\W_]*(id|label|name|no\.?)?")
_LISTED = 20  # ids in a message
_HEAD = 30  # The rows among which the header is sought.


@dataclass(frozen=True, eq=False)
class Participants:
    path: Path
    ids: list[str]  # Each sample's id in the table, or else its own.
    cells: dict[str, list[str]]  # The other columns, by name; empty for a sample without a row.
    lines: list[int]  # 0 for a sample without a row.
    separator: str
    decimal: str | None
    notes: list[str]

    @property
    def people(self) -> list[str]:
        """Each sample's `participant_id`, or else the id of its row; empty if it has no row."""
        named = [cells for name, cells in self.cells.items() if name.lower() == "participant_id"]
        ids = named[0] if named else self.ids
        return [id_ if line else "" for id_, line in zip(ids, self.lines, strict=True)]

    def kind(self, name: str) -> str:
        """Tell whether a column is mostly numbers that are not codes for places."""
        filled = [cell for cell in self._column(name) if not is_missing(cell)]
        numbers = 2 * sum(map(is_number, filled)) > len(filled)
        return NUMBER if numbers and not _PLACE.fullmatch(name) else CATEGORY

    def values(self, name: str, kind: str, levels: Sequence[str] = ()) -> np.ndarray:
        """Return a column as floats or as text, with NaN or an empty text where it is missing.

        Text is spelled like a model's `levels`.
        """
        cells = self._column(name)
        if kind == CATEGORY:  # "None" is an answer, as to a question on medication.
            cells = ["" if is_missing(c) and c.lower() != "none" else c for c in cells]
            return np.array(unify(name, cells, levels))
        with blamed(self.path, "a table"):
            decimal = self.decimal or find_decimal(
                zip(self.lines, cells, strict=True), self.separator
            )
        values = [to_number(cell, decimal) for cell in cells]
        for id_, cell, value in zip(self.ids, cells, values, strict=True):
            if value is None or np.isinf(value):
                raise ValueError(
                    f"{self.path}: the {name} of {id_} is {quoted(cell)}, which is not a finite "
                    f"number. Correct it, or pass {name}:{CATEGORY} in --covariates."
                )
        return np.array(values)

    def covariates(
        self, kinds: Mapping[str, str], levels: Mapping[str, Sequence[str]] | None = None
    ) -> dict[str, np.ndarray]:
        """Return the columns, which must have a value for every sample."""
        levels = levels or {}
        columns = {name: self.values(name, k, levels.get(name, ())) for name, k in kinds.items()}
        listed, gaps = np.array(self.lines) > 0, []
        for name, values in columns.items():
            if (absent := is_absent(values) & listed).any():
                ids = [*dict.fromkeys(np.array(self.ids)[absent].tolist())]
                gaps.append(f"{name} is n/a for {some(ids, _LISTED)}")
        faults = [f"In {self.path}, {'; '.join(gaps)}."] if gaps else []
        if columns and not listed.all():
            faults = [*self.notes, *faults]
        if faults:
            raise ValueError(
                f"{' '.join(faults)} Each sample needs its covariates: complete the table, take "
                "those samples out, or leave the column out of --covariates."
            )
        return columns

    def heading(self, name: str) -> str:
        """Return the table's own spelling of a column's name."""
        alike = [known for known in self.cells if known.casefold() == name.casefold()]
        if name not in alike and len(alike) != 1:
            known = some([quoted(name) for name in self.cells], _LISTED)
            raise ValueError(f"{self.path} has no covariate {name!r}. It has: {known or 'none'}.")
        return name if name in alike else alike[0]

    def _column(self, name: str) -> list[str]:
        return self.cells[self.heading(name)]


def is_absent(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == ""


def read_participants(path: Path, samples: Samples, options: ReadOptions) -> Participants:
    """Match rows to samples by id, with notes on those that have no partner."""
    check_file(path)
    with blamed(path, "a table"):
        columns, lines, separator, notes = read_columns(path, options.encoding, options.decimal)
        names = [samples.id_of(index) for index in range(len(samples.x))]
        key, matches = _match(columns, names, numbered=samples.ids is None)
        sessions = _sessions(columns, names)
        rows = [_one_row(*pair, columns, sessions) for pair in zip(names, matches, strict=True)]
        notes += _other_sessions(names, rows, sessions, path)
        used = {columns[key][row] for row in rows if row is not None}
        spare = [id_ for id_ in dict.fromkeys(columns[key]) if id_ and id_ not in used]
        rowless = [name for name, row in zip(names, rows, strict=True) if row is None]
        if rowless:
            notes.append(f"{path.name} has no row for {some(rowless, _LISTED)}.")
        if spare:
            notes.append(f"There is no sample for {some(spare, _LISTED)} of {path.name}.")
    cells = {
        name: ["" if row is None else column[row] for row in rows]
        for name, column in columns.items()
    }
    ids = [id_ or name for id_, name in zip(cells.pop(key), names, strict=True)]
    uses = Counter(row for row in rows if row is not None)
    if shared := [columns[key][row] for row, count in uses.items() if count > 1]:
        notes.append(f"Several samples share the row of {some([*dict.fromkeys(shared)])}.")
    lines = [0 if row is None else lines[row] for row in rows]
    return Participants(path, ids, cells, lines, separator, options.decimal, notes)


def read_columns(
    path: Path, encoding: str | None = None, decimal: str | None = None
) -> tuple[dict[str, list[str]], list[int], str, list[str]]:
    """Return each column's cells by its name, their lines, the separator, and notes."""
    if has_suffix(path, arrow.SUFFIXES):
        table = arrow.load_arrow(path)
        cells = map(arrow.as_cells, table.columns)
        return (
            dict(zip(table.column_names, cells, strict=True)),
            [*range(1, len(table) + 1)],
            ",",
            [],
        )
    if has_suffix(path, workbooks.SUFFIXES):
        text, notes = workbooks.participants_sheet(path, decimal)
    else:
        text, notes = Text.of_file(path, encoding), []
    if text.encoding is None:
        notes = [f"{path.name} is not UTF-8 and was read as Windows-1252; else pass --encoding."]
    separator = find_separator(text, numeric=False)
    rows = [row for row in read_rows(text, separator) if any(row.cells)]
    rows = rows[_header_index(rows[:_HEAD]) :]
    if len(rows) < 2:
        raise ValueError("it needs a row that names the columns, and one for each participant.")
    header, *rows = rows
    names = header.cells[: header.extent]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"several columns are named {quoted(repeated[0])}. Rename them.")
    rows = [row for row in rows if row.cells != header.cells]
    for row in rows:
        if row.extent > len(names):
            raise ValueError(
                f"line {row.line} has {counted(row.extent, 'column')}, but line {header.line} "
                f"names {len(names)}. Repair that line, or name every column."
            )
    columns = {name: [row.cell(column) for row in rows] for column, name in enumerate(names)}
    return columns, [row.line for row in rows], separator, notes


def _header_index(rows: Sequence[Row]) -> int:
    """Skip titles, comments and headings of groups of columns, which fill fewer cells."""
    filled = [sum(map(bool, row.cells)) for row in rows]
    least = median_low(filled or [0]) - 1  # The column of ids may have no name.
    first = next((i for i, row in enumerate(rows) if row.extent > 1 and filled[i] >= least), 0)
    for row, count in zip(rows[first + 1 : first + 2], filled[first + 1 :], strict=False):
        worded = any(map(names_ids, row.cells)) and not any(map(is_number, row.cells))
        first += count > filled[first] and worded
    return first


def _match(
    columns: Mapping[str, list[str]], samples: Sequence[str], numbered: bool
) -> tuple[str, list[list[int]]]:
    """Return the column of ids that matches the most samples, and each sample's rows."""
    named = [name for name in columns if names_ids(name)]
    worded = [name for name, cells in columns.items() if _may_be_ids(cells)]
    matches = {n: match_ids(samples, columns[n]) for n in (named if numbered else named + worded)}
    key = max(matches, key=lambda name: sum(map(bool, matches[name])), default=None)
    if numbered and (key is None or not _are_positions(columns[key])):
        raise ValueError(
            "rows are matched by id, never by order, and the samples have no ids. Pass a folder "
            "or a table with ids, or add a column 'id' with each sample's position, from 0."
        )
    if key is None or not any(matches[key]):
        found = some([quoted(cell) for cell in columns[key or next(iter(columns))]], 3)
        raise ValueError(
            f"none of its ids ({found}) names a sample ({some(samples, 3)}). Give each row its "
            "file's name, or its id in that name, in a column 'participant_id'."
        )
    return key, matches[key]


def _are_positions(cells: list[str]) -> bool:
    return "0" in cells and all(cell.isdecimal() for cell in cells)


def _may_be_ids(cells: list[str]) -> bool:
    """Tell whether a column, unlike an age or a diagnosis, is text that differs between rows."""
    padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    return 2 * len({cell for cell in cells if padded or not is_number(cell)}) > len(cells)


def _sessions(columns: Mapping[str, list[str]], samples: Sequence[str]) -> list[str] | None:
    """Return each row's session, from the column that names the most of the samples' sessions."""
    wanted = set(map(session_of, samples))
    spelled = [
        ["" if is_missing(cell) else spell_session(cell) for cell in cells]
        for name, cells in columns.items()
        if _SESSION.fullmatch(name)
    ]
    return max(spelled, key=lambda sessions: len(wanted.intersection(sessions)), default=None)


def _one_row(
    sample: str, rows: list[int], columns: Mapping[str, list[str]], sessions: list[str] | None
) -> int | None:
    """Return a sample's row. Of one participant's rows, that is the one for its session."""
    cure = "Keep one, or give each its file's name."
    if sessions and (session := session_of(sample)):
        own = [row for row in rows if sessions[row] == session]
        cure = cure if own else "None is of its session: add that row."
        rows = own or rows
    if any(cells[row] != cells[rows[0]] for row in rows[1:] for cells in columns.values()):
        raise ValueError(f"{len(rows)} different rows match {sample}. {cure}")
    return rows[0] if rows else None


def _other_sessions(
    samples: Sequence[str], rows: Sequence[int | None], sessions: list[str] | None, path: Path
) -> list[str]:
    """Return a note on the samples whose only row is that of another session."""
    others = [
        sample
        for sample, row in zip(samples, rows, strict=True)
        if sessions and row is not None and sessions[row]
        if session_of(sample) not in (None, sessions[row])
    ]
    note = (
        f"{path.name} has no row for the session of {some(others)}, so the participant's row for "
        "another session was taken. Add rows if a value, such as age, changes between sessions."
    )
    return [note] if others else []
