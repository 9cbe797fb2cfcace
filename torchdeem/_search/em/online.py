"""The parts of a step of online EM (Cappé and Moulines, 2009), which `stream` puts together.

A model is its own running statistics, so any saved model can go on.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra import moments
from ..._algebra.covariance import Covariance, Kronecker, LowRank
from ..._algebra.density import Density, decider
from ..._algebra.impute import Imputer
from ..._algebra.linalg import add_diagonal, diagonal, eigh, mean_diagonal
from ..._algebra.modes import Dims
from ..._algebra.pca import principal_components
from ..._algebra.records import Mixture, Model, Rule
from ..._data.covariates import Regression
from ..._data.inputs import ArrayReader
from ..._data.ranks import Ranks
from ..._data.source import Chunk, PerRow, Scaling, Source
from ...nn import PenalizedEStep, SparseEStep, Statistics, WhitenedMStep
from ..prepare.covariates import covariates_of, whitener
from ..settings import Settings
from ..strays import adopted_in_stream
from .passes import Posterior, about_zero, as_module, shares_of, summarized, within_patterns

_FAR = 10.0  # A row this many times further out than both the batch and the model gets no weight.
_FORGETTING = 0.7  # A batch's weight is its share of all rows so far, to this power.
_LEAST_SHRINKAGE = 0.01  # so that a constant entry keeps a variance far above the rounding error


def warm_up_rows(p: int, k: int) -> int:
    """Say how many of a stream's first rows are worth keeping and fitting as a whole."""
    return min(max(1024, 20 * k), max(4 * k, 2**24 // p))


def step_size(batch: Source, seen: float) -> float:
    """Return the weight of a `batch` in a model that has `seen` rows behind it."""
    return (batch.total / (batch.total + seen)) ** _FORGETTING


def about_centre(model: Model, batch: Source) -> Source:
    """Fill in the uncentred `batch`, and present it about the model's centre."""
    batch = replace(batch, fill=Imputer(model)) if batch.has_missing else batch
    return batch.scaled(Scaling(model.center)).settled()


def local_rows(batch: Source) -> Tensor:
    """Return this rank's (n, p) rows, of which there may be none."""
    if not batch.n:
        return torch.zeros(0, batch.p, dtype=batch.dtype, device=batch.device)
    return batch.map(lambda chunk: chunk.x)


def holding(x: Tensor, dims: Dims, ranks: Ranks) -> Source:
    """Make a source of each rank's centred rows `x`."""
    reader, total = ArrayReader(x, (x.shape[1],), x.dtype), sum(ranks.gather(len(x)))
    source = Source(reader, len(x), dims, x.dtype, x.device, PerRow(), total, ranks=ranks)
    return replace(source, scaling=Scaling(x.new_zeros(x.shape[1])), held=x)


def of_all_ranks(values: Tensor, ranks: Ranks) -> Tensor:
    """Join the `values` that the ranks have for their rows."""
    return values if ranks.alone else torch.cat(ranks.gather(values.cpu())).to(values.device)


def with_late_clusters(model: Model, batch: Source, seen: float, shrinkage: float) -> Model | None:
    """Give each clear group in the centred `batch` a cluster, or return None if none gets one."""
    if model.mixture.weights.shape[1] == 1:
        return None
    everyone = holding(of_all_ranks(local_rows(batch), batch.ranks), batch.dims, Ranks())

    def adopted() -> Model | None:
        found = adopted_in_stream(model, seen, _unshrunk(model.mixture, shrinkage, seen), everyone)
        return None if found is model else found

    return batch.ranks.lead(adopted, batch.device)


def without_outliers(model: Model, batch: Source) -> Source:
    """Give no weight to the rows of the centred `batch` that lie far beyond the rest."""
    lengths, mixture = of_all_ranks(local_rows(batch).norm(dim=1), batch.ranks), model.mixture
    radius = _FAR * lengths.median()
    if lengths.max() <= radius:
        return batch
    reach = mixture.means.norm(dim=2).max() + mixture.covariance.variances().sum().sqrt()
    return batch.scaled(replace(batch.sure_scaling, radius=radius.maximum(_FAR * reach))).settled()


def distances(model: Model, batch: Source) -> Tensor:
    """Return the squared distance of each rank's centred rows from their clusters."""
    density = Density(model.mixture)
    found = [model.center[:0]]
    for chunk in batch.chunks(density.width):
        labels = (model.rule or density).logits(chunk.x).max(1).indices
        found.append(density.distances(chunk.x, labels)[0])
    return of_all_ranks(torch.cat(found), batch.ranks)


def with_moved_means(old: Mixture, new: Statistics, rate: float) -> Mixture:
    """Move the weights and the means by `rate` toward statistics whose sizes add up to one."""
    both = Statistics(old.weights, old.means, (), old.dims) * (1 - rate) + new * rate
    return Mixture(shares_of(both.sizes), both.means, old.factors)


def blended(model: Model, batch: Source, rate: float, shrinkage: float) -> Mixture:
    """Move the model's mixture toward the M-step of the centred `batch`, by `rate`."""
    old, posterior = model.mixture, Posterior.by(decider(model))
    if isinstance(old.covariance, LowRank):
        return _blended_low_rank(old, posterior, batch, rate, shrinkage)
    m_step, past = WhitenedMStep(), _as_statistics(old)
    posterior = posterior if old.shared else posterior.each_on_its_own()
    new = summarized(batch, posterior, m_step, past.whitening) * (1 / batch.total)
    shares = new.sizes.sum(-1)[..., None, None]
    pairs = zip(new.scatters[:-1], old.factors, strict=True)
    modes = (_steadied(scatter, factor * shares, shrinkage) for scatter, factor in pairs)
    both = past * (1 - rate) + replace(new, scatters=(*modes, new.scatters[-1])) * rate
    factors = m_step.update(both).covariances
    return Mixture(shares_of(both.sizes.flatten(1)), both.means.flatten(1, -2), factors)


def next_rule(
    model: Model, mixture: Mixture, penalty: float | None, settings: Settings
) -> Rule | None:
    """Take the E-step of `mixture`. Without a `penalty`, only the old rule's borders move."""
    if model.rule is None or settings.algorithm == "shared":
        return Density(mixture).rule
    if penalty is None:
        return _shifted(model.rule, model.mixture, mixture)
    if isinstance(mixture.covariance, LowRank):
        return _on_support(model.rule, mixture)
    e_step = SparseEStep if settings.robust else PenalizedEStep
    step = e_step(0.0)
    step.penalty = mixture.weights.new_full((), penalty)
    return about_zero(step.rule(as_module(mixture)))


def next_regression(
    model: Model, batch: Source, seen: float, rate: float
) -> tuple[Model, Regression]:
    """Move the effects toward the centred `batch`'s, and the model to the mean covariates."""
    old, posterior = batch.regression, Posterior.by(decider(model))
    assert old is not None

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        z, fitted = covariates_of(chunk), posterior.of(chunk)[0].T @ model.mixture.means[0]
        weighted = chunk.weigh(z.T)
        return weighted.sum(1), weighted @ z, weighted @ (chunk.x - fitted)

    mean, gram, cross = (part / batch.total for part in batch.sum(sums, posterior.width))
    white = whitener(old.covariance.lerp(gram, rate))
    effects = old.effects + rate * white @ (white.T @ cross)
    share = batch.total / (batch.total + seen)
    shift = share * mean
    covariance = old.covariance.lerp(gram, share) - shift[:, None] * shift
    moved = replace(model, center=model.center + shift @ effects)
    return moved, Regression(old.center + shift, covariance, effects, old.curves)


def _as_statistics(mixture: Mixture) -> Statistics:
    """Under its own whitening, a mixture has its factors for scatters, and a variance of one."""
    weights, means = mixture.weights, mixture.means
    if not mixture.shared:
        weights, means = weights[..., None], means[:, :, None]
    total = weights.sum(-1)[..., None, None]
    scatters = (*(factor * total for factor in mixture.factors), total)
    return Statistics(weights, means, scatters, mixture.dims, Kronecker(mixture.factors))


def _steadied(scatter: Tensor, past: Tensor, shrinkage: float) -> Tensor:
    """Shrink a batch's scatter. A slice that is constant in it keeps its `past` variance."""
    constant = diagonal(scatter) <= diagonal(past) * torch.finfo(past.dtype).eps ** 2
    return moments.shrunk(add_diagonal(scatter, diagonal(past) * constant), shrinkage)


def _unshrunk(mixture: Mixture, shrinkage: float, seen: float) -> Covariance:
    """Keep only the shrinkage that the noise of `seen` rows calls for.

    Shrinkage lends a long cluster's length to its width, which would hide a cluster beside it.
    """
    needed = max(moments.sampling_shrinkage(mixture.dims, seen), _LEAST_SHRINKAGE)
    if isinstance(mixture.covariance, LowRank) or needed >= shrinkage:
        return mixture.covariance

    def lowered(factor: Tensor) -> Tensor:
        floor = torch.minimum(mean_diagonal(factor)[0] * shrinkage, eigh(factor)[0][:, -1:])
        return add_diagonal(factor, floor * (needed / shrinkage - 1))

    return Kronecker(list(map(lowered, mixture.factors)))


def _blended_low_rank(
    old: Mixture, posterior: Posterior, batch: Source, rate: float, shrinkage: float
) -> Mixture:
    new = summarized(batch, posterior, scatter=False) * (1 / batch.total)
    both = Statistics(old.weights, old.means, (), old.dims) * (1 - rate) + new * rate
    # Pooling two groups adds the distance between their means to the scatter.
    kept = new.sizes * old.weights * (1 - rate) / both.sizes
    apart = ((new.means - old.means) * kept.sqrt()[..., None])[0]
    variances, patterns = within_patterns(batch, posterior, new.means)
    past = LowRank(old.factors[0][0])
    variances = torch.where(variances > 0, variances + apart.square().sum(0), past.variances())
    fresh = LowRank(moments.low_rank_factor(variances, torch.cat([patterns, apart]), shrinkage))
    stacked = torch.cat([past.patterns * (1 - rate) ** 0.5, fresh.patterns * rate**0.5])
    patterns = principal_components(stacked, len(past.patterns)).vectors.T @ stacked
    factor = moments.low_rank_factor(past.variances().lerp(fresh.variances(), rate), patterns, 0)
    return Mixture(shares_of(both.sizes), both.means, (factor[None],))


def _shifted(rule: Rule, old: Mixture, new: Mixture) -> Rule:
    """Move each border as far as the means on its two sides."""
    moves, weights = new.means - old.means, new.weights[:, None]
    along = ((rule.coef - weights @ rule.coef) * (moves + weights @ moves)).sum(2)
    return Rule(rule.coef, rule.intercept + (new.weights / old.weights).log() - along / 2)


def _on_support(rule: Rule, mixture: Mixture) -> Rule:
    """Take the discriminant of the entries that `rule` uses. The lasso takes no low rank."""
    used, (factor,) = rule.coef.any(1, keepdim=True), mixture.factors
    middle = mixture.weights[:, None] @ mixture.means
    own = LowRank(torch.cat([factor[:, :1], factor[:, 1:] * used], 1))
    coef = own.solve((mixture.means - middle) * used)
    return Rule(coef, mixture.weights.log() - (coef * (mixture.means + middle)).sum(2) / 2)
