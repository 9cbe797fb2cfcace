"""Assign samples to clusters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._readers import Samples
from .spreadsheets import Columns, UserText

if TYPE_CHECKING:
    from .. import DEEM, TensorGMM


@dataclass(frozen=True, eq=False)
class Labels:
    """Each sample's most probable cluster, in input order."""

    samples: Samples
    clusters: np.ndarray  # (n,)
    probabilities: np.ndarray  # (n,)
    stability: np.ndarray | None = None  # (n,)

    def columns(self, people: list[str] | None = None) -> Columns:
        """Return the content of labels.csv, with each sample's participant if those are known."""
        ids = map(self.samples.id_of, range(len(self.clusters)))
        columns: Columns = {
            "id": map(UserText, ids),
            "cluster": self.clusters,
            "probability": (f"{p:.6f}" for p in self.probabilities),
        }
        if self.stability is not None:
            columns["stability"] = (f"{share:.3f}" for share in self.stability)
        if people is not None:
            columns["participant_id"] = map(UserText, people)
        return columns


def assign(model: DEEM | TensorGMM, samples: Samples, adjusted: Mapping[str, Any]) -> Labels:
    """`adjusted` holds the argument `covariates`, if the model has any."""
    probabilities = np.asarray(model.predict_proba(samples.x, **adjusted))
    return Labels(samples, probabilities.argmax(1), probabilities.max(1))
