"""Who is in each cluster: the first table of a paper."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._readers.participants import CATEGORY, NUMBER, is_absent
from .study import Study

_MOST_COLUMNS = 20  # Beside the covariates.
_MOST_LEVELS = 12  # More are names or dates, unless they are those of a covariate.


def describe_clusters(study: Study, clusters: np.ndarray, k: int) -> Iterator[list[str]]:
    """Yield a row for each number and each level of a category: its name, and a cell a cluster."""
    columns = {f"{name}*": values for name, values in study.covariates.items()}
    for name, values in (columns | _other_columns(study)).items():
        absent = is_absent(values)
        groups = [values[(clusters == cluster) & ~absent] for cluster in range(k)]
        if values.dtype.kind == "f":
            yield [name, *map(_mean_and_sd, groups)]
        else:
            for level in np.unique(values[~absent]):
                yield [f"{name}: {level}", *(_share(group == level) for group in groups)]
        if absent.any():
            yield [f"{name}: n/a", *map(str, np.bincount(clusters[absent], minlength=k))]


def _other_columns(study: Study) -> dict[str, np.ndarray]:
    if (table := study.participants) is None:
        return {}
    columns: dict[str, np.ndarray] = {}
    adjusted = {table.heading(name) for name in study.covariates}
    for name in table.cells:
        if name and name not in adjusted and len(columns) < _MOST_COLUMNS:
            with suppress(ValueError):  # Nobody asked for this column, so it stops nothing.
                kind = table.kind(name)
                values = table.values(name, kind)
                if kind == NUMBER and np.isin(values[~is_absent(values)], (0, 1, 2)).all():
                    kind, values = CATEGORY, table.values(name, CATEGORY)  # Codes.
                if kind == NUMBER or len(set(values)) <= min(_MOST_LEVELS, len(values) // 2):
                    columns[name] = values
    return columns


def _mean_and_sd(values: np.ndarray) -> str:
    if len(values) < 2:
        return "".join(map(_rounded, values))
    return f"{_rounded(values.mean())} ± {_rounded(values.std(ddof=1))}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _share(hits: np.ndarray) -> str:
    return f"{hits.sum():,} ({hits.mean():.0%})" if len(hits) else ""
