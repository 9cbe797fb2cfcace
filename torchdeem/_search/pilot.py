"""First looks at the sample that both of the default's searches use, each made at most once."""

import math
from functools import cached_property

from torch import Tensor

from .._data.source import Source
from .components import principal_scores
from .scaling import entry_variances
from .settings import Settings
from .starts import Starts, kmeans_on

_COMPONENTS, _MOST_COMPONENTS = 50, 128
_DIRECT_WORK = 2**24  # the largest n * p * K at which k-means runs on the data itself


class Pilot:
    def __init__(self, sample: Source, settings: Settings) -> None:
        self.sample, self.settings = sample, settings
        self._kmeans: dict[int, Starts] = {}

    @cached_property
    def variances(self) -> Tensor:
        """(p,)"""
        return entry_variances(self.sample)

    @cached_property
    def scores(self) -> Tensor:
        """The leading principal components."""
        k = max(self.settings.clusters)
        count = min(max(k, min(_COMPONENTS, self.sample.n // 2)), _MOST_COMPONENTS)
        scores = principal_scores(self.sample, count, self.settings.generator)
        n, p = self.sample.n, self.sample.p
        if min(n, p) < 2 * count or count <= 2 * k + 2:
            return scores
        # If all but a few are as small as pure noise makes them, the rest mislead the neighbours.
        variances = scores.square().mean(0)
        noise = (self.variances.sum() - variances[:k].sum()) / p
        strong = int((variances > 1.1 * noise * (1 + math.sqrt(p / n)) ** 2).sum())
        return scores[:, : max(k, strong)] if strong <= 2 * k + 2 else scores

    def kmeans(self, k: int) -> Starts:
        if k not in self._kmeans:
            sample = self.sample
            if sample.held is not None and sample.n * sample.p * k <= _DIRECT_WORK:
                self._kmeans[k] = kmeans_on(sample.held, sample, k, self.settings, most_runs=4)
            else:
                self._kmeans[k] = kmeans_on(self.scores, sample, k, self.settings)
        return self._kmeans[k]
