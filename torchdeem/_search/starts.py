"""The starts that every method gets: the user's labels, the previous fit, and k-means."""

from dataclasses import replace

import torch
from torch import Tensor

from .._data.source import Source
from .._steps.sums import Posterior, cluster_means
from .grouping import Start
from .labels import labels_by, renumbered
from .prepare.prepared import Prepared


def given_starts(prepared: Prepared) -> list[Start]:
    """The user's labels, or else those of the previous fit, if there is one."""
    sample, previous, k = prepared.sample, prepared.settings.previous, prepared.most_clusters
    if (given := sample.per_row.start) is not None:
        return [Start("given labels", "from the given labels", k, given)]
    if previous is None or previous.rule is None:
        return []
    labels = labels_by(previous.rule, sample)[0]
    return [Start("previous fit", "from the previous fit", k, labels, incumbent=True)]


def kmeans_starts(prepared: Prepared, counts: tuple[int, ...]) -> list[Start]:
    numbered = (prepared.settings.n_init or 1) > 1
    return [
        Start(f"kmeans {i}" if numbered else "kmeans", "from a k-means start", k, labels)
        for k in counts
        for i, labels in enumerate(prepared.kmeans(k), 1)
    ]


def respecting_known(starts: list[Start], sample: Source) -> list[Start]:
    """Renumber `starts` after the known labels, and add one for each K that grows from them."""
    known = sample.per_row.known
    if known is None:
        return starts
    found = []
    for k in dict.fromkeys(start.k for start in starts):
        own = [start for start in starts if start.k == k]
        labels = renumbered(torch.stack([start.labels for start in own]), known, k)
        own.append(Start("known labels", "from the known labels", k, known))
        labels = torch.cat([labels, _grown(sample, known, labels[0], k)[None]])
        labels = torch.where(known < 0, labels, known)
        found += [replace(start, labels=row) for start, row in zip(own, labels, strict=True)]
    return found


def _grown(sample: Source, known: Tensor, labels: Tensor, k: int) -> Tensor:
    """Each known class starts at its own mean, and any other cluster where `labels` has it."""
    classes = torch.arange(k, device=known.device)[:, None]
    seeds = torch.where((known == classes).any(1)[labels], known, labels)
    means = cluster_means(sample, Posterior.from_labels(seeds[None], k))[1][0]
    offsets = means.square().sum(1) / 2
    return sample.map(lambda chunk: (chunk.x @ means.T - offsets).argmax(1), k)
