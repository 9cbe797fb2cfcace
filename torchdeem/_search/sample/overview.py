"""The looks at the sample that several starts and criteria share, each taken at most once."""

from functools import cached_property
from statistics import median_low

from torch import Tensor
from torch.nn.functional import normalize

from ..._data.source import Source
from ..em.m_step import Posterior, cluster_means, entry_variances
from ..settings import Settings
from .components import principal_scores
from .graph import Graph, directions
from .grid import Grid
from .kmeans import kmeans_labels
from .model_check import Figures, Searchable, check_model, taken_as_it_is
from .screening import allowances, screened
from .separation import Separation, separation

_COMPONENTS, _MOST_COMPONENTS, _DIFFUSE_COMPONENTS = 50, 128, 256
_ROWS_A_COMPONENT = 12  # with fewer, further components are mostly noise
_DIFFUSE = 0.92  # the leading components' share of the variance, plus the spread of log distances
_WIDE = 4  # entries a row, from which noise has about the same variance in every component
_NOISY = 16  # entries a row, from which tensors too may count as diffuse
_DIRECT_WORK = 2**24  # the largest n * p * K at which k-means runs on the data itself
_WHOLE_ROWS = 512  # entries, up to which clusters are separated on the rows, not their components
_FEWEST_CHECKED = 40  # rows, below which the check of the model would pass almost anything
_FEW = 12  # clusters, up to which they are sought in a few slices or components
_FEWEST_UNEVEN = 300  # rows, below which a few clusters cannot differ much in size
_KMEANS_STICKS = 8  # clusters, beyond which k-means needs help even on normal data


class Overview:
    def __init__(self, sample: Source, settings: Settings, thrifty: bool = True) -> None:
        """If `thrifty`, k-means makes few runs, or works on principal components."""
        self._thrifty = thrifty
        self.sample, self.settings, self.most_clusters = sample, settings, max(settings.clusters)
        self.large = tuple(allowances(sample)) != sample.dims  # for a covariance a candidate
        self._scores: Tensor | None = None
        self._labels: dict[int, Tensor] = {}
        self._clusters: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    @cached_property
    def variances(self) -> Tensor:
        """(p,)"""
        return entry_variances(self.sample)

    @cached_property
    def scores(self) -> Tensor:
        """The leading principal components."""
        k, n = self.most_clusters, self.sample.n
        return self._leading(min(max(k, min(_COMPONENTS, n // 2)), _MOST_COMPONENTS))

    @cached_property
    def diffuse(self) -> bool:
        """Whether the rows lie near a sphere of many dimensions, as embeddings and genes do.

        Pictures and signals have most of their variance in a few components, or vary in size.
        Tensors do better on the diffusion map, unless they are so few that noise rules them.
        """
        if max(self.sample.dims) < self.sample.p < _NOISY * self.sample.n:
            return False
        leading = self.scores[:, : min(_COMPONENTS, self.sample.n // 4)]
        radii = self.scores.norm(dim=1).log()
        spread = (radii - radii.median()).abs().median() * 1.48
        return bool(leading.square().mean(0).sum() / self.variances.sum() + spread < _DIFFUSE)

    @cached_property
    def components(self) -> Tensor:
        """The principal components in which to look for neighbours."""
        count = min(_DIFFUSE_COMPONENTS, self.sample.n // _ROWS_A_COMPONENT, self.sample.p)
        return (
            self._leading(count) if self.diffuse and count > self.scores.shape[1] else self.scores
        )

    def _leading(self, count: int) -> Tensor:
        if self._scores is None or self._scores.shape[1] < count:
            self._scores = principal_scores(self.sample, count, self.settings.generator)
        return self._scores[:, :count].contiguous()

    @property
    def _wide(self) -> bool:
        """Whether the rows are diffuse, and have far more entries than there are rows."""
        return self.sample.p >= _WIDE * self.sample.n and self.diffuse

    @cached_property
    def _denoised(self) -> Tensor:
        """`components`, less the variance that noise gives to every one of them in wide data.

        Half of a flat spectrum is a random projection, which would choose the neighbours.
        """
        points = self.components
        if not self._wide:
            return points
        variances = points.square().mean(0)
        return points * (1 - variances[-1] / variances.clamp_min(1e-30)).relu().sqrt()

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self._denoised, median_low(self.settings.clusters), self.diffuse)

    def smoothed(self, steps: tuple[int, ...]) -> list[Tensor]:
        """The rows' directions (n, d), averaged with their neighbours' so many times."""
        points, views = directions(self._denoised[:, :_MOST_COMPONENTS]), []
        for step in range(1, max(steps) + 1):
            points = self.graph.times(points).div_(self.graph.degree)
            if step in steps:
                view = normalize(points, eps=1e-30)
                views.append(view - view.mean(0))
        return views

    @cached_property
    def separation(self) -> Separation | None:
        """Clusters that lie far apart, if the sample has them and nothing else is asked."""
        settings, sample, clusters = self.settings, self.sample, self.settings.clusters
        labelled = sample.per_row.known is not None or sample.per_row.start is not None
        if labelled or settings.penalised or settings.init != "auto":
            return None
        if self.most_clusters > _FEW:
            found = self.separated(None if clusters[1:] else clusters[0])
        elif sample.n >= _FEWEST_UNEVEN and not clusters[1:] and clusters[0] > 1:
            scores = self.scores[:, :_COMPONENTS].contiguous()
            found = separation(scores, clusters[0], sample.per_row.weight)
        else:
            return None
        return found if found and found.k in clusters else None

    @property
    def settled(self) -> bool:
        """Whether there are many clusters, and so clean that no other look can add to them."""
        found = self.separation
        return found is not None and found.clean and found.k > _FEW

    def separated(self, k: int | None) -> Separation | None:
        """`k` clusters that lie far apart, or as many as there are."""
        sample = self.sample
        if sample.n < 5 * (k or 2):
            return None
        rows = sample.held if sample.p <= min(_WHOLE_ROWS, sample.n // 2) else None
        return separation(self.components if rows is None else rows, k, sample.per_row.weight)

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.sample)

    def kmeans(self, k: int) -> Tensor:
        """(S, n) labels of the best runs."""
        if k not in self._labels:
            sample = self.sample
            direct = sample.held is not None and sample.n * sample.p * k <= _DIRECT_WORK
            view, runs = None, 10
            if self._thrifty and self._wide:
                view = self._denoised
            elif self._thrifty:
                view, runs = (None, 4) if direct else (self.scores, 10)
            self._labels[k] = kmeans_labels(sample, k, self.settings, view, runs)
        return self._labels[k]

    def kmeans_clusters(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """The weights and means (K, p) of the best run, and the variance (p,) between them."""
        if k not in self._clusters:
            found = cluster_means(self.sample, Posterior.from_labels(self.kmeans(k)[:1], k))
            weights, means = (part[0] for part in found)
            self._clusters[k] = weights, means, weights @ means.square()
        return self._clusters[k]

    @cached_property
    def view(self) -> Source:
        """The slices that the sparse search can afford."""
        if self.settings.penalised:  # The user's penalty is for all entries, whatever they are.
            return self.sample
        k = self.most_clusters
        return screened(self.sample, self.variances, lambda: self.kmeans_clusters(k)[2])

    @cached_property
    def check(self) -> tuple[Figures | None, Searchable | None]:
        """The model check, unless the sample is too small or large, and what it lets through."""
        sample, k, given = self.sample, self.most_clusters, self.sample.per_row.start
        if self.settings.penalised:
            return None, taken_as_it_is(sample)
        if self.settled:
            return None, None
        if sample.n < max(_FEWEST_CHECKED, 3 * k) or (self.large and k > _FEW):
            return None, None
        return check_model(self.view, self.kmeans(k)[0] if given is None else given, k)

    @property
    def searchable(self) -> Searchable | None:
        return self.check[1]

    @property
    def normal(self) -> bool:
        """Whether to take the sample, as it is, for a tensor normal mixture."""
        return self.searchable is not None and self.searchable.corrections is None

    @property
    def wants_neighbours(self) -> bool:
        """Whether a neighbour graph may know more than the model and k-means do."""
        if self.settings.init != "auto":
            return self.settings.init == "graph"
        return not self.normal or self.large or self.most_clusters > _KMEANS_STICKS
