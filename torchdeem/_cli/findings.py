"""The report's section on where the clusters differ."""

from itertools import islice

import numpy as np

from .._readers.wording import counted
from .edges import edge_columns
from .features import Exemplars
from .markup import section, table, tag
from .regions import Regions
from .results import Results
from .spreadsheets import Columns

_LISTED = 15
_HEADS = {"peak_name": "Peak's column", "effect": "Effect (SD)"}
_HEADS |= {f"{axis}_mm": f"{axis} (mm)" for axis in "xyz"}


def findings(results: Results, figures: list[str]) -> list[str]:
    """Return the section, or nothing where the test tells no groups apart."""
    if results.exemplars is not None:
        return [section("Exemplars", *_exemplars(results.exemplars, results.noun), *figures)]
    if (regions := results.shown) is None:
        return []
    tested, used = results.test is not None, int((regions.numbers > 0).sum())
    title = f"Where the {'patient' if results.pooled else results.noun}s differ"
    if results.test is not None and results.test.symmetric:
        return [section(title, *_edges(results, regions), *figures)]
    if tested:
        text = f"Entries that differ, at a false discovery rate of 5%: {used:,}."
    else:
        title, text = "What the rule uses (not tested)", f"Entries that the rule uses: {used:,}."
    if not used:
        return [section(title, tag("p", text), *figures)]
    is_vector = sum(size > 1 for size in regions.numbers.shape) < 2
    details = _entries(results, regions) if is_vector else _regions(results, regions)
    return [section(title, tag("p", text), *figures[:1], *details, *figures[1:])]


def _exemplars(found: Exemplars, noun: str) -> list[str]:
    text = (
        f"Each sample went through a feature map, so the entries that were clustered are "
        f"{found.meaning}. Those have no place in a sample, and typical members are shown instead "
        "of maps."
    )
    rows = (
        (cluster, ", ".join(found.samples.id_of(row) for row in own if row >= 0))
        for cluster, own in enumerate(found.rows.tolist())
    )
    return [tag("p", text), table((noun.capitalize(), "Most typical members"), rows)]


def _effect(results: Results) -> str:
    others = "the rest" if results.study.controls is None else "the controls"
    own = "all patients" if results.pooled else f"the {results.noun} named"
    return (
        f"The effect is the mean of {own} less that of {others}, in standard deviations within "
        "groups."
    )


def _listing(results: Results, columns: Columns) -> str:
    """Return a table of the first rows of a file's `columns`."""
    if results.pooled:
        columns.pop("cluster")
    names = _HEADS | {"cluster": results.noun.capitalize()}
    heads = [names.get(name, name.replace("_", " ").capitalize()) for name in columns]
    return table(heads, islice(zip(*columns.values(), strict=True), _LISTED))


def _edges(results: Results, regions: Regions) -> list[str]:
    columns = edge_columns(regions, results.samples)
    count = len([*columns["row"]])
    text = f"Edges that differ, at a false discovery rate of 5%: {count:,}."
    if not count:
        return [tag("p", text)]
    text += (
        " Each sample is a symmetric matrix, so each edge was tested once. edges.csv lists them "
        f"all, by their row and column from 0; these are the strongest. {_effect(results)}"
    )
    return [tag("p", text), _listing(results, columns)]


def _regions(results: Results, regions: Regions) -> list[str]:
    columns, count = results.region_columns(regions), len(regions.peaks)
    columns.pop("peak_mm", None)
    file = "regions.csv" if results.test is None else "differences.csv"
    text = f"Entries that touch form a region; {file} lists {counted(count, 'region')}."
    text += f" {_effect(results)} It is given at the region's peak."
    if results.test is not None:
        text += " About one entry in twenty is false, so doubt the smallest regions."
    if results.stability is not None:
        text += " Stability is the share of refits whose rule used the peak."
    return [tag("p", text), _listing(results, columns)]


def _entries(results: Results, regions: Regions) -> list[str]:
    """A vector's neighbours need not belong together, and an embedding's entries mean nothing."""
    names, numbers = results.samples.columns or (), regions.numbers.ravel()
    if len(names) != len(numbers):
        return []
    effects, clusters = regions.strongest.ravel(), regions.owners.ravel()
    used = np.flatnonzero(numbers)
    ranked = used[np.argsort(-np.abs(effects[used]), kind="stable")[:_LISTED]]
    columns: Columns = {
        "column": [names[i] for i in ranked],
        "cluster": clusters[ranked],
        "effect": [f"{effect:.3f}" for effect in effects[ranked]],
    }
    return [tag("p", f"These are the strongest. {_effect(results)}"), _listing(results, columns)]
