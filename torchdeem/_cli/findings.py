"""The report's section on where the clusters differ."""

from itertools import islice

import numpy as np

from .._readers.wording import counted
from .markup import section, table, tag
from .regions import Regions
from .results import Results

_LISTED = 15
_HEADS = {"peak_name": "Peak's column", "effect": "Effect (SD)"}
_HEADS |= {f"{axis}_mm": f"{axis} (mm)" for axis in "xyz"}


def findings(results: Results, figures: list[str]) -> list[str]:
    """Return the section, or nothing where the clusters are not all distinct."""
    if (regions := results.shown) is None:
        return []
    tested, used = results.test is not None, int((regions.numbers > 0).sum())
    if tested:
        title = f"Where the {results.noun}s differ"
        text = f"Entries that differ, at a false discovery rate of 5%: {used:,}."
    else:
        title, text = "What the rule uses (not tested)", f"Entries that the rule uses: {used:,}."
    if not used:
        return [section(title, tag("p", text), *figures)]
    is_vector = sum(size > 1 for size in regions.numbers.shape) < 2
    details = _entries(results, regions) if is_vector else _regions(results, regions)
    return [section(title, tag("p", text), *figures[:1], *details, *figures[1:])]


def _effect(results: Results) -> str:
    others = "the rest" if results.study.controls is None else "the controls"
    return (
        f"The effect is the mean of the {results.noun} named less that of {others}, in standard "
        "deviations within groups."
    )


def _regions(results: Results, regions: Regions) -> list[str]:
    columns, count = results.region_columns(regions), len(regions.peaks)
    columns.pop("peak_mm", None)
    names = _HEADS | {"cluster": results.noun.capitalize()}
    heads = [names.get(name, name.capitalize()) for name in columns]
    file = "regions.csv" if results.test is None else "differences.csv"
    text = f"Entries that touch form a region; {file} lists {counted(count, 'region')}."
    text += f" {_effect(results)} It is given at the region's peak."
    if results.test is not None:
        text += " About one entry in twenty is false, so doubt the smallest regions."
    if results.stability is not None:
        text += " Stability is the share of refits whose rule used the peak."
    return [tag("p", text), table(heads, islice(zip(*columns.values(), strict=True), _LISTED))]


def _entries(results: Results, regions: Regions) -> list[str]:
    """A vector's neighbours need not belong together, and an embedding's entries mean nothing."""
    names, numbers = results.samples.columns or (), regions.numbers.ravel()
    if len(names) != len(numbers):
        return []
    effects, clusters = regions.strongest.ravel(), regions.owners.ravel()
    used = np.flatnonzero(numbers)
    ranked = used[np.argsort(-np.abs(effects[used]), kind="stable")[:_LISTED]]
    rows = [(names[i], clusters[i], f"{effects[i]:.3f}") for i in ranked]
    heads = "Column", results.noun.capitalize(), "Effect (SD)"
    return [tag("p", f"These are the strongest. {_effect(results)}"), table(heads, rows)]
