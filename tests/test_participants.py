"""A participants table is matched to the samples by id, never by order."""

import numpy as np
import pandas as pd
import pytest

from torchdeem._readers import ReadOptions, Samples
from torchdeem._readers.levels import doubtful_levels, doubtful_numbers, unify
from torchdeem._readers.participants import read_participants

FILES = [f"sub-{i:02}/anat/sub-{i:02}_ses-1_T1w.nii.gz" for i in (1, 2, 10)]
ROWS = ["participant_id,age,site", "sub-10,70.5,Köln 2", "sub-01,31.25,Bern 12", "sub-02,42,Köln 2"]


@pytest.fixture
def matched(tmp_path):
    def read(rows, ids=FILES, name="participants.tsv"):
        content = "\n".join(rows) + "\n" if isinstance(rows, list) else rows
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        samples = Samples(np.zeros((3, 1)), ids)
        return read_participants(tmp_path / name, samples, ReadOptions())

    return read


def covariates(table, *names):
    found = table.covariates({name: table.kind(name) for name in names})
    return [values.tolist() for values in found.values()]


SAVED_AS = {
    "commas": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "excel": lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "mark and padding": lambda text: text.replace(",", " , ").encode("utf-8-sig"),
    "title": lambda text: "Study 7\n\n" + text,
    "title with a comma": lambda text: "Study 7, second wave\n" + text,
    "groups of columns": lambda text: "Who,Measures,\n" + text,
    "capitals": lambda text: text.replace("age", "AGE").replace("sub-", "Sub-"),
    "unnamed ids": lambda text: text.replace("participant_id", ""),
    "parquet": None,
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_rows_follow_the_samples(matched, form):
    if form == "parquet":
        frame = pd.DataFrame([row.split(",") for row in ROWS[1:]], columns=ROWS[0].split(","))
        table = matched(frame.astype({"age": float}).to_parquet(), name="participants.parquet")
    else:
        table = matched(SAVED_AS[form]("\n".join(ROWS)))
    assert covariates(table, "age", "site") == [[31.25, 42, 70.5], ["Bern 12", "Köln 2", "Köln 2"]]


@pytest.mark.parametrize(
    ("files", "ids"),
    [
        (FILES, ["01", "02", "10"]),
        (FILES, ["1", "2", "10"]),
        (FILES, FILES),
        (FILES, ["Sub 01", "sub_2", "sub10"]),
        (FILES, ["1.0", "2.0", "10.0"]),
        (FILES, ["sub\u201301", "sub-02\u200b", "SUB-10"]),
        (FILES, ["sub-01_ses-1", "sub-02_ses-1", "sub-10_ses-1"]),
        (["sub-1.nii", "sub-10.nii", "sub-100.nii"], ["sub-1", "sub-10", "sub-100"]),
        (["wsub-1_a.nii", "wsub-10_a.nii", "wsub-100_a.nii"], ["sub-1", "sub-10", "sub-100"]),
        (["a/001.img", "a/002.img", "b/010.img"], ["1", "2", "10"]),
        (["P1_t1.png", "P1_b_t1.png", "P10_t1.png"], ["P1", "P1_b", "P10"]),
        (["scan_001_run_2.nii", "scan_002_run_1.nii", "scan_003_run_1.nii"], ["1", "2", "3"]),
        (["Ann/t1.nii", "Bo/t1.nii", "Cy/t1.nii"], ["Ann", "Bo", "Cy"]),
        (["Jose\u0301_t1.nii", "Bo_t1.nii", "Cy_t1.nii"], ["José", "Bo", "Cy"]),
        (None, ["0", "1", "2"]),
    ],
)
def test_ids_as_files_spell_them(matched, files, ids):
    rows = [f"{age},{id_}" for age, id_ in zip((2, 10, 1), ids, strict=True)]
    assert covariates(matched(["age,subject", *rows[::-1]], files), "age") == [[2, 10, 1]]


def test_ids_without_a_partner_are_named(matched):
    rows = [*ROWS[:3], "sub-07,55,Bern 12"]
    assert len(matched(rows).notes) == 2
    with pytest.raises(ValueError, match=r"no row for sub-02/.*for sub-07.*n/a for sub-01\. "):
        covariates(matched([row.replace("31.25", "n/a") for row in rows]), "age")
    assert matched([*ROWS, rows[-1]]).notes == [
        "There is no sample for sub-07 of participants.tsv."
    ]


def test_a_participants_rows_are_told_apart_by_session(matched):
    files = ["sub-1_ses-a.nii", "sub-1_ses-b.nii", "sub-2_ses-a.nii"]
    rows = ["participant_id,session_id,age", "sub-1,ses-b,31", "sub-1,ses-a,30", "sub-2,ses-a,50"]
    assert covariates(matched(rows, files), "age") == [[30, 31, 50]]
    table = matched([rows[0], *rows[2:]], files)
    assert table.notes[1:] == ["Several samples share the row of sub-1."]


@pytest.mark.parametrize(
    ("rows", "files", "message"),
    [
        (ROWS, None, "never by order"),
        (["id,age", "1,30", "2,40", "3,50"], None, "never by order"),
        ([",age", "0,30", "1,40", "2,50"], None, "never by order"),
        (["age,site", "1,a", "2,a", "10,b"], FILES, "none of its ids"),
        (ROWS, ["a.nii", "b.nii", "c.nii"], r"none of its ids \('sub-10.*a\.nii"),
        ([*ROWS, "sub-01,32,Bern 12"], FILES, "2 different rows match sub-01"),
        ([*ROWS[:3], "sub-02,n/a,n/a"], FILES, "age is n/a for sub-02; site is n/a for sub-02"),
        ([*ROWS[:3], "sub-02,89+,x"], FILES, r"age of sub-02 is '89\+'"),
        ([*ROWS[:3], "sub-02,4,2,x"], FILES, "line 4 has 4 columns"),
        ([ROWS[0].replace("age", "yrs"), *ROWS[1:]], FILES, "no covariate 'age'.*'yrs'"),
        (ROWS[:1], FILES, "one for each participant"),
    ],
)
def test_a_table_that_does_not_serve_says_why(matched, rows, files, message):
    with pytest.raises(ValueError, match=message):
        covariates(matched(rows, files), "age", "site")


@pytest.mark.parametrize("name", ["session_id", "Session", "visit"])
@pytest.mark.parametrize("spelling", ["ses-0{}", "{}", "{}.0", "SES-{}", "session {}"])
def test_sessions_as_tables_spell_them(matched, name, spelling):
    files = ["sub-1/ses-01/t1.nii", "sub-1_ses-02.nii", "sub-2_ses-02.nii"]
    ages = [(1, 2, 31), (2, 1, 50), (2, 2, 51), (1, 1, 30)]
    rows = [f"sub-{person},{spelling.format(session)},{age}" for person, session, age in ages]
    table = matched([f"participant_id,{name},age", *rows], files)
    assert covariates(table, "age") == [[30, 31, 51]] and not table.notes
    assert table.people == ["sub-1", "sub-1", "sub-2"]


def test_the_row_of_another_session_is_never_taken_in_silence(matched):
    rows = ["participant_id,session_id,age", "sub-01,ses-1,30", "sub-02,ses-2,40", "sub-10,n/a,50"]
    (note,) = matched(rows).notes
    assert f"session of {FILES[1]}, so" in note
    with pytest.raises(ValueError, match="None is of its session"):
        matched([*rows, "sub-02,ses-3,41"])


def test_a_plus_is_part_of_a_label(matched):
    files = ["sub-01_T1w.nii", "sub-01+b_T1w.nii", "sub-02_T1w.nii"]
    rows = ["participant_id,age", "sub-02,50", "sub-01,30", "sub-01+b,40"]
    assert covariates(matched(rows, files), "age") == [[30, 40, 50]]
    table = matched(rows[:3], files)
    assert table.notes == ["participants.tsv has no row for sub-01+b_T1w.nii."]
    assert table.people == ["sub-01", "", "sub-02"]


def test_people_are_those_of_the_table_when_files_are_matched(matched):
    rows = ["file,participant_id", "c.nii,P3", "a.nii,P1", "b.nii,P1"]
    assert matched(rows, ["a.nii", "b.nii", "c.nii"]).people == ["P1", "P1", "P3"]


@pytest.mark.parametrize(
    ("name", "cells", "levels"),
    [
        ("sex", "m|M|male|F|FEMALE|M|f.", "M|M|M|F|F|M|F"),
        ("Handedness", "R|right|l|Left", "R|R|l|l"),
        (
            "site",
            "Bern.|Bern|Bern|St\u00a0Gallen|St  Gallen",
            "Bern|Bern|Bern" + "|St\u00a0Gallen" * 2,
        ),
        ("site", "Köln|Ko\u0308ln|Köln\u200b", "Köln|Köln|Köln"),
        ("site", "1|1.0|01|10|1.1|1.10", "1|1|1|10|1.1|1.10"),
        ("genotype", "AA|Aa|aa|m|male", "AA|Aa|aa|m|male"),
    ],
)
def test_each_level_gets_one_spelling(name, cells, levels):
    assert unify(name, cells.split("|")) == levels.split("|")


def test_a_model_gets_the_levels_that_it_was_fitted_to():
    assert unify("sex", ["male", "f", "male"], ["F", "M"]) == ["M", "F", "M"]
    assert unify("sex", ["m", "M", "f"], ["F", "M", "m"]) == ["m", "M", "F"]


def test_levels_that_look_like_slips_are_named():
    cells, people = ["Zürich", "Zürich", "zurich", "zurich", "Bren", "Bren"], "abcdee"
    alike, lone = doubtful_levels("site", cells, people)
    assert "'Zürich', 'zurich'" in alike and "site 'Bren' (e)." in lone
    assert not doubtful_levels("blood", ["A+", "A+", "A-", "A-"], "abcd")


@pytest.mark.parametrize(
    ("odd", "named"),
    [([-999], 1), ([999], 1), ([-1], 1), ([-99, -99], 1), ([888, 999], 2), ([450], 1), ([88], 0)],
)
def test_numbers_that_look_like_codes_are_named(odd, named):
    ages = np.array([*odd, *range(20, 80, 5)], float)
    notes = doubtful_numbers("age", ages, [f"P{i}" for i in range(len(ages))])
    assert len(notes) == named
    assert all(f"is {age}, while" in note for age, note in zip(odd, notes, strict=False))
    assert not doubtful_numbers("dose", np.array([-1.0, 0, 1]), "abc")
