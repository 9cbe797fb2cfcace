"""Assign samples to clusters, and write the result as CSV."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from .._readers import Samples

if TYPE_CHECKING:
    from .. import DEEM, TensorGMM

_FORMULA = re.compile(r"[\t\r\n]|\s*(?!-\d+(\.\d+)?\Z)[=+\-@＝＋－＠]")


@dataclass(frozen=True, eq=False)
class Labels:
    """Each sample's most probable cluster, in input order."""

    samples: Samples
    clusters: np.ndarray  # (n,)
    probabilities: np.ndarray  # (n,)

    def write(self, file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("id", "cluster", "probability"))
        for index, (cluster, p) in enumerate(zip(self.clusters, self.probabilities, strict=True)):
            writer.writerow((_as_text(self.samples.id_of(index)), cluster, f"{p:.6f}"))

    def save(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            self.write(file)


def assign(model: DEEM | TensorGMM, samples: Samples) -> Labels:
    probabilities = np.asarray(model.predict_proba(samples.x))
    return Labels(samples, probabilities.argmax(1), probabilities.max(1))


def _as_text(id_: str) -> str:
    """Put an apostrophe before an id that a spreadsheet would run as a formula."""
    id_ = id_.replace("\r\n", "\n").replace("\r", "\n")  # The writer quotes only its own line end.
    return "'" + id_ if _FORMULA.match(id_) else id_
