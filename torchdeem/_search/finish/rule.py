"""The fit of a grouping that has no rule of its own."""

from dataclasses import replace

from ..._data.source import Source
from ..._records import take
from ..grouping import Grouping
from ..method import Fit, row
from ..settings import Settings
from .dense_rule import rule_path
from .sparsest import sparsest


def fit_of(grouping: Grouping, sample: Source, settings: Settings) -> Fit:
    """The sparsest rule that reproduces the labels; `candidates` are the sparse ones tried."""
    path = rule_path(sample, grouping, settings)
    dense, k, name = path.dense, grouping.k, grouping.start.name
    if path.rules is None:
        return path.with_m_step(dense.sure_rule, 0.0)
    best, kept = sparsest(sample, dense.sure_rule, path.rules, grouping.clear)
    rows = [
        row(k, name, penalty, dense.shrinkage, "labels kept", kept[i], i == best)
        for i, penalty in enumerate(path.penalties)
    ]
    if best is None:
        return replace(path.with_m_step(dense.sure_rule, 0.0), candidates=rows)
    rule = take(path.rules, slice(best, best + 1))
    return replace(path.with_m_step(rule, path.penalties[best]), candidates=rows)
