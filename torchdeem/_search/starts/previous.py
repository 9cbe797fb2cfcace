"""The warm start: the labels that the previous fit gives."""

from ..labels import labels_by
from ..sample.overview import Overview
from ..start import Start


def propose(overview: Overview) -> list[Start]:
    previous = overview.settings.previous
    if previous is None or previous.rule is None:
        return []
    labels, k = labels_by(previous.rule, overview.sample)[0], overview.most_clusters
    return [Start("previous fit", "from the previous fit", k, labels, incumbent=True)]
