"""The k-means start."""

from ..sample.overview import Overview
from ..start import Start


def propose(overview: Overview) -> list[Start]:
    numbered = (overview.settings.n_init or 1) > 1
    return [
        Start(f"kmeans {i}" if numbered else "kmeans", "from a k-means start", k, labels)
        for k in overview.settings.clusters
        for i, labels in enumerate(overview.kmeans(k), 1)
    ]
