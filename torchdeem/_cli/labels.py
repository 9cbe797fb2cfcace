"""Assign samples to clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._readers import Samples
from .spreadsheets import Columns, UserText
from .study import Study

if TYPE_CHECKING:
    from .. import DEEM, TensorGMM


@dataclass(frozen=True, eq=False)
class Labels:
    """Each sample's most probable cluster, in input order. That of a control is -1."""

    samples: Samples
    clusters: np.ndarray  # (n,)
    probabilities: np.ndarray  # (n,)
    stability: np.ndarray | None = None  # (n,)
    severity: np.ndarray | None = None  # (n,)
    held_out_severity: np.ndarray | None = None  # (n,), NaN where no refit left the sample out

    def columns(self, people: list[str] | None = None) -> Columns:
        """Return the content of labels.csv, with each sample's participant if those are known."""
        ids = map(self.samples.id_of, range(len(self.clusters)))
        columns: Columns = {
            "id": map(UserText, ids),
            "cluster": self.clusters,
            "probability": (f"{p:.6f}" for p in self.probabilities),
        }
        if self.stability is not None:
            columns["stability"] = ("" if np.isnan(s) else f"{s:.3f}" for s in self.stability)
        if people is not None:
            columns["participant_id"] = map(UserText, people)
        if self.severity is not None:
            columns["severity"] = (f"{severity:.4f}" for severity in self.severity)
        if self.held_out_severity is not None:
            columns["held_out_severity"] = (
                "" if np.isnan(severity) else f"{severity:.4f}"
                for severity in self.held_out_severity
            )
        return columns

    def with_held_out(self, rows: np.ndarray, severities: np.ndarray) -> Labels:
        """Add the `severities` that refits gave to the `rows` which they never saw."""
        held_out = np.full(len(self.clusters), np.nan)
        held_out[rows] = severities
        return replace(self, held_out_severity=held_out)

    def held_out_area(self, groups: np.ndarray) -> float | None:
        """Return the area under the ROC curve of the held-out severities, if there are any.

        `groups` (n,) is 1 for a patient, 0 for a control, and -1 for a sample that does not count.
        """
        from scipy.stats import mannwhitneyu

        if (scores := self.held_out_severity) is None:
            return None
        patients, controls = (scores[(groups == each) & ~np.isnan(scores)] for each in (1, 0))
        pairs = len(patients) * len(controls)
        return float(mannwhitneyu(patients, controls).statistic / pairs) if pairs else None


def assign(model: DEEM | TensorGMM, samples: Samples, study: Study) -> Labels:
    table = np.asarray(model.predict_proba(samples.x, **study.adjusted))
    clusters, probabilities, severity = table.argmax(1), table.max(1), None
    if model.reference_mean_ is not None:
        severity = np.asarray(model.severity(samples.x, **study.adjusted))
    if study.controls is not None:  # The table says who they are, so there is no doubt.
        clusters[study.controls], probabilities[study.controls] = -1, 1
    return Labels(samples, clusters, probabilities, severity=severity)
