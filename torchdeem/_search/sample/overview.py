"""The looks at the sample that several starts and criteria share, each taken at most once."""

from functools import cached_property
from statistics import median_low

from torch import Tensor

from ..._data.source import Source
from ..em.m_step import Posterior, cluster_means, entry_variances
from ..settings import Settings
from .components import principal_scores
from .graph import Graph
from .grid import Grid
from .kmeans import kmeans_labels
from .model_check import Figures, Searchable, check_model, taken_as_it_is
from .screening import allowances, screened

_COMPONENTS, _MOST_COMPONENTS = 50, 128
_DIRECT_WORK = 2**24  # the largest n * p * K at which k-means runs on the data itself
_FEWEST_CHECKED = 40  # rows, below which the check of the model would pass almost anything
_MOST_SCREENED_CLUSTERS = 12
_KMEANS_STICKS = 8  # clusters, beyond which k-means needs help even on normal data


class Overview:
    def __init__(self, sample: Source, settings: Settings, thrifty: bool = True) -> None:
        """If `thrifty`, k-means makes few runs, or works on principal components."""
        self._thrifty = thrifty
        self.sample, self.settings, self.most_clusters = sample, settings, max(settings.clusters)
        self.large = tuple(allowances(sample)) != sample.dims  # for a covariance a candidate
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
        count = min(max(k, min(_COMPONENTS, n // 2)), _MOST_COMPONENTS)
        return principal_scores(self.sample, count, self.settings.generator)

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.scores, median_low(self.settings.clusters))

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.sample)

    def kmeans(self, k: int) -> Tensor:
        """(S, n) labels of the best runs."""
        if k not in self._labels:
            sample = self.sample
            direct = sample.held is not None and sample.n * sample.p * k <= _DIRECT_WORK
            view = None if direct or not self._thrifty else self.scores
            runs = 4 if direct and self._thrifty else 10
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
        if sample.n < max(_FEWEST_CHECKED, 3 * k) or (self.large and k > _MOST_SCREENED_CLUSTERS):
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
        return not self.normal or self.most_clusters > _KMEANS_STICKS
