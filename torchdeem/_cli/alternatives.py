"""Other groupings that stood out, each for a file that `--init` takes."""

from dataclasses import dataclass

import numpy as np

from .. import DEEM
from .._readers import Samples
from .associations import Association, associate
from .demographics import study_columns
from .spreadsheets import Columns, UserText
from .study import Study


@dataclass(frozen=True, eq=False)
class Alternative:
    file: str
    clusters: np.ndarray  # (n,)
    reason: str
    follows: Association | None  # The strongest of the columns that it follows.

    def columns(self, samples: Samples, people: list[str] | None) -> Columns:
        """Those of labels.csv, but for the probability, which only a fit gives."""
        ids = map(samples.id_of, range(len(self.clusters)))
        columns: Columns = {"id": map(UserText, ids), "cluster": self.clusters}
        if people is not None:
            columns["participant_id"] = map(UserText, people)
        return columns


def find_alternatives(model: DEEM, study: Study) -> list[Alternative]:
    found = []
    for number, each in enumerate(model.alternatives_, start=1):
        clusters = np.asarray(each["labels"])
        links = associate(study_columns(study), study.once_each(clusters))
        followed = (link for link in links if link.followed)
        file = f"alternative_{number}.csv"
        found.append(Alternative(file, clusters, each["reason"], next(followed, None)))
    return found
