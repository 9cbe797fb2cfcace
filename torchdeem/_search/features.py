"""Which feature map, if any, `features="auto"` takes.

A few hundred rows go through each built-in map that suits their shape. The neighbour graph of each
result is cut, and a map is proposed if its cut is more modular, or has a wider gap, than that of
the entries themselves. It is taken only if a fit to its features then finds clusters that stand
out, and the entries have no wider gap of their own. Where the entries show no clusters at all, the
map must also do better than it does on samples that are known to have none.
"""

import math
from dataclasses import dataclass, replace
from statistics import fmean, median_high

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from .._algebra.labels import indicators
from .._algebra.neighbours import Graphs
from .._data.collector import Collector
from .._data.sampling import draw_sample
from .._data.source import Source
from ..features import Normalize, RandomKernels, Scattering
from ..features._order import SHORTEST, ordered_modes
from .finish.rule import left_out_gaps
from .graph import cuts, geometry
from .graph.null import FLAT
from .grouping import Grouping
from .prepare.rows import Rows, View
from .separation import critical_gap
from .settings import Settings
from .starts import COMPONENTS

_ROWS, _FEWEST_ROWS, _NUMBERS = 400, 32, 2**24
_MOST_CLUSTERS, _OPEN_COUNTS = 16, (2, 3, 5, 8)  # of a trial cut, and where the number is open
_COPIES = 6  # of the rows, in the test against chance
_CRITICAL = 8.0  # About one in a hundred sets without clusters goes beyond this.
_NEIGHBOURS = 12
_GAP_WORTH = (
    0.01  # The modularity of all clean cuts is the same, so a standard error of gap counts.
)
_INCUMBENT = 0.01  # the modularity by which the entries must be beaten


@dataclass(frozen=True)
class Cut:
    """How well a neighbour graph falls into clusters."""

    merit: float  # its modularity, plus the worth of its gap
    gap: float  # at its weakest border, in standard errors
    conductance: float  # the mean share of their edges that the clusters lose


@dataclass(frozen=True, eq=False)
class Proposal:
    """A fitted map that did better than the entries in the trial."""

    module: nn.Module
    k: int
    cut: Cut

    def may_displace(self, plain: Grouping) -> bool:
        """Tell whether to try it against the significant answer for the entries.

        A difference in a few entries shows in no graph, so only a wider gap displaces one. And
        clusters with a clear gap never give way to a cut that has none.
        """
        if plain.method != "graph":
            return self.cut.gap > max(plain.gap, critical_gap(self.k))
        return self.cut.gap > 0 or plain.gap < critical_gap(plain.k)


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
    x, counts = rows.x.unflatten(1, rows.dims), _trial_counts(rows, settings)
    if not counts or not (modules := _candidates(x)):
        return None
    views = [_view(rows, version) for version in (x, *(module(x) for module in modules))]
    best, lead = None, _INCUMBENT
    for k in counts:
        plain, *others = _cuts(views, k)
        for module, cut in zip(modules, others, strict=True):
            if cut.merit - plain.merit > lead:
                best, lead = Proposal(module, k, cut), cut.merit - plain.merit
    return best


def beats_chance(proposal: Proposal, rows: Rows) -> bool:
    """Tell whether the proposed cut is better than those of samples without clusters.

    A map that is not linear bends one normal cloud, and may even fold it into lumps. So the null
    of the features' own rotation test is too narrow. Here the samples are rotated first, which
    keeps their covariance and their lengths, and the copies then go through the map. The
    statistic is that of the graph's test.
    """
    generator = torch.Generator().manual_seed(0)
    centre = rows.design.T @ (rows.design @ rows.x)  # The mean, and the effects of any covariates.
    scale = (rows.x - centre).abs().amax()
    x, views = (rows.x - centre) / scale, []
    lengths = x.norm(dim=1, keepdim=True)
    ranks = lengths[:, 0].argsort().argsort()
    for _ in range(_COPIES):
        draws = torch.randn(len(x), len(x), generator=generator, dtype=torch.float32, device="cpu")
        copy = torch.linalg.qr(draws).Q.to(x.device, x.dtype) @ x
        copy = normalize(copy[copy.norm(dim=1).argsort()[ranks]], eps=1e-30) * lengths
        views.append(_view(rows, proposal.module((centre + scale * copy).unflatten(1, rows.dims))))
    n, k, own, copies = len(x), proposal.k, proposal.cut, _cuts(views, proposal.k)
    thinning = fmean(math.log(each.conductance / own.conductance) for each in copies) - FLAT
    widening = own.gap - fmean(each.gap for each in copies)
    return thinning * math.sqrt(n * (k - 1)) + widening / 2 > _CRITICAL


def _trial_counts(rows: Rows, settings: Settings) -> list[int]:
    """List the numbers of clusters to cut: the one that is asked for, or a few of several."""
    counts = sorted(k for k in settings.clusters if k > 1)
    if settings.automatic:
        counts = list(_OPEN_COUNTS)
    elif len(counts) > len(_OPEN_COUNTS):
        counts = [*counts[:2], median_high(counts), counts[-1]]
    extra = rows.per_row.reference is not None  # The controls are one more.
    most = min(_MOST_CLUSTERS, len(rows) // 2 - 2)
    return sorted({min(k + extra, most) for k in counts}) if most > 1 else []


def _candidates(x: Tensor) -> list[nn.Module]:
    """List the maps that suit the samples `x`. Each learns from its first batch."""
    modes = sorted(ordered_modes(x), key=lambda mode: x.shape[mode + 1])
    if not modes:  # The length of a short vector is too large a part of it to drop.
        return [Normalize()] if x[0].numel() >= SHORTEST else []
    scattering = Scattering(sorted(modes[-Scattering.most_modes :]))
    return [scattering, RandomKernels(modes)] if len(modes) == 1 else [scattering]


def _view(rows: Rows, features: Tensor) -> View:
    """Take the components of the `features` of the rows, less their mean and the covariates."""
    x = features.flatten(1) - features.flatten(1)[:1]
    x = x / x.abs().amax().clamp_min(torch.finfo(x.dtype).tiny)
    own = Rows(rows.sample, rows.places, x, (x.shape[1],), torch.zeros_like(x[0]))
    return own.some(torch.arange(len(x), device=x.device)).view("raw", COMPONENTS)


def _cuts(views: list[View], k: int) -> list[Cut]:
    """Cut the graph of each view into `k` clusters, and keep the better of its two geometries."""
    n, generator = len(views[0].rows), torch.Generator().manual_seed(0)
    rank, count = min(COMPONENTS, n - 1), min(_NEIGHBOURS, max(3, int(n / k / 1.5)))
    scores = [view.components.leading(rank).scores for view in views]
    points = geometry.both(torch.stack([pad(s, (0, rank - s.shape[1])) for s in scores]), count)
    graphs = Graphs.of(points, count)
    labels = cuts.by_kmeans(cuts.diffusion_map(graphs, k, generator), k, generator, 4)
    members = indicators(labels, k, points.dtype)
    within, touching = graphs.volumes(members[:, None])
    modularities = cuts.modularity(within, touching)[:, 0].tolist()
    conductances = (1 - within / touching.clamp_min(1e-9)).mean((1, 2)).clamp_min(1 / n).tolist()
    found = []
    for view, own, modularity, conductance in zip(
        views * 2, members, modularities, conductances, strict=True
    ):
        gap = left_out_gaps(view, own)[0]
        merit = modularity + _GAP_WORTH * math.sqrt(k - 1) * max(0, gap)
        found.append(Cut(merit, gap, conductance))
    pairs = zip(found[: len(views)], found[len(views) :], strict=True)
    return [max(pair, key=lambda cut: cut.merit) for pair in pairs]
