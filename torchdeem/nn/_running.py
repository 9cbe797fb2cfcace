"""Running statistics of a mixture, and the step of online EM that a batch takes on them.

The step has fixed shapes and reads nothing on the host. Each row counts for its likeliest cluster
alone, and all clusters have the same prior: with soft counts or learnt weights, clusters that start
in noise melt into one. EM cannot move a cluster across a gap, so a step may also merge two clusters
and split another (Ueda, Nakano, Ghahramani and Hinton, 2000).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._algebra import moments
from .._algebra.covariance import Kronecker
from .._algebra.labels import group_sums
from .._algebra.modes import Dims, Factors
from .._algebra.random import normal_like
from .._algebra.records import Mixture, Rule
from ._m_step import WhitenedMStep
from ._statistics import Statistics

Total = Callable[[Sequence[Tensor]], Sequence[Tensor]]  # adds up tensors over all processes

_LONG = 64  # entries, beyond which a vector has variances and no correlations
_TRIED = 16  # clusters whose merge is priced in each step, in turn
_PATIENCE = 20  # rows for each cluster, in which one of even size is missed with chance e^-20
_NUDGE = 0.1  # standard deviations between a revived cluster and the one whose rows it shares
_LABEL_COST = 2 * math.log(2)  # the deviance, for each row, of telling two halves apart
_SHRINKAGE = 0.7


@dataclass(frozen=True, eq=False)
class Running:
    """What is remembered of a stream. Counts and sums fade from batch to batch.

    None is a scalar, since `torch.compile` drops the update of a float64 scalar buffer.
    """

    sizes: Tensor  # (K,) rows
    means: Tensor  # (K, p)
    factors: Factors  # one for each mode; for a long vector, its (p,) variances
    freedom: Tensor  # (1,) the degrees of freedom behind the covariance
    cuts: Tensor  # (K, p) the direction in which each cluster would be split
    reach: Tensor  # (K,) the sum of its rows' distances from that cut, in standard deviations
    drift: Tensor  # (K,) positive if its mean has been moving along that direction
    idle: Tensor  # (K,) rows of the stream since the cluster last won any
    turn: Tensor  # (1,) the first cluster whose merge the next step prices

    @classmethod
    def empty(cls, k: int, dims: Dims, like: Tensor) -> "Running":
        """Start with no rows, and with clusters that divide the space at random."""
        p = math.prod(dims)
        cuts = normal_like(like, (k, p), torch.Generator().manual_seed(0)) * (_NUDGE / p**0.5)
        zero = like.new_zeros
        is_long = dims == (p,) and p > _LONG
        factors = tuple(like.new_ones(d) if is_long else like.new_ones(d).diag() for d in dims)
        reach, drift, idle = zero(k), zero(k), zero(k)
        return cls(zero(k), cuts.clone(), factors, zero(1), cuts, reach, drift, idle, zero(1))

    @classmethod
    def like(cls, mixture: Mixture, rows: float) -> "Running":
        """Start from one `mixture` of so many `rows`."""
        sizes, covariance = mixture.weights[0] * rows, mixture.covariance
        empty = cls.empty(len(sizes), mixture.dims, sizes)
        factors = (covariance.variances(),) if empty.factors[0].ndim == 1 else covariance.matrices()
        return replace(
            empty,
            sizes=sizes,
            means=mixture.means[0],
            factors=tuple(factor[0] for factor in factors),
            freedom=sizes.sum(0, keepdim=True),
            cuts=empty.cuts * covariance.variances().sqrt(),
        )

    @property
    def dims(self) -> Dims:
        """The shape of a sample."""
        return tuple(factor.shape[-1] for factor in self.factors)

    def tensors(self) -> list[Tensor]:
        """List all the tensors, in the order of the fields."""
        rest = self.freedom, self.cuts, self.reach, self.drift, self.idle, self.turn
        return [self.sizes, self.means, *self.factors, *rest]

    def covariance(self) -> "Kronecker | _Diagonal":
        """Shrink the covariance, which would otherwise confirm whatever partition it came from."""
        first = self.factors[0]
        if first.ndim == 1:
            return _Diagonal(_positive(first.lerp(first.mean(), _SHRINKAGE)))
        return Kronecker([moments.shrunk(factor, _SHRINKAGE) for factor in self.factors])


@dataclass(frozen=True, eq=False)
class _Diagonal:
    """The covariance of a long vector."""

    variances: Tensor  # (p,)

    def solve(self, x: Tensor) -> Tensor:
        return x / self.variances


@dataclass(frozen=True, eq=False)
class Expectation:
    """The E-step of some running statistics."""

    covariance: Kronecker | _Diagonal
    center: Tensor  # (p,) the mean of all rows
    offsets: Tensor  # (K, p) the means about that centre
    rule: Rule  # for rows about that centre

    @classmethod
    def of(cls, state: Running) -> "Expectation":
        """Make the linear discriminant."""
        covariance = state.covariance()
        center = state.sizes / _positive(state.sizes.sum()) @ state.means
        offsets = state.means - center
        coef = covariance.solve(offsets)
        rule = Rule(coef[None], torch.linalg.vecdot(coef, offsets)[None] / -2)
        return cls(covariance, center, offsets, rule)

    def logits(self, x: Tensor) -> Tensor:
        """Return the (n, K) logits of `x` (n, p), which is measured from the centre."""
        return torch.addmm(self.rule.intercept[0], x, self.rule.coef[0].T)


def advanced(
    state: Running,
    seen: Expectation,
    x: Tensor,
    labels: Tensor,
    weight: Tensor,
    keep: float | Tensor,
    total: Total,
) -> Running:
    """Take in a batch.

    Args:
        state: the statistics so far.
        seen: their E-step.
        x: (n, p) finite rows, measured from that step's centre.
        labels: (n,) their clusters.
        weight: (n,) one for the rows that count, and zero for the others.
        keep: the share of the old statistics that stays.
        total: how sums reach the other processes.

    Returns:
        The new statistics.
    """
    k = len(state.sizes)
    counts, sums = total(group_sums(x, labels, k, weight))
    divisor = _positive(counts)[:, None]
    batch = Statistics(counts, sums / divisor, (), ())
    both = Statistics(state.sizes * keep, seen.offsets, (), ()) + batch
    residuals = both.means.index_select(0, labels).sub_(x).mul_(-weight[:, None])

    normals = seen.covariance.solve(state.cuts)
    lengths = _positive(torch.linalg.vecdot(normals, state.cuts)).sqrt()
    along = (normals / lengths[:, None]).index_select(0, labels).mul_(residuals).sum(1)
    # One step of the power method for each cluster, with signs in place of the projections.
    pulls = group_sums(residuals, labels, k, weight.copysign(along))[1]
    along = group_sums(torch.stack([along.abs(), along], 1), labels, k, None)[1]
    pulls, along, *squares = total([pulls, along, *_squares(state, seen, residuals)])

    fresh = (counts - counts / both.sizes.clamp_min(1)).sum()  # Each mean uses up one row.
    freedom = state.freedom * keep + fresh
    factors = _blended(state, seen, squares, fresh, freedom)
    cuts = state.cuts.lerp(pulls / divisor, (counts / (both.sizes + 1))[:, None])
    idle = (state.idle + counts.sum()) * (counts == 0)
    # A drift must still show when a number comes free, so it fades more slowly than the rest.
    reach, drift = state.reach * keep + along[:, 0], state.drift * keep**0.25 + along[:, 1]
    means, turn = both.means + seen.center, (state.turn.round() + _TRIED) % k
    state = Running(both.sizes, means, factors, freedom, cuts, reach, drift, idle, turn)
    # New rows have pulled a mean their way. They get the new number, and the old rows keep theirs.
    units = lengths.reciprocal().copysign(drift)
    return _revived(_merged_and_split(state, seen, units), units)


def are_dead(idle: Tensor, remembered: Tensor | float) -> Tensor:
    """Tell which clusters have won no row for longer than the statistics remember."""
    return (idle > remembered) & (idle > _PATIENCE * len(idle))


def _positive(values: Tensor) -> Tensor:
    return values.clamp_min(torch.finfo(values.dtype).tiny ** 0.5)


def _squares(state: Running, seen: Expectation, residuals: Tensor) -> Factors:
    """Sum the squares of `residuals`: by mode, or by entry."""
    if isinstance(seen.covariance, Kronecker):
        return moments.mode_scatters(residuals, state.dims, seen.covariance)
    return (torch.linalg.vecdot(residuals, residuals, dim=0),)


def _blended(
    state: Running, seen: Expectation, squares: Sequence[Tensor], fresh: Tensor, freedom: Tensor
) -> Factors:
    """Move the covariance toward that of `squares`, which have `fresh` degrees of freedom."""
    unit = (fresh > 0) / _positive(freedom)
    kept = 1 - fresh / _positive(freedom)
    if isinstance(seen.covariance, Kronecker):
        past = (*state.factors, torch.ones_like(squares[-1]))
        scatters = tuple(old * kept + new * unit for old, new in zip(past, squares, strict=True))
        one = Statistics(
            torch.ones_like(kept), seen.center[None], scatters, state.dims, seen.covariance
        )
        return WhitenedMStep().update(one).covariances
    return (torch.addcmul(state.factors[0] * kept, squares[0], unit),)


def _merged_and_split(state: Running, seen: Expectation, units: Tensor) -> Running:
    """Merge the cheapest pair and split the widest cluster, if that raises the likelihood.

    `units` (K,) scale the cuts to one standard deviation, toward the half that gets the new number.
    """
    sizes, means, k = state.sizes, state.means, len(state.sizes)
    numbers = torch.arange(k, device=sizes.device)
    tried = (numbers[:_TRIED] + state.turn.long()) % k
    half_squares = seen.rule.intercept[0]
    logits = torch.addmm(half_squares, seen.offsets[tried], seen.rule.coef[0].T)
    distances = (logits + half_squares[tried, None]) * -2
    own = sizes[tried, None]
    costs = distances * own * sizes / _positive(own + sizes)  # Ward's criterion
    # The smaller of a pair gives up its number, and of two equal ones the later.
    barred = (own >= sizes).where(tried[:, None] <= numbers, own > sizes) | (own == 0)
    cost, pair = costs.masked_fill(barred, math.inf).flatten().min(0, keepdim=True)
    freed, heir = tried[pair // k], pair % k

    half = state.reach / _positive(sizes)  # how far the halves of a cluster lie from its mean
    gains = sizes * (half.square() - _LABEL_COST)
    # The heir's cut knows nothing of the freed cluster's rows, so it serves only if there are none.
    spared = torch.cat([freed, freed.where(state.idle[freed] > 0, heir)])
    gain, host = gains.index_fill(0, spared, 0).max(0, keepdim=True)

    three = torch.cat([heir, freed, host])
    (a, b, c), (first, second, third) = sizes[three], means[three]
    step = (state.cuts[host] * (half[host] * units[host]))[0]
    merged, same = first.lerp(second, b / _positive(a + b)), (host == heir)[0]
    # Where the heir is the one that is split, both of its places in `three` get the same values.
    third, halved = merged.where(same, third), (a + b).where(same, c) / 2
    moved = torch.stack([(third - step).where(same, merged), third + step, third - step])
    counts = torch.stack([halved.where(same, a + b), halved, halved])
    worth = gain > cost.relu()
    return replace(
        state,
        sizes=_put(sizes, three, counts, worth),
        means=_put(means, three, moved, worth),
        reach=_put(state.reach, three, sizes.new_zeros(3), worth),
        drift=_put(state.drift, three, sizes.new_zeros(3), worth),
        idle=_put(state.idle, three, sizes.new_zeros(3), worth),
    )


def _put(values: Tensor, rows: Tensor, new: Tensor, wanted: Tensor) -> Tensor:
    return values.index_copy(0, rows, new.where(wanted, values[rows]))


def _revived(state: Running, units: Tensor) -> Running:
    """Put each dead cluster right beside one of the widest, from which it then wins rows."""
    dead = are_dead(state.idle, state.sizes.sum()) | (state.sizes == 0)
    alive, numbers = ~dead, torch.arange(len(dead), device=dead.device)
    sizes, reach = state.sizes * alive, state.reach * alive
    widest = (reach.square() / _positive(sizes) + sizes).argsort(descending=True, stable=True)
    rank, living = dead.cumsum(0) - 1, alive.sum().clamp_min(1)
    hosts = widest[rank % living].where(dead, numbers)
    # A host's first guest takes its cut. Any others bring their own.
    cuts = hosts.where(rank < living, numbers)
    nudges = (units[cuts] * dead * _NUDGE)[:, None]
    means = state.means.index_select(0, hosts).addcmul_(state.cuts.index_select(0, cuts), nudges)
    return replace(state, sizes=sizes, means=means, reach=reach, drift=state.drift * alive)
