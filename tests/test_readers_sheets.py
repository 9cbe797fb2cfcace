"""Workbooks and compressed tables, for samples and for participants."""

import bz2
import datetime
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow
import pytest
from test_cli import clusters, run

from torchdeem._cli import fit
from torchdeem._readers import ReadOptions, read
from torchdeem._readers.participants import read_participants

X = np.random.default_rng(0).uniform(1, 2, (12, 3)).round(3) + 9 * (np.arange(12) % 2)[:, None]
IDS = [f"sujet-é{index}" for index in range(12)]
ROWS = [["id", "a", "b", "c"], *([id_, *row] for id_, row in zip(IDS, X.tolist(), strict=True))]
TEXT = "".join(",".join(map(str, row)) + "\r\n" for row in ROWS).encode()


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))


def load(path="x.xlsx", **options):
    return read(Path(path), ReadOptions(**options))


def save(path="x.xlsx", hidden=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)


def zipped(content, names=("x.csv", "__MACOSX/._x.csv")):
    with zipfile.ZipFile("archive", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return Path("archive").read_bytes()


PACKERS = {
    "x.csv.gz": gzip.compress,
    "x.tsv.bz2": bz2.compress,
    "x.TXT.XZ": lzma.compress,
    "x.csv.zst": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "x.csv.zip": zipped,
    "unpacked.csv.gz": bytes,
    "packed.csv": gzip.compress,
}


@pytest.mark.parametrize("name", PACKERS)
def test_compressed_tables(name):
    Path(name).write_bytes(PACKERS[name](TEXT.decode().encode("utf-16")))
    samples = load(name)
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == IDS and not samples.notes
    table = read_participants(Path(name), samples, ReadOptions())
    np.testing.assert_array_equal(table.values("b", "number"), X[:, 1])


def test_a_stray_zero_byte_is_placed():
    Path("x.csv.gz").write_bytes(gzip.compress(TEXT.replace(b"1,", b"1\0,", 1)))
    line = TEXT.partition(b"1,")[0].count(b"\n") + 1
    with pytest.raises(ValueError, match=f"line {line} has a zero byte"):
        load("x.csv.gz")


def test_archives_that_are_cut_short_or_hold_more_are_named():
    Path("x.csv.gz").write_bytes(gzip.compress(TEXT)[:-9])
    with pytest.raises(
        ValueError, match=r"x\.csv\.gz cannot be read as a table. It may be incompl"
    ):
        load("x.csv.gz")
    Path("x.csv.zip").write_bytes(zipped(TEXT, ("a.csv", "b.csv")))
    with pytest.raises(ValueError, match=r"it holds a\.csv, b\.csv. Unpack it"):
        load("x.csv.zip")


@pytest.mark.parametrize("margin", [0, 1, 2])
def test_a_sheet_with_a_title_a_margin_and_a_total(margin):
    rows = [["Results\nof 2024"], [], *ROWS, ["Total", *X.sum(0)]]
    save(data=[[None] * margin + row for row in rows])
    samples = load()
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == IDS and samples.columns == [*"abc"]
    assert "Skipped line 16: a summary row" in samples.notes[1]


def test_numbers_stored_as_text_never_turn_true_numbers_into_thousands():
    rows = [[*row] for row in ROWS]
    rows[1][1] = "1,5"
    save(data=rows)
    with pytest.raises(ValueError, match="pass --decimal"):
        load()
    np.testing.assert_array_equal(load(decimal=",").x.ravel(), [1.5, *X.ravel()[1:]])


def test_dates_are_no_features_and_errors_are_no_numbers():
    days = ["day", *(datetime.date(2024, 1, 1 + index % 2) for index in range(12))]
    rows = [[*row, day] for row, day in zip(ROWS, days, strict=True)]
    save(data=rows)
    np.testing.assert_array_equal(load().x, X)
    rows[3][2] = "#DIV/0!"
    save(data=rows)
    with pytest.raises(ValueError, match=r"line 4, column 3 \('b'\)"):
        load()


def test_the_sheet_is_chosen_by_content_or_by_key():
    save(about=[["Made in", 2024]], data=ROWS, old=ROWS[:5], hidden=["old"])
    assert load().notes == ["Read the sheet 'data', not 'about'; --key chooses."]
    np.testing.assert_array_equal(load(key="old").x, X[:4])
    save(before=ROWS, after=ROWS[:5])
    with pytest.raises(ValueError, match="Choose one with --key: 'before', 'after'"):
        load()
    with pytest.raises(ValueError, match="no sheet 'later'"):
        load(key="later")


def test_one_workbook_holds_samples_and_participants():
    people = [["id", "age"], *([id_, 20.125 + index] for index, id_ in enumerate(IDS))]
    save(data=ROWS, Participants=[people[0], *people[:0:-1]])
    table = read_participants(Path("x.xlsx"), load(key="data"), ReadOptions())
    np.testing.assert_array_equal(table.values("age", "number"), 20.125 + np.arange(12))
    assert run("fit x.xlsx --key data --drop c --participants x.xlsx -k 2 --out o") == 0
    assert run("predict o x.xlsx --out p.csv") == 0
    assert clusters("p.csv") == clusters("o/labels.csv") in ([0, 1] * 6, [1, 0] * 6)


def test_what_is_no_workbook_and_a_missing_library_are_named(monkeypatch):
    Path("x.xls").write_bytes(TEXT)
    with pytest.raises(ValueError, match="text under a workbook's suffix"):
        load("x.xls")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"\[excel\].*pip install python-calamine"):
        load("x.xls")
