"""Which columns of the participants table a grouping follows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._readers.participants import is_absent

LEVEL = 0.05
_DRAWS = 9999
_MOST_DRAWN_CELLS = 400  # In a larger table, many small counts add up to the χ² law again.
_TECHNICAL = re.compile(
    r"site|scanner|coil|motion|framewise|dvars|manufacturer|vendor|batch|field ?strength"
    r"|\b(cent(er|re)|cohort|(mean|max)?fd|displacement|movement|protocol|tesla|t?snr|qc)\b"
)
_HARMLESS = re.compile("emotion|composite|opposite|parasite")


@dataclass(frozen=True)
class Association:
    column: str
    p_value: float  # After Holm's correction for the number of columns.
    strength: float  # From 0 to 1: Cramér's V, or the correlation ratio of the ranks.

    @property
    def followed(self) -> bool:
        return self.p_value < LEVEL

    @property
    def technical(self) -> bool:
        """Whether its name is that of a site, a scanner or a measure of motion."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", self.column).lower()
        return bool(_TECHNICAL.search(_HARMLESS.sub("", words)))

    def __str__(self) -> str:
        return f"{self.column} (strength {self.strength:.2f}, {spell_p(self.p_value)})"


def spell_p(p: float) -> str:
    if p < 0.001:
        return "p < 0.001"
    return f"p = {min(p, 0.049):.3f}" if p < LEVEL else f"p = {p:.2f}"


def associate(columns: Mapping[str, np.ndarray], groups: np.ndarray) -> list[Association]:
    """Test each column against `groups` (n,), in which -1 has no say. The strongest is first."""
    tested = {}
    for name, values in columns.items():
        kept = (groups >= 0) & ~is_absent(values)
        if len(set(values[kept])) > 1 and len(set(groups[kept])) > 1:
            test = kruskal_wallis if values.dtype.kind == "f" else _chi_squared
            tested[name] = test(values[kept], groups[kept])
    found, corrected = [], 0.0
    for rank, name in enumerate(sorted(tested, key=tested.__getitem__)):
        p, strength = tested[name]
        corrected = max(corrected, min(1.0, p * (len(tested) - rank)))
        found.append(Association(name, corrected, strength))
    return sorted(found, key=lambda each: -each.strength)


def kruskal_wallis(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """Return the p-value and the correlation ratio of the ranks."""
    from scipy.stats import kruskal

    statistic, p = kruskal(*(values[groups == group] for group in np.unique(groups)))
    return float(p), float(np.sqrt(max(statistic, 0) / (len(values) - 1)))


def _chi_squared(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """Return the p-value and Cramér's V. Small counts are compared with random tables."""
    from scipy.stats import chi2, contingency, random_table

    table = contingency.crosstab(groups, values).count
    expected = contingency.expected_freq(table)

    def statistic(counts: np.ndarray) -> np.ndarray:
        return ((counts - expected) ** 2 / expected).sum((-2, -1))

    observed = statistic(table)
    if expected.min() < 5 and table.size <= _MOST_DRAWN_CELLS:
        drawn = random_table.rvs(table.sum(1), table.sum(0), size=_DRAWS, random_state=0)
        p = (1 + (statistic(drawn) >= observed - 1e-9).sum()) / (1 + _DRAWS)
    else:
        p = chi2.sf(observed, (table.shape[0] - 1) * (table.shape[1] - 1))
    return float(p), float(np.sqrt(observed / (len(values) * (min(table.shape) - 1))))
