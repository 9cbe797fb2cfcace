"""Turn a table of covariates into numbers, in the same way for a fit and for its predictions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from .columns import column_labels, is_frame
from .ranks import Ranks

_BLANK = ("", "n/a")  # text that stands for a missing value


class Term(TypedDict):
    """One column of the user's. Each of its `levels` but the first becomes a column of 0 and 1."""

    name: str | int  # its position, where columns have no names
    levels: list[str] | None  # None for numbers


Coding = list[Term]


@dataclass(frozen=True, eq=False)
class Column:
    values: np.ndarray  # (n,) of float64, or of text
    categories: list[str]  # the order of the levels, if the user gave one

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def text(self) -> np.ndarray:
        return self.values if self.is_text else _as_text(self.values)


Table = dict[str | int, Column]


def read_table(covariates: Any) -> Table:
    columns = _columns(covariates)
    table = {name: _column(values, name) for name, values in columns.items()}
    if len({len(column.values) for column in table.values()}) > 1:
        lengths = {name: len(column.values) for name, column in table.items()}
        raise ValueError(
            f"The covariates differ in length: {lengths}. Give each one value a sample."
        )
    return table


def find_coding(table: Table, ranks: Ranks) -> Coding:
    """The coding for the rows of all ranks."""
    ranks.require_same({"covariates": list(table)})
    coding: Coding = []
    for name, column in table.items():
        own = set(column.values.tolist()) if column.is_text else set()
        every = ranks.gather((own, column.categories, len(column.values)))
        found, n = set().union(*(rank[0] for rank in every)), sum(rank[2] for rank in every)
        order = [level for rank in every for level in rank[1]] + sorted(found)
        if len(found) == 1:
            raise ValueError(constant(name))
        if len(found) > max(2, n // 2):
            raise ValueError(
                f"The covariate {name!r} has {len(found)} levels for {n} samples, which leaves "
                "nothing to cluster. Drop it if it is an id, or convert it if it holds numbers."
            )
        levels = [level for level in dict.fromkeys(order) if level in found]
        coding.append(Term(name=name, levels=levels or None))
    return coding


def coded_names(coding: Coding) -> list[str]:
    """A name for each of the q coded columns."""
    return [
        name
        for term in coding
        for name in [f"{term['name']}={level}" for level in (term["levels"] or [])[1:]]
        or [str(term["name"])]
    ]


def encode(covariates: Any, coding: Coding | None, lazy: bool = False) -> Tensor | None:
    """(n, q) numbers for a model that was fitted with `coding`, or with no covariates.

    If `lazy`, a tensor is taken unchecked, so that it stays in its graph and on its device.
    """
    if not coding:
        if covariates is not None and _columns(covariates):
            raise ValueError("The model was fitted without covariates. Leave them out, or refit.")
        return None
    names = [term["name"] for term in coding]
    numeric = not any(term["levels"] for term in coding)
    if (
        lazy
        and isinstance(covariates, Tensor)
        and numeric
        and covariates.shape[1:] == (len(names),)
    ):
        return covariates
    return coded(_matched(covariates, coding), coding)


def with_new_levels(covariates: Any, coding: Coding) -> Coding:
    """Return `coding` with the levels that only `covariates` has, after those of each term."""
    table, wider = _matched(covariates, coding) if coding else {}, []
    for term in coding:
        name, levels = term["name"], term["levels"]
        wider.append(Term(name=name, levels=levels and levels + _unseen(table[name], levels)))
    return wider


def _unseen(column: Column, levels: list[str]) -> list[str]:
    return sorted(set(column.text.tolist()) - set(levels))


def _matched(covariates: Any, coding: Coding) -> Table:
    """Find the columns of `coding` among `covariates`, by name or else by position."""
    names = [term["name"] for term in coding]
    if covariates is None:
        raise ValueError(
            f"The model was fitted with the covariates {names}. Pass them as covariates=."
        )
    given = _columns(covariates)
    if isinstance(names[0], str) and any(isinstance(name, str) for name in given):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"covariates lacks the columns {missing}; it has {list(given)}.")
        given = {name: given[name] for name in names}
    elif len(given) != len(names):
        raise ValueError(
            f"covariates has {len(given)} columns, but the model was fitted with {len(names)}: "
            f"{names}. Pass one row a sample."
        )
    return read_table(dict(zip(names, given.values(), strict=True)))


def coded(table: Table, coding: Coding) -> Tensor:
    """(n, q) on the host, in float64."""
    parts = []
    for term in coding:
        name, levels, column = term["name"], term["levels"], table[term["name"]]
        if levels is None and column.is_text and len(column.values):
            raise ValueError(f"The covariate {name!r} holds text, but it was fitted as numbers.")
        if levels is None:
            parts.append(column.values.astype(float)[:, None])
            continue
        if new := _unseen(column, levels):
            raise ValueError(
                f"The covariate {name!r} has the new level(s) {new}, whose effect is unknown: the "
                f"fit saw {levels}. Use model.adapted to estimate it from the new samples."
            )
        parts.append(column.text[:, None] == np.array(levels[1:]))
    return torch.from_numpy(np.hstack(parts).astype(float))


def constant(name: str | int) -> str:
    return f"The covariate {name!r} is constant, so its effect cannot be estimated. Drop it."


def _columns(covariates: Any) -> dict[str | int, Any]:
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping) or is_frame(covariates):
        names = list(covariates) if isinstance(covariates, Mapping) else column_labels(covariates)
        if len(set(names)) < len(names):
            raise ValueError(f"covariates repeats a column name: {names}. Keep each column once.")
        named = all(isinstance(name, str) for name in names)
        return {name if named else i: covariates[name] for i, name in enumerate(names)}
    array = _as_numpy(covariates)
    if array.dtype.names:  # NumPy's own kind of table.
        return {name: array[name] for name in array.dtype.names}
    if array.ndim == 1:
        name = getattr(covariates, "name", None)
        return {name if isinstance(name, str) else 0: covariates}
    if array.ndim != 2:
        raise ValueError(
            f"covariates has shape {array.shape}. Pass an (n, q) array, a data frame, or a mapping "
            "from names to columns."
        )
    return dict(enumerate(array.T))


def _as_numpy(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    return np.asarray(values, None if hasattr(values, "dtype") else object)


def _column(given: Any, name: str | int) -> Column:
    values = _as_numpy(given)
    if values.ndim != 1 or values.dtype.kind not in "biufOUST":
        raise TypeError(
            f"The covariate {name!r} holds {values.dtype} values in the shape {values.shape}. Pass "
            "one number or one text a sample."
        )
    if values.dtype.kind in "biuf":
        missing = ~np.isfinite(values)
    else:
        values = np.array([_plain(value) for value in values.tolist()], object)
        missing = np.array([value is None for value in values], bool)
        missing |= np.asarray(given.isna()) if hasattr(given, "isna") else False
    if missing.any():
        rows = np.flatnonzero(missing).tolist()
        raise ValueError(
            f"The covariate {name!r} is missing or not finite for {len(rows)} sample(s), in the "
            f"rows {rows[:10]}. Fill those values in, or drop the samples."
        )
    categories = getattr(getattr(given, "dtype", None), "categories", None)
    if categories is not None:
        return Column(_as_text(values), _as_text(categories).tolist())
    if values.dtype.kind != "O" or all(isinstance(value, Real) for value in values):
        return Column(values.astype(float), [])
    if not all(isinstance(value, str) for value in values):
        kinds = sorted({type(value).__name__ for value in values})
        raise TypeError(f"The covariate {name!r} holds {kinds} values. Pass numbers or text alone.")
    return Column(_as_text(values), [])


def _plain(value: Any) -> Any:
    """A Python value, or None for a missing one."""
    value = value.item() if isinstance(value, np.generic | Tensor) else value
    value = value.decode() if isinstance(value, bytes) else value
    if isinstance(value, str):
        return None if value.strip().lower() in _BLANK else value
    return None if isinstance(value, Real) and not math.isfinite(value) else value


def _as_text(values: Any) -> np.ndarray:
    """Site 2 is one level, whether it comes as 2, 2.0 or "2"."""
    plain = (round(v) if isinstance(v, Real) and float(v).is_integer() else v for v in values)
    return np.array(list(map(str, plain)), str)
