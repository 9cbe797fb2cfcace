"""Tables with a whole sample in each cell, as text and as Parquet or Arrow."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from pyarrow import feather, parquet

from torchdeem._readers import ReadOptions, read

X = (np.random.default_rng(0).integers(-99, 99, (12, 24)) / 8).astype(np.float32)
IDS = [f"doc{i}" for i in range(12)]
PROSE = [f'In 2020, 7, or {i},\nsee [1, 2], 3, "and" 4; 5\t6' for i in range(12)]


def frame(cells=None, **more):
    cells = X.tolist() if cells is None else cells
    return pd.DataFrame({"tokens": range(50, 62), "text": PROSE, "v": cells, "id": IDS, **more})


@pytest.fixture(params=["x.csv", "x.parquet"])
def saved(request, tmp_path):
    def read_frame(table, index=False, **options):
        path = tmp_path / request.param
        (table.to_csv if path.suffix == ".csv" else table.to_parquet)(path, index=index)
        return read(path, ReadOptions(**options))

    return read_frame


SPELLINGS = {
    "json": lambda x: json.dumps(x.tolist()),
    "tight": lambda x: json.dumps(x.tolist(), separators=",:"),
    "numpy": str,
    "numpy repr": repr,
    "numpy scalars": lambda x: str(list(x)) if x.ndim == 1 else str(list(map(list, x))),
    "torch": lambda x: str(torch.from_numpy(x)),
    "postgresql": lambda x: str(x.tolist()).replace("[", "{").replace("]", "}"),
    "tuple": lambda x: str(tuple(x.tolist()) if x.ndim == 1 else tuple(map(tuple, x.tolist()))),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("shape", [(24,), (2, 12)])
@pytest.mark.parametrize("separator", ",;\t")
def test_lists_as_programs_print_them(tmp_path, spelling, shape, separator):
    x, path = X.reshape(12, *shape), tmp_path / "x.csv"
    frame(list(map(SPELLINGS[spelling], x))).to_csv(path, sep=separator, index=False)
    samples = read(path, ReadOptions())
    np.testing.assert_array_equal(samples.x, x)
    assert samples.ids == IDS


@pytest.mark.parametrize("prefix", ["", "s{},", "s{} "])
def test_lists_without_quotes_or_a_header(tmp_path, prefix):
    (tmp_path / "x.txt").write_text(
        "".join(f"{prefix.format(i)}{X[i].tolist()}\n" for i in range(12))
    )
    samples = read(tmp_path / "x.txt", ReadOptions())
    np.testing.assert_array_equal(samples.x, X)
    assert samples.ids == ([f"s{i}" for i in range(12)] if prefix else None)


@pytest.mark.parametrize(
    ("above", "tokens", "below"),
    [("# Exported: today\nA short title\n", 7, ""), ("", "2,016", ""), ("", 7, "Total,,,84\n")],
)
def test_what_surrounds_the_lists_does_not_matter(tmp_path, above, tokens, below):
    table = pd.DataFrame({"id": IDS, "text": "a, b c", "v": X.tolist(), "tokens": tokens})
    (tmp_path / "x.csv").write_text(above + table.to_csv(index=False) + below)
    np.testing.assert_array_equal(read(tmp_path / "x.csv", ReadOptions()).x, X)


@pytest.mark.parametrize("cell", ["[{}]", "['{}', '1']", "[True, {}]", "{},0.5,-1e-3"])
def test_lists_that_are_not_read_do_not_become_ids_in_silence(saved, cell):
    samples = saved(pd.DataFrame({"v": map(cell.format, range(12)), "a": X[:, 0], "b": X[:, 1]}))
    assert "Used column 1 ('v') as ids" in samples.notes[0]


def test_a_list_may_be_longer_than_a_csv_field(saved):
    x = np.random.default_rng(0).normal(size=(2, 9000))
    np.testing.assert_array_equal(saved(pd.DataFrame({"v": x.tolist()})).x, x)


def test_other_columns_are_left_out_with_a_note(saved):
    samples = saved(frame())
    np.testing.assert_array_equal(samples.x, X)
    assert samples.notes == [
        "Left out column 1 ('tokens'), column 2 ('text'): the samples are the lists in "
        "column 3 ('v')."
    ]
    assert saved(frame(), id_column="text").ids == PROSE


def test_the_index_of_a_frame_gives_the_ids(saved):
    table = frame().iloc[[7, 2, 5]]
    assert saved(table[["v"]], index=True).ids == ["7", "2", "5"]
    assert saved(table.set_index("id")[["v"]], index=True).ids == ["doc7", "doc2", "doc5"]


def test_several_list_columns_need_a_choice(saved):
    table = frame(w=(X + 1).tolist(), score=X[:, 0])
    with pytest.raises(ValueError, match=r"\('v'\), column 5 \('w'\) all hold lists.*--key"):
        saved(table)
    for options in ({"key": "w"}, {"drop": ("v",)}, {"model_columns": ("w",)}):
        np.testing.assert_array_equal(saved(table, **options).x, X + 1)
    for options in ({"drop": ("v", "w")}, {"model_columns": ("score",)}):
        np.testing.assert_array_equal(saved(table, **options).x, X[:, :1])
    with pytest.raises(ValueError, match="holds no lists"):
        saved(table, key="score")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ([1.0], "has 1 values, but .* 24"),
        (None, "the list is missing"),
        ([None] * 24, r"missing \(24 cells in all\).*--missing impute"),
    ],
)
def test_a_bad_list_is_named(saved, cell, message):
    cells = X.tolist()
    cells[2] = cell
    with pytest.raises(ValueError, match=rf"(line 6|row 3), column 3 \('v'\).*{message}"):
        saved(frame(cells))


def test_lists_that_numpy_cut_short_are_refused(saved):
    with pytest.raises(ValueError, match=r"cut short.*tolist"):
        saved(frame([str(np.arange(2000.0))] * 12))


def test_an_old_model_takes_the_numbers_beside_the_lists(tmp_path):
    pd.DataFrame({"a": X[:, 0], "v": ["[1 2]"] * 12}).to_csv(tmp_path / "x.csv", index=False)
    np.testing.assert_array_equal(read(tmp_path / "x.csv", ReadOptions(version=1)).x, X[:, :1])


def test_columns_of_numbers_have_the_same_roles_in_both(saved):
    table = pd.DataFrame(X[:, :3], columns=[*"abc"]).assign(kind=["u", "v"] * 6, id=range(7, 19))
    table.loc[4, "b"] = np.nan
    samples = saved(table, allow_missing=True)
    np.testing.assert_array_equal(samples.x, table[[*"abc"]])
    assert (samples.ids, samples.columns) == ([str(i) for i in range(7, 19)], [*"abc"])
    assert samples.notes == ["Left out column 4 ('kind'): text."]


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=5)


WRITERS = {
    "x.parquet": lambda table, path: parquet.write_table(table, path, row_group_size=5),
    "x.feather": feather.write_feather,
    "x.arrow": write_stream,
}
CUBES = X.reshape(12, 2, 3, 4)
PERMUTED = CUBES.transpose(0, 2, 3, 1)
COLUMNS = {
    "fixed": (pa.array(X.tolist(), pa.list_(pa.float32(), 24)), X),
    "large": (pa.array((X * 8).astype(int).tolist(), pa.large_list(pa.int8())), X * 8),
    "half": (pa.array(list(X.astype("f2"))), X),
    "nested": (pa.array(CUBES.tolist()), CUBES),
    "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(CUBES), CUBES),
    "permuted": (
        pa.ExtensionArray.from_storage(
            pa.fixed_shape_tensor(pa.float32(), (2, 3, 4), permutation=(1, 2, 0)),
            pa.array(X.tolist(), pa.list_(pa.float32(), 24)),
        ),
        PERMUTED,
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kind", COLUMNS)
def test_arrows_kinds_of_list(tmp_path, name, kind):
    if (kind, name) == ("half", "x.parquet") and pa.cpp_version_info.major < 15:
        pytest.skip("This pyarrow cannot write half floats to Parquet.")
    column, expected = COLUMNS[kind]
    others = {"image": [{"bytes": bytes([i])} for i in range(12)], "tags": [["a"]] * 12}
    WRITERS[name](pa.table({**others, "v": column}), str(tmp_path / name))
    samples = read(tmp_path / name, ReadOptions())
    np.testing.assert_array_equal(samples.x, expected)
    assert samples.ids is None


@pytest.mark.parametrize("index", [False, True])
def test_a_series_of_lists_has_a_number_for_its_header(tmp_path, index):
    pd.Series(X.tolist()).to_csv(tmp_path / "x.csv", index=index)
    np.testing.assert_array_equal(read(tmp_path / "x.csv", ReadOptions()).x, X)
