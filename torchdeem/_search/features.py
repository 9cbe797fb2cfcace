"""Which feature map, if any, `features="auto"` takes.

A few hundred rows go through each built-in map that suits their shape. The neighbour graph of each
result is cut, and a map is proposed if its cut is more modular, or has a wider gap, than that of
the entries themselves. It is taken only if a fit to its features then finds clusters that stand
out, and the entries have no wider gap of their own.
"""

import math
from dataclasses import dataclass, replace
from statistics import median_low

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._algebra.labels import indicators
from .._algebra.neighbours import Graphs
from .._data.collector import Collector
from .._data.sampling import draw_sample
from .._data.source import Source
from ..features import Normalize, RandomKernels, Scattering
from ..features._order import ordered_modes
from .finish.rule import left_out_gaps
from .graph import cuts, geometry
from .grouping import Grouping
from .prepare.rows import Rows
from .separation import critical_gap
from .settings import Settings
from .starts import COMPONENTS

_ROWS, _FEWEST_ROWS, _NUMBERS = 400, 32, 2**24
_MOST_CLUSTERS, _OPEN_CLUSTERS = 16, 4  # of a trial cut, and where their number is open
_NEIGHBOURS = 12
_GAP_WORTH = (
    0.01  # The modularity of all clean cuts is the same, so a standard error of gap counts.
)
_INCUMBENT = 0.01  # the modularity by which the entries must be beaten


@dataclass(frozen=True, eq=False)
class Proposal:
    """A fitted map that did better than the entries in the trial."""

    module: nn.Module  # on the host, from where it can be sent to other ranks
    k: int  # the clusters of its cut
    gap: float  # at the weakest border of that cut, in standard errors

    @property
    def is_clear(self) -> bool:
        """Whether the trial alone shows that its clusters are real."""
        return self.gap > critical_gap(self.k)

    def may_displace(self, plain: Grouping) -> bool:
        """Tell whether to try it against the answer for the entries.

        A difference in a few entries shows in no graph, so only a wider gap displaces one.
        """
        if plain.method == "graph" or plain.k == 1 or not plain.significant:
            return True
        return self.is_clear and self.gap > plain.gap


def examples(source: Source) -> Rows:
    """Draw the uncentred rows that a map learns from. Rows of no weight are never among them.

    They depend neither on the order of the data nor on the fit's seed, unless the data is too
    large for one sample. Every rank gets the same.
    """
    generator = torch.Generator().manual_seed(0)
    sample = draw_sample(replace(source, regression=None), 1, generator).source
    order = sample.map(lambda chunk: chunk.x.norm(dim=1)).argsort(stable=True)
    count = min(_ROWS, max(_FEWEST_ROWS, _NUMBERS // sample.p))
    places = order[torch.randperm(sample.n, generator=generator, device="cpu")[:count].to(order)]
    ordered, back = places.sort()
    rows = Collector(len(places))
    for chunk in sample.chunks():
        own = ordered[(ordered >= chunk.rows.start) & (ordered < chunk.rows.stop)]
        rows.add(chunk.x[own - chunk.rows.start])
    x = rows.result()[back.argsort()]
    return Rows(sample, places, x, sample.dims, torch.zeros_like(x[0]))


def propose(rows: Rows, settings: Settings) -> Proposal | None:
    """Try the built-in maps on the uncentred `rows`, without a look at who the controls are."""
    k = _trial_clusters(rows, settings)
    if not 1 < k < len(rows) // 2 - 1:
        return None
    x = rows.x.unflatten(1, rows.dims)
    modules = _candidates(x)
    merits, gaps = _trial(rows, [x, *(module(x) for module in modules)], k)
    merits[0] += _INCUMBENT
    best = merits.index(max(merits))
    return Proposal(modules[best - 1].cpu(), k, gaps[best]) if best else None


def _trial_clusters(rows: Rows, settings: Settings) -> int:
    counts = [k for k in settings.clusters if k > 1] or [1]
    k = _OPEN_CLUSTERS if settings.automatic else median_low(counts)
    k += rows.per_row.reference is not None  # The controls are one more.
    return min(k, _MOST_CLUSTERS)


def _candidates(x: Tensor) -> list[nn.Module]:
    """List the maps that suit the samples `x`. Each learns from its first batch."""
    modes = sorted(ordered_modes(x), key=lambda mode: x.shape[mode + 1])
    if not modes:
        return [Normalize()]
    scattering = Scattering(sorted(modes[-Scattering.most_modes :]))
    return [scattering, RandomKernels(modes)] if len(modes) == 1 else [scattering]


def _trial(rows: Rows, versions: list[Tensor], k: int) -> tuple[list[float], list[float]]:
    """Cut V `versions` of the rows in both geometries. Return the best merit and gap of each."""
    rank, everyone = min(COMPONENTS, len(rows) - 1), torch.arange(len(rows), device=rows.x.device)
    views = []
    for version in versions:
        x = version.flatten(1) - version.flatten(1)[:1]
        x = x / x.abs().amax().clamp_min(torch.finfo(x.dtype).tiny)
        own = Rows(rows.sample, rows.places, x, (x.shape[1],), torch.zeros_like(x[0]))
        views.append(own.some(everyone).view("raw", rank))  # Less the mean and the covariates.
    scores = [view.components.leading(rank).scores for view in views]
    count = min(_NEIGHBOURS, max(3, int(len(rows) / k / 1.5)))
    points = geometry.both(torch.stack([pad(s, (0, rank - s.shape[1])) for s in scores]), count)
    graphs, generator = Graphs.of(points, count), torch.Generator().manual_seed(0)
    labels = cuts.by_kmeans(cuts.diffusion_map(graphs, k, generator), k, generator, 4)
    members = indicators(labels, k, points.dtype)
    weakest = [left_out_gaps(*pair)[0] for pair in zip(views * 2, members, strict=True)]
    gaps = torch.tensor(weakest, device="cpu").nan_to_num(0)
    modularity = cuts.modularity(*graphs.volumes(members[:, None]))[:, 0].cpu()
    merits = modularity + _GAP_WORTH * math.sqrt(k - 1) * gaps.relu()
    return merits.view(2, -1).amax(0).tolist(), gaps.view(2, -1).amax(0).tolist()
