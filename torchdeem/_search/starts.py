"""The starts that any method may go on from: the user's labels, the previous fit, and k-means."""

from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.density import decider
from .._algebra.kmeans import affordable_runs, kmeans, nearest
from .._algebra.labels import group_means, renumbered
from .em.passes import labels_by
from .grouping import Grouping
from .prepare.rows import Rows
from .prepare.scaling import to_scaled_units
from .settings import Settings

COMPONENTS = 50  # of a view, unless there are more clusters than this

_ROWS_A_CLUSTER = 10  # that the first rows must have, if k-means is to start on them alone
_QUICK_RUNS = 4
_FAINTEST = 0.01  # the least share of its variance that a component keeps


def given_starts(rows: Rows, settings: Settings) -> list[Grouping]:
    """Return the user's labels, or else those of the previous fit, if there is one."""
    k = max(settings.clusters)
    if rows.per_row.start is not None:
        return [Grouping("given", "given labels", k, rows.per_row.start)]
    if settings.previous is None:
        return []
    previous = decider(to_scaled_units(settings.previous, rows.sample.sure_scaling))
    return [
        Grouping(
            "previous fit", "previous fit", k, labels_by(previous, rows.sample)[0, rows.places]
        )
    ]


def kmeans_starts(rows: Rows, k: int, settings: Settings) -> list[Grouping]:
    """Return the `n_init` best runs of k-means on all entries."""
    runs = max(settings.n_init, affordable_runs(rows.x, k))
    found = kmeans(rows.x[None], k, settings.generator, runs)[0, : settings.n_init]
    return _named(found, k)


def quick_kmeans_starts(rows: Rows, k: int, settings: Settings) -> list[Grouping]:
    """Run k-means on the leading components of the first rows. The others join the nearest mean."""
    some = rows.head if k * _ROWS_A_CLUSTER <= len(rows.head) else rows
    rank = max(COMPONENTS, k)
    scores = some.view("raw", rank).components.leading(rank).scores
    if scores.shape[1] < some.x.shape[1]:  # Each keeps the variance that it has above the noise.
        variances = scores.square().mean(0)
        noise = variances[min(max(k, len(variances) // 2), len(variances) - 1)]
        scores = scores * (1 - noise / variances).nan_to_num(0).clamp_min(_FAINTEST).sqrt()
    runs = max(settings.n_init, affordable_runs(scores, k, _QUICK_RUNS))
    found = kmeans(scores[None], k, settings.generator, runs)[0, : settings.n_init]
    if len(some) < len(rows):
        found = torch.stack([by_nearest_mean(rows.x, labels, k) for labels in found])
    return _named(found, k)


def spread_start(rows: Rows, k: int, settings: Settings) -> Grouping:
    """Run k-means on the rows' directions and log lengths, where clusters may differ in spread.

    On the rows themselves, k-means would cut the widest cluster and join the tight ones.
    """
    lengths = rows.x.norm(dim=1, keepdim=True)
    lengths = lengths.maximum(lengths.mean() * 1e-3).clamp_min(1e-18)
    view = torch.cat([rows.x / lengths, lengths.log()], 1)
    view = (view - view.mean(0))[None]
    labels = kmeans(view, k, settings.generator, affordable_runs(view, k))[0, 0]
    return Grouping("k-means", "directions", k, labels)


def _named(found: Tensor, k: int) -> list[Grouping]:
    names = [f"kmeans {i + 1}" for i in range(len(found))] if len(found) > 1 else ["kmeans"]
    return [Grouping("k-means", name, k, labels) for name, labels in zip(names, found, strict=True)]


def by_nearest_mean(x: Tensor, labels: Tensor, k: int) -> Tensor:
    """Label all of `x` (n, d) by the means of its first rows, which have `labels`, or -1."""
    labelled = (labels >= 0).to(x.dtype)
    sizes, means = group_means(x[: len(labels)], labels.relu(), k, labelled)
    return nearest(x, means, (means.square().sum(1) / -2).where(sizes > 0, -torch.inf))


def grown_from_known(x: Tensor, known: Tensor, labels: Tensor, k: int) -> Tensor:
    """Start each known class at its mean in `x`, and any other cluster where `labels` has it."""
    labels = renumbered(labels[None], known, k)[0]
    is_known = (known == torch.arange(k, device=known.device)[:, None]).any(1)
    return by_nearest_mean(x, torch.where(is_known[labels] | (known >= 0), known, labels), k)


def respecting_known(starts: list[Grouping], rows: Rows) -> list[Grouping]:
    """Renumber `starts` after the known labels, and add one for each K that grows from those."""
    known = rows.per_row.known
    if known is None:
        return starts
    found = []
    for k in dict.fromkeys(start.k for start in starts):
        own = [start for start in starts if start.k == k]
        grown = grown_from_known(rows.x, known, own[0].labels, k)
        labels = renumbered(torch.stack([start.labels for start in own]), known, k)
        found += [replace(start, labels=row) for start, row in zip(own, labels, strict=True)]
        found.append(Grouping("given", "known labels", k, grown))
    return [replace(each, labels=torch.where(known < 0, each.labels, known)) for each in found]
