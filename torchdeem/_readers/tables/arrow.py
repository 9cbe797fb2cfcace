"""Parquet and Arrow files, whose columns say what they hold."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from ..records import ReadOptions, Samples
from .body import Body
from .columns import assign_roles
from .features import select_features
from .lists import is_list, to_array
from .rows import PREVIEW_ROWS

SUFFIXES = (".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc")


def read_arrow(path: Path, options: ReadOptions) -> Samples:
    """Return the table's column of lists, or else its columns of numbers."""
    table = load_arrow(path)
    if not table.num_rows:
        raise ValueError("it has no rows.")
    names, head = table.column_names, table.slice(0, PREVIEW_ROWS).columns
    cells = dict(enumerate(map(as_cells, head)))
    kinds = list(map(_kind, head))
    text, lists = ([c for c in cells if kinds[c] == kind] for kind in ("text", "lists"))
    index = [i for i in (table.schema.pandas_metadata or {}).get("index_columns", ()) if i in names]
    if options.id_column is None and index and not index[0].startswith("__"):
        options = replace(options, id_column=str(names.index(index[0]) + 1))
    text += [names.index(name) for name in index[1:]]
    columns = assign_roles(names, cells, text, lists, options)
    if columns.listed is None:
        x = np.stack([_numbers(table[column]) for column in columns.features], 1)
    else:
        x = _nested(table[columns.listed], columns.label(columns.listed))
    label = columns.numeric[0] if columns.ids is None and columns.numeric else columns.ids
    labels = [] if label is None else as_cells(table[label])
    return select_features(Body(x, range(1, len(x) + 1), labels, [], "row"), columns, options)


def load_arrow(path: Path) -> Any:
    """Return the table in a Parquet file, or in either of Arrow's own two formats."""
    arrow = require("pyarrow", "Reading Parquet or Arrow")
    with path.open("rb") as file:
        start = file.read(6)
    source = arrow.memory_map(str(path))
    if start.startswith(b"PAR1"):
        return require("pyarrow.parquet", "Reading Parquet").ParquetFile(source).read()
    return (arrow.ipc.open_file if start == b"ARROW1" else arrow.ipc.open_stream)(source).read_all()


def as_cells(column: Any) -> list[str]:
    """Spell a column as a table of text would. Lists, records and bytes stay empty."""
    from pyarrow import types

    kind = _storage(column.type)
    nested = types.is_nested(kind) or hasattr(kind, "value_field")  # pyarrow 14 misses fixed sizes.
    if nested or types.is_binary(kind) or types.is_large_binary(kind):
        return [""] * len(column)
    return ["" if value is None else str(value) for value in column.to_pylist()]


def _kind(column: Any) -> str:
    """Return `numbers`, `lists` of them, or `text` for all else."""
    from pyarrow import types

    kind, depth = _storage(column.type), 0
    while hasattr(kind, "value_field"):
        kind, depth = _storage(kind.value_type), depth + 1
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
    if any(test(kind) for test in tests):
        return "lists" if depth else "numbers"
    return "lists" if _is_spelled(column) else "text"


def _is_spelled(column: Any) -> bool:
    """Tell whether a column of text spells lists, as one that came from a CSV file does."""
    return is_list(next(filter(None, as_cells(column.slice(0, PREVIEW_ROWS))), ""))


def _storage(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _numbers(values: Any) -> np.ndarray:
    """Return floats, with NaN for nulls. Those of 16 or 32 bits stay small."""
    import pyarrow

    if pyarrow.types.is_floating(values.type):
        x = values.to_numpy(zero_copy_only=False)
        return x.astype(np.result_type(x.dtype, np.float32), copy=False)
    return values.cast(pyarrow.float64(), safe=False).to_numpy(zero_copy_only=False)


def _nested(column: Any, label: str) -> np.ndarray:
    """Return a column of lists, which may be nested, as one array."""
    from pyarrow import compute

    if column.null_count:
        row = compute.index(column.is_null(), True).as_py() + 1
        raise ValueError(f"row {row}, {label}: the list is missing. Remove that row.")
    if _is_spelled(column):
        return _spelled(column, label)
    values, shape = column, [len(column)]
    while hasattr(kind := _storage(values.type), "value_field"):
        values = values.cast(kind)
        lengths = compute.list_value_length(values).fill_null(0).to_numpy()
        if (odd := np.flatnonzero(lengths != lengths[0])).size or not lengths[0]:
            at = int(odd[0]) if odd.size else 0
            raise ValueError(
                f"row {at * len(column) // len(values) + 1}, {label}: a list has {lengths[at]} "
                f"values, but the first has {lengths[0]}. Pad them to one size, or --drop it."
            )
        values, shape = compute.list_flatten(values), [*shape, int(lengths[0])]
    x = _numbers(values).reshape(shape)
    if getattr(column.type, "extension_name", None) == "arrow.fixed_shape_tensor":
        order = column.type.permutation or range(len(column.type.shape))
        return x.reshape(len(x), *column.type.shape).transpose(0, *(axis + 1 for axis in order))
    return x


def _spelled(column: Any, label: str) -> np.ndarray:
    samples: list[np.ndarray] = []
    for row, text in enumerate(column.to_pylist(), start=1):
        samples.append(to_array(text, f"row {row}, {label}", samples[0].shape if samples else ()))
    return np.stack(samples)
