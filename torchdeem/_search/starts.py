"""Starting labels on the sample, and their agreement with labels that are already fixed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.source import Source
from .._records import Rule
from .._steps.density import Density
from .components import principal_scores
from .kmeans import affordable_starts, kmeans_starts
from .m_step import Posterior, cluster_means
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Starts:
    names: list[str]
    labels: Tensor  # (S, n)

    def __add__(self, other: "Starts") -> "Starts":
        return Starts(self.names + other.names, torch.cat([self.labels, other.labels]))


def kmeans_on(
    view: Tensor, sample: Source, k: int, settings: Settings, most_runs: int = 10
) -> Starts:
    """The best k-means runs on `view` (n, d) of the sample, as many as the user asked for."""
    count = settings.n_init or 1
    runs = max(count, min(most_runs, affordable_starts(view, k)))
    labels, explained = kmeans_starts(
        view[None], k, settings.generator, runs, sample.per_row.weight
    )
    names = ["kmeans"] if count == 1 else [f"kmeans {i + 1}" for i in range(count)]
    return Starts(names, labels[0, explained[0].topk(count).indices])


def kmeans_start(sample: Source, k: int, settings: Settings) -> Starts:
    """k-means on the sample itself, or on its leading components if it is too large to hold."""
    view = principal_scores(sample, 64, settings.generator) if sample.held is None else sample.held
    return kmeans_on(view, sample, k, settings)


def warm_labels(sample: Source, settings: Settings) -> Tensor | None:
    """(n,) labels by the previous model, if there is one."""
    previous = settings.previous
    return (
        None if previous is None or previous.rule is None else labels_by(previous.rule, sample)[0]
    )


def labels_by(rule: Rule | Density, sample: Source) -> Tensor:
    """(R, n) labels by each rule, except where they are known."""
    width = Posterior.by(rule).width
    return sample.map(lambda c: c.anchor(rule.logits(c.x)).max(1).indices, width, dim=1)


def respecting_known(starts: Starts, sample: Source, k: int) -> Starts:
    """Renumber `starts` after the known labels, and add one that grows from them."""
    known = sample.per_row.known
    if known is None:
        return starts
    labels = renumbered(starts.labels, known, k)
    # Each known class starts at its own mean, and any other cluster where the first start has it.
    classes = torch.arange(k, device=known.device)[:, None]
    seeds = torch.where((known == classes).any(1)[labels[0]], known, labels[0])
    means = cluster_means(sample, Posterior.from_labels(seeds[None], k))[1][0]
    offsets = means.square().sum(1) / 2
    grown = sample.map(lambda chunk: (chunk.x @ means.T - offsets).argmax(1), k)
    labels = torch.where(known < 0, torch.cat([labels, grown[None]]), known)
    return Starts([*starts.names, "known labels"], labels)


def matching(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """(R, K): for each row of `labels` (R, n), the cluster that best fits each of `reference`."""
    from scipy.optimize import linear_sum_assignment

    given = reference.cpu()
    pairs = (given * k + labels.cpu())[:, given >= 0]
    tables = [row.bincount(minlength=k * k).view(k, k).numpy() for row in pairs]
    orders = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
    return torch.tensor(orders, device=labels.device)


def renumbered(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """`labels` (R, n) with the cluster numbers of `reference` (n,), where -1 has no say."""
    return matching(labels, reference, k).argsort(1).gather(1, labels)
