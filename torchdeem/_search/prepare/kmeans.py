"""k-means on the sample."""

from torch import Tensor

from ..._data.source import Source
from ..._steps.kmeans import affordable_runs, kmeans_runs
from ..settings import Settings
from .components import principal_scores


def kmeans_labels(
    sample: Source, k: int, settings: Settings, view: Tensor | None = None, most_runs: int = 10
) -> Tensor:
    """(S, n) labels of the best runs, as many as the user asked for.

    They are made on `view` (n, d), or else on the sample, or its components if it is not held.
    """
    if view is None:
        held = sample.held
        view = principal_scores(sample, 64, settings.generator) if held is None else held
    count = settings.n_init or 1
    runs = max(count, min(most_runs, affordable_runs(view, k)))
    labels, explained = kmeans_runs(view[None], k, settings.generator, runs, sample.per_row.weight)
    return labels[0, explained[0].topk(count).indices]
