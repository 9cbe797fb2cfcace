"""Tables as people save them give the clean result, or a message that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest

from torchdeem._readers import ReadOptions, read

X = (np.random.default_rng(0).normal(size=(12, 4)) * [1, 10, 3000, 1]).round(2)
IDS = ["José", "Müller", *(f"s{i}" for i in range(10))]
NAMES = ["alpha", "beta", "gamma", "delta"]


def lines(header=True, ids=IDS, names=NAMES, x=X):
    rows = [[str(value) for value in row] for row in x]
    if ids:
        rows = [[str(id_), *row] for id_, row in zip(ids, rows, strict=True)]
    if header:
        rows.insert(0, ["id", *names] if ids else names)
    return [",".join(row) for row in rows]


@pytest.fixture
def table(tmp_path):
    def read_table(content, **options):
        content = "\n".join(content) + "\n" if isinstance(content, list) else content
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, ReadOptions(**options))

    return read_table


def german(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": german,
    "declared separator": lambda text: "sep=;\n" + german(text),
    "quoted decimal commas": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t).replace(".", ","),
    "thousands": lambda text: re.sub(r"(\d)(\d{3},)", r"\1.\2", german(text)),
    "spaces": lambda text: text.replace(",", "   "),
    "padding": lambda text: text.replace(",", " , "),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "empty first column": lambda text: re.sub(r"(?m)^(?=.)", ",", text),
    "title": lambda text: "Measurements of 2024\n\n" + text,
    "padded title": lambda text: "Measurements,,,,\n,,,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,\n"),
    "comments": lambda text: "# first\n" + text.replace("\n", "\n# more\n", 3),
    "code fence": lambda text: f"```csv\n{text}```\n",
    "footer": lambda text: text + "\nExported by the lab\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("ids", [IDS, None, range(1, 13)], ids=["names", "no ids", "row numbers"])
def test_saved_forms_give_the_clean_result(table, form, header, ids):
    samples = table(SAVED_AS[form]("\n".join(lines(header, ids)) + "\n"))
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == (ids and [str(id_) for id_ in ids])


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize("index", [True, False])
def test_pandas_positions_are_neither_a_sample_nor_a_feature(table, columns, index):
    samples = table(pd.DataFrame(X, columns=columns).to_csv(index=index))
    np.testing.assert_array_equal(samples.x, X)


def test_index_of_a_filtered_and_shuffled_frame_is_kept_as_ids(table):
    samples = table(pd.DataFrame(X, columns=NAMES).iloc[[9, 2, 5]].to_csv())
    np.testing.assert_array_equal(samples.x, X[[9, 2, 5]])
    assert samples.ids == ["9", "2", "5"]


@pytest.mark.parametrize("header", [True, False])
def test_row_numbers_of_joined_frames_are_no_feature(table, header):
    frame = pd.DataFrame(X, columns=NAMES)
    samples = table(pd.concat([frame, frame]).to_csv(header=header))
    np.testing.assert_array_equal(samples.x, np.r_[X, X])


def test_one_feature(table):
    frame = pd.DataFrame({"a": X[:, 0]})
    samples = table(frame.to_csv())
    assert (samples.x.tolist(), samples.notes) == (X[:, :1].tolist(), [])
    with pytest.raises(ValueError, match="line 2 may hold two numbers"):
        table(frame.to_csv(index=False, sep=";", decimal=","))


def test_r_leaves_out_the_name_of_its_row_names(table):
    samples = table([",".join(NAMES), *lines(header=False)])
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == IDS


def test_numpy_row_numbers_and_header(tmp_path):
    np.savetxt(tmp_path / "x.txt", np.c_[np.arange(12), X], header="n " + " ".join(NAMES))
    np.testing.assert_array_equal(read(tmp_path / "x.txt", ReadOptions()).x, X)


def test_row_numbers_beside_ids_are_no_feature(table):
    samples = table(lines(names=[*NAMES, "line"], x=np.c_[X, np.arange(100, 112)]))
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == IDS
    assert samples.notes == ["Left out column 6 ('line'): row numbers."]


@pytest.mark.parametrize(
    "ids",
    [
        [f"{7 * i % 13:03}" for i in range(12)],
        [f"2020_{i}" for i in range(12)],
        [f"#{i}" for i in range(12)],
        ["NA", "null", *IDS[2:]],
    ],
)
@pytest.mark.parametrize("header", [True, False])
def test_ids_stay_as_typed(table, ids, header):
    samples = table(lines(header, ids))
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == ids


def test_numeric_ids_need_a_name_a_flag_or_a_shape(table):
    ids = [1000 + 37 * i * (-1) ** i for i in range(12)]
    with pytest.raises(ValueError, match="--id-column 1 or --id-column none"):
        table(lines(False, ids))
    for samples in (
        table(lines(True, ids)),
        table(lines(False, ids), id_column="1"),
        table(lines(False, ids), shape=(4,)),
    ):
        np.testing.assert_array_equal(samples.x, X)
        assert samples.ids == [str(id_) for id_ in ids]
    np.testing.assert_array_equal(table(lines(False, ids), id_column="none").x, np.c_[ids, X])


def test_whole_numbers_are_features(table):
    pixels = np.random.default_rng(1).integers(0, 256, (12, 6))
    np.testing.assert_array_equal(table(lines(False, None, x=pixels)).x, pixels)


def test_wavelengths_as_header(table):
    names = ["400", "410", "420", "430"]
    np.testing.assert_array_equal(table(lines(names=names)).x, X)
    with pytest.raises(ValueError, match=r"line 1 counts upward.*--header or --no-header"):
        table(lines(ids=None, names=names))
    np.testing.assert_array_equal(table(lines(ids=None, names=names), header=True).x, X)
    assert len(table(lines(ids=None, names=names), header=False).x) == 13


def test_every_skipped_line_is_reported(table):
    head, *rows = lines()
    content = ["Run 7", head, ",m,s,kg,K", *rows[:3], "", head, *rows[3:], "Total,1,2,3,4"]
    samples = table(content)
    np.testing.assert_array_equal(samples.x, X)
    assert samples.notes == [
        "Skipped 2 lines of text, from line 1: 'Run 7'.",
        "Skipped line 8: a repeated header.",
        "Skipped line 7: empty.",
        "Skipped line 18: a summary row, 'Total'.",
    ]


def test_text_columns_are_left_out_and_others_on_request(table):
    frame = pd.DataFrame(X, columns=NAMES).assign(species=["a", "b"] * 6, label=[0, 1] * 6)
    samples = table(frame.to_csv(index=False))
    assert (samples.x.shape, samples.ids) == ((12, 5), None)
    assert "'species'" in samples.notes[0] and "--drop 6" in samples.notes[1]
    np.testing.assert_array_equal(table(frame.to_csv(index=False), drop=("label", "1")).x, X[:, 1:])
    with pytest.raises(ValueError, match="no column 'age'"):
        table(lines(), drop=("age",))


def test_shape_folds_rows_with_the_last_mode_fastest(table):
    np.testing.assert_array_equal(table(lines(), shape=(2, 2)).x[:, 1, 0], X[:, 2])
    with pytest.raises(ValueError, match="needs 6 values in each sample, but each has 4"):
        table(lines(), shape=(2, 3))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("s9,1.5,,3.5,4.5", r"line 5, column 3 \('beta'\).*missing.*--missing impute"),
        ("s9,,,,", r"line 5, column 2.*missing \(4 cells"),
        ("s9,1.5,inf,3.5,4.5", "line 5, column 3.*infinite"),
        ("s9,1.5,#DIV/0!,3.5,4.5", "line 5, column 3.*'#DIV/0!' is not a number"),
        ('s9,1.5,"2,5",3.5,4.5', "line 5, column 3.*decimal point"),
        ("s9,1.5,2.5", "line 5 has 3 columns, but the table has 5"),
        ("s9,1.5,2.5,3.5,4.5,5.5", "line 5 has 6 columns"),
        ('"s9,1.5,2.5,3.5,4.5', "line 5 opens a quotation mark"),
    ],
)
def test_a_bad_row_is_named(table, row, message):
    content = lines()
    content[4] = row
    with pytest.raises(ValueError, match=message):
        table(content)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("row", ["s0,1.5", "s0,1.5,x,y,z", "s0,NA,NA,NA,NA"])
def test_a_bad_first_sample_is_not_taken_for_a_title(table, header, row):
    content = lines(header)
    content[int(header)] = row
    with pytest.raises(ValueError, match=f"line {1 + header}"):
        table(content)


def test_missing_values_can_be_allowed(table):
    x = table(["a,b,c", "1.5,NA,2", ",3.5,4", "7.5,1,"], allow_missing=True).x
    np.testing.assert_array_equal(x, [[1.5, np.nan, 2], [np.nan, 3.5, 4], [7.5, 1, np.nan]])


def test_amounts_with_units_are_not_taken_for_ids(table):
    with pytest.raises(ValueError, match=r"'1\.5 kg' is not a plain number"):
        table(["mass,size", "1.5 kg,3.2", "2.5 kg,1.1", "0.5 kg,7.9"])


def test_three_digits_after_a_comma_are_ambiguous(table):
    content = ["a\tb", "1,234\t5", "987\t2,500"]
    with pytest.raises(ValueError, match=r"'1,234' on line 2.*--decimal"):
        table(content)
    assert table(content, decimal=",").x.tolist() == [[1.234, 5], [987, 2.5]]
    assert table(content, decimal=".").x.tolist() == [[1234, 5], [987, 2500]]


def test_unknown_code_page_matters_only_for_ids(table):
    header = "\n".join(lines(ids=None, names=["альфа", "бета", "гамма", "дельта"]))
    np.testing.assert_array_equal(table(header.encode("cp1251")).x, X)
    ids = ["Иван", *IDS[2:], "last"]
    content = "\n".join(lines(ids=ids)).encode("cp1251")
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        table(content)
    assert table(content, encoding="cp1251").ids == ids
    assert "Windows-1252" in table("\n".join(lines()).encode("cp1252")).notes[0]


def test_rows_beyond_the_preview_are_read(table):
    x = np.random.default_rng(2).normal(size=(500, 3))
    np.testing.assert_array_equal(table(pd.DataFrame(x).to_csv(sep=";", decimal=",")).x, x)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"id,a,b\n", "no rows of numbers"), (b"PK\3\4\0\0", "name it .xlsx")],
)
def test_files_without_samples(table, content, message):
    with pytest.raises(ValueError, match=message):
        table(content)


@pytest.mark.parametrize("units", ["-,-,-,-,-", ",-,-,-,-", "unit,-,,-,-", "-,m,-,-,-"])
def test_dashes_below_the_header_are_units(table, units):
    head, *rows = lines()
    samples = table([head, units, *rows], allow_missing=True)
    np.testing.assert_array_equal(samples.x, X)
    assert "from line 2" in samples.notes[0]
    assert table([head, "s,-,-,-,-", *rows], allow_missing=True).ids == ["s", *IDS]


def test_one_column_of_decimal_commas(table):
    samples = table(["1,5", "2,05", "3", "-0,25"])
    assert samples.x.tolist() == [[1.5], [2.05], [3], [-0.25]] and "one column" in samples.notes[0]
    doubtful = ["7,5", "2,25", "3,1"]
    assert "--decimal comma for one" in table(doubtful).notes[0]
    assert table(["mass", *doubtful], decimal=",").x.tolist() == [[7.5], [2.25], [3.1]]
    for samples in (table(doubtful, decimal="."), table(["a,b", *doubtful])):
        assert (samples.x.tolist(), samples.notes) == ([[7, 5], [2, 25], [3, 1]], [])
