"""Assign samples to clusters."""

from __future__ import annotations

from dataclasses import dataclass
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
        return columns


def assign(model: DEEM | TensorGMM, samples: Samples, study: Study) -> Labels:
    table = np.asarray(model.predict_proba(samples.x, **study.adjusted))
    clusters, probabilities, severity = table.argmax(1), table.max(1), None
    if model.reference_mean_ is not None:
        severity = np.asarray(model.severity(samples.x, **study.adjusted))
    if study.controls is not None:  # The table says who they are, so there is no doubt.
        clusters[study.controls], probabilities[study.controls] = -1, 1
    return Labels(samples, clusters, probabilities, severity=severity)
