"""The passes over a source: its responsibilities, its labels, and the M-step of those."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._algebra import moments
from ..._algebra.covariance import Kronecker
from ..._algebra.density import Density, responsibilities
from ..._algebra.labels import indicators
from ..._algebra.linalg import diagonal
from ..._algebra.modes import Factors
from ..._algebra.pca import principal_components
from ..._algebra.records import Mixture, Rule
from ..._data.arrays import MAX_MODE_SIZE
from ..._data.source import Chunk, Source
from ...nn import LinearRule, MomentMStep, Statistics, TensorNormalMixture, WhitenedMStep

_LONG, _FEW = 512, 4  # entries, and entries a row, beyond which a vector's matrix is not formed
_RANK, _NUMBERS = 64, 2**23  # the most patterns in its place, and the most numbers in them


@dataclass(frozen=True, eq=False)
class Posterior:
    """The responsibilities (R, K, b) of any chunk. Known labels overrule them."""

    of: Callable[[Chunk], Tensor]
    count: int  # R
    k: int
    extra: int = 0  # the numbers that it takes for each row, beyond its result

    @property
    def width(self) -> int:
        """How many numbers a chunk needs for each of its rows."""
        return self.count * self.k + self.extra

    @classmethod
    def by(cls, decider: Rule | Density | LinearRule) -> "Posterior":
        """Go by a rule or by a density."""

        def shares(chunk: Chunk) -> Tensor:
            if isinstance(decider, LinearRule):
                logits = decider(chunk.x.unflatten(1, decider.coef.shape[2:])).mT
            else:
                logits = decider.logits(chunk.x)
            return responsibilities(chunk.anchor(logits))

        if isinstance(decider, Density):
            count, k = decider.peaks.shape
            return cls(shares, count, k, 0 if decider.rule else decider.width)
        count, k = decider.intercept.shape
        return cls(shares, count, k)

    @classmethod
    def of_labels(cls, labels: Tensor | None, k: int) -> "Posterior":
        """Be certain of `labels` (R, n), or without them of the user's starting labels."""

        def certain(chunk: Chunk) -> Tensor:
            given = chunk.per_row.start if labels is None else labels[:, chunk.rows]
            assert given is not None
            if chunk.per_row.known is not None:
                given = torch.where(chunk.per_row.known < 0, given, chunk.per_row.known)
            return indicators(given.view(-1, len(chunk.x)), k, chunk.x.dtype)

        return cls(certain, 1 if labels is None else len(labels), k)

    def each_on_its_own(self) -> "Posterior":
        """Make each cluster a mixture of one, so that an M-step gives it its own covariance."""
        return Posterior(lambda c: self.of(c)[:, :, None], self.count * self.k, 1, self.extra)


ONE_CLUSTER = Posterior(lambda chunk: chunk.x.new_ones(1, 1, len(chunk.x)), 1, 1)


def labels_by(decider: Rule | Density, source: Source) -> Tensor:
    """Return the (R, n) labels by each rule, except where they are known."""
    width = Posterior.by(decider).width
    return source.map(lambda c: c.anchor(decider.logits(c.x)).max(1).indices, width, dim=1)


def as_record(mixture: TensorNormalMixture) -> Mixture:
    """Flatten the means of a batch of mixtures."""
    return Mixture(
        mixture.weights, mixture.means.flatten(-len(mixture.event_shape)), mixture.covariances
    )


def as_module(mixture: Mixture) -> TensorNormalMixture:
    """Undo `as_record`."""
    return TensorNormalMixture(
        mixture.weights, mixture.means.unflatten(2, mixture.dims), mixture.factors
    )


def about_zero(rule: LinearRule) -> Rule:
    """Flatten a batch of rules, and measure rows from zero, where a source has its centre."""
    coef = rule.coef.flatten(2)
    shift = 0 if rule.center is None else coef @ rule.center.flatten()
    return Rule(coef, rule.intercept - shift)


def summarized(
    source: Source,
    posterior: Posterior,
    m_step: MomentMStep | None = None,
    whitening: Kronecker | None = None,
    *,
    scatter: bool = True,
) -> Statistics:
    """Add up `m_step.summarize` over all chunks and ranks."""
    step = m_step or (MomentMStep() if whitening is None else WhitenedMStep())
    arguments = () if whitening is None else (whitening,)

    def summarize(chunk: Chunk) -> Statistics:
        X, shares = chunk.x.unflatten(1, source.dims), chunk.weigh(posterior.of(chunk)).mT
        return step.summarize(X, shares, *arguments, scatter=scatter)

    return source.pooled(summarize, posterior.width + scatter * posterior.count * source.p)


class Maximizer:
    """An M-step for many iterations on one source.

    The scatter of all rows is taken once, and that within the clusters follows by subtraction.
    Where clusters lie so far apart that this loses too many digits, the rows are passed over.
    """

    def __init__(
        self,
        source: Source,
        m_step: MomentMStep,
        whitening: Kronecker | None = None,
        total: Statistics | None = None,
    ) -> None:
        self.source, self.m_step, self.whitening = source, m_step, whitening
        self.total = total or summarized(source, ONE_CLUSTER, m_step, whitening)
        self._exact, self._precise = False, self.total.sizes.new_ones((), dtype=torch.bool)

    def __call__(self, posterior: Posterior, kept: Factors | None = None) -> Mixture:
        """Estimate the mixtures, but for covariances that are `kept`. The host does not wait."""
        if kept is None:
            return as_record(self.m_step.update(self.statistics(posterior)))
        statistics = summarized(self.source, posterior, self.m_step, scatter=False)
        return as_record(self.m_step.update(statistics, kept))

    def checked(self, posterior: Posterior) -> Mixture:
        """Estimate the mixtures, and again if that lost too many digits."""
        mixture = self(posterior)
        return self(posterior) if self.must_repeat() else mixture

    def statistics(self, posterior: Posterior) -> Statistics:
        """Take the sufficient statistics."""
        if self._exact:
            return summarized(self.source, posterior, self.m_step, self.whitening)
        found = summarized(self.source, posterior, self.m_step, scatter=False).within(self.total)
        least = 0.05 if self.source.dtype == torch.float32 else 1e-3
        within, whole = (
            torch.cat([diagonal(each) for each in sums.scatters], 1) for sums in (found, self.total)
        )
        self._precise = self._precise & (within >= whole * least).all()
        return found

    def must_repeat(self) -> bool:
        """Tell whether any M-step so far lost too many digits. From then on, none will."""
        if self._exact:
            return False
        self._exact = bool(self.source.ranks.agree(~self._precise))
        return self._exact


def is_long_vector(source: Source) -> bool:
    """Tell whether the rows are vectors that are too long, or too few, for a p x p covariance."""
    p = source.p
    return source.dims == (p,) and p > min(MAX_MODE_SIZE, max(_LONG, _FEW * source.total))


def mixture_of(source: Source, posterior: Posterior, shrinkage: float) -> Mixture:
    """Take one M-step, with the form of covariance that suits the rows."""
    m_step = MomentMStep(shrinkage, scale="trace")
    if not is_long_vector(source):
        return as_record(m_step.update(summarized(source, posterior, m_step)))
    found = summarized(source, posterior, m_step, scatter=False)
    factor = moments.low_rank_factor(*within_patterns(source, posterior, found.means), shrinkage)
    return Mixture(shares_of(found.sizes), found.means, (factor[None],))


def shares_of(sizes: Tensor) -> Tensor:
    """Turn (R, K) sizes into mixing weights, of which an empty cluster has a vanishing one."""
    return (sizes / sizes.sum(1, keepdim=True)).clamp_min(torch.finfo(sizes.dtype).eps ** 2)


def within_patterns(source: Source, posterior: Posterior, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return the variances (p,) within the clusters, and (r, p) patterns of their covariance.

    Nyström's approximation looks along r sums of rows, so with at most r rows it is exact.
    """
    rank = min(_RANK, _NUMBERS // source.p)

    def sums(chunk: Chunk) -> list[Tensor]:
        rows = torch.arange(chunk.rows.start, chunk.rows.stop, device=source.device)
        return [chunk.weigh(indicators(rows % rank, rank, source.dtype)) @ chunk.x]

    totals = source.sum(sums)[0]
    probes = principal_components(totals).axes(totals)

    def squares(rows: Tensor) -> Factors:
        return rows.square().sum(1), (rows @ probes.T).mT @ rows

    def within(chunk: Chunk) -> Factors:
        return moments.within_sums(chunk.x, chunk.weigh(posterior.of(chunk)), means, squares)

    variances, images = (part[0] / source.total for part in source.sum(within, posterior.width))
    return variances, moments.nystrom_patterns(probes, images)
