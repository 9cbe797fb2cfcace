"""The prepared sample, with the summaries that several methods share, each made at most once."""

from functools import cached_property

import torch
from torch import Tensor

from ..._data.source import Source
from ..._steps.sums import Posterior, cluster_means, entry_variances
from ..method import Row
from ..settings import Components, Settings
from .clumps import clumping
from .components import principal_scores
from .kmeans import kmeans_labels

_COMPONENTS, MOST_COMPONENTS, _DIFFUSE_COMPONENTS = 50, 128, 256
_ROWS_A_COMPONENT = 12  # with fewer, further components are mostly noise
_DIFFUSE = 0.92  # the leading components' share of the variance, plus the spread of log distances
_CLUMPED = 1.3  # normal rows have 1.0, log-normal ones 1.27, and embeddings from 1.4 to 8
_FEWEST_CLUMPED = 600  # rows: with fewer components, a few clusters would count as clumps
_WIDE = 4  # entries a row, from which noise has about the same variance in every component
_NOISY = 16  # entries a row, from which tensors too may count as diffuse
_DIRECT_WORK = 2**24  # the largest n * p * K at which k-means runs on the data itself


class Prepared:
    def __init__(self, sample: Source, settings: Settings, thrifty: bool = True) -> None:
        """If `thrifty`, k-means makes few runs, or works on principal components."""
        self._thrifty = thrifty
        self.sample, self.settings, self.most_clusters = sample, settings, max(settings.clusters)
        self.figures = Row()  # of the model check, once it has run
        self._scores: dict[int, Tensor] = {}
        if settings.components and torch.equal(settings.components.norms, self._norms()):
            self._scores |= settings.components.scores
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
        return self._leading(min(max(k, min(_COMPONENTS, n // 2)), MOST_COMPONENTS))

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

    @cached_property
    def clumped(self) -> bool:
        """Whether diffuse vectors have fine structure, which no mixture of a few normals has."""
        if self.sample.n < _FEWEST_CLUMPED or len(self.sample.dims) > 1 or not self.diffuse:
            return False
        return bool(clumping(self.components) > _CLUMPED)

    def _leading(self, count: int) -> Tensor:
        made = self._scores
        if max(made, default=0) < count:
            scores = principal_scores(self.sample, count, self.settings.generator).contiguous()
            made[max(count, scores.shape[1])] = scores
        if count not in made:
            made[count] = made[max(made)][:, :count].contiguous()
        return made[count]

    def made_components(self) -> Components:
        """For a later search of the same rows."""
        return Components(self._norms(), self._scores)

    def _norms(self) -> Tensor:
        return self.sample.map(lambda chunk: chunk.x.norm(dim=1))

    @property
    def _wide(self) -> bool:
        """Whether the rows are diffuse, and have far more entries than there are rows."""
        return self.sample.p >= _WIDE * self.sample.n and self.diffuse

    @cached_property
    def denoised(self) -> Tensor:
        """`components`, less the variance that noise gives to every one of them in wide data.

        Half of a flat spectrum is a random projection, which would choose the neighbours.
        """
        points = self.components
        if not self._wide:
            return points
        variances = points.square().mean(0)
        return points * (1 - variances[-1] / variances.clamp_min(1e-30)).relu().sqrt()

    def kmeans(self, k: int) -> Tensor:
        """(S, n) labels of the best runs."""
        if k not in self._labels:
            sample = self.sample
            direct = sample.held is not None and sample.n * sample.p * k <= _DIRECT_WORK
            view, runs = None, 10
            if self._thrifty and self._wide:
                view = self.denoised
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
