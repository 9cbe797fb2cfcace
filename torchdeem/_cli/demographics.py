"""Who is in each cluster: the first table of a paper."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .._readers.participants import CATEGORY, NUMBER, is_absent
from .associations import Association, spell_p
from .study import Study

_MOST_COLUMNS = 20  # Beside the covariates, and the columns that the clusters follow.
_MOST_LEVELS = 12  # More share one row, unless they are those of a covariate.


def study_columns(study: Study) -> dict[str, np.ndarray]:
    """Return the covariates, and the table's other columns that are no names or dates."""
    columns = dict(study.covariates)
    if (table := study.participants) is None:
        return columns
    adjusted = {table.heading(name) for name in study.covariates}
    for name in table.cells:
        if name and name not in adjusted:
            with suppress(ValueError):  # Nobody asked for this column, so it stops nothing.
                kind = table.kind(name)
                values = table.values(name, kind)
                if kind == NUMBER and np.isin(values[~is_absent(values)], (0, 1, 2)).all():
                    kind, values = CATEGORY, table.values(name, CATEGORY)  # Codes.
                usable = kind == NUMBER or len(set(values)) <= len(values) // 2
                if usable and not is_absent(values).all():
                    columns[name] = values
    return columns


def describe_groups(
    study: Study, groups: Sequence[np.ndarray], associations: Sequence[Association]
) -> Iterator[list[str]]:
    """Yield a row for each number and each level of a category.

    It holds a name, a cell for each of the `groups`, which are masks, and the column's test.
    """
    tests = {each.column: each for each in associations}
    for index, (name, values) in enumerate(study_columns(study).items()):
        test, adjusted = tests.get(name), name in study.covariates
        if index >= len(study.covariates) + _MOST_COLUMNS and not (test and test.followed):
            continue
        result = [f"{test.strength:.2f}", spell_p(test.p_value)] if test else ["", ""]
        for row in _rows(name + "*" * adjusted, values, groups, adjusted):
            yield row + result
            result = ["", ""]


def _rows(
    name: str, values: np.ndarray, groups: Sequence[np.ndarray], adjusted: bool
) -> Iterator[list[str]]:
    absent = is_absent(values)
    parts = [values[group & ~absent] for group in groups]
    if values.dtype.kind == "f":
        yield [name, *map(_mean_and_sd, parts)]
    elif len(levels := np.unique(values[~absent])) > _MOST_LEVELS and not adjusted:
        yield [name, *(f"{len(set(part))} of {len(levels)} levels" for part in parts)]
    else:
        for level in levels:
            yield [f"{name}: {level}", *(_share(part == level) for part in parts)]
    if absent.any():
        yield [f"{name}: n/a", *(str(absent[group].sum()) for group in groups)]


def _mean_and_sd(values: np.ndarray) -> str:
    if len(values) < 2:
        return "".join(map(_rounded, values))
    return f"{_rounded(values.mean())} ± {_rounded(values.std(ddof=1))}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _share(hits: np.ndarray) -> str:
    return f"{hits.sum():,} ({hits.mean():.0%})" if len(hits) else ""
