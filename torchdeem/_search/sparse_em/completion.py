"""Fill constant entries, such as those outside a mask, with draws from the model, for the search.

No Kronecker product gives them a variance of zero. Drawn given the other entries, they make the
sample tensor normal again, and add nothing: its discriminant is still that of the other entries.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import Dims, Factors, apply, scatters
from ..._spectrum import Eigen
from ..._steps.covariance import precisions, root, scale_by_trace
from ..._steps.impute import conditional_means
from ..._steps.sums import Posterior, cluster_means, entry_variances

_NEGLIGIBLE = 0.03  # the share of constant entries that the model can bear
_FIBRES = 500  # for each slice, from which the covariance of the draws is estimated
_STEPS, _WORK = 8, 2**20  # the most steps toward the conditional means, and numbers in all of them
_LEAST = 0.1  # the least eigenvalue of a factor, over their mean


def completed(view: Source, labels: Tensor, k: int) -> Source | None:
    """`view` with draws for its constant entries, under the covariance within `labels`.

    None if it needs no draws.
    """
    constant, dims, weight = entry_variances(view) == 0, view.dims, view.per_row.weight
    if len(dims) < 2 or not _NEGLIGIBLE < float(constant.float().mean()) < 1:
        return None
    x = view.map(lambda chunk: chunk.x)
    weight = torch.ones_like(x[:, 0]) if weight is None else weight
    means = cluster_means(view, Posterior.from_labels(labels[None], k))[1][0]
    some = slice(None, None, max(1, view.n // max(8, _FIBRES * max(dims) ** 2 // view.p)))
    shares = (weight[some] / weight[some].sum().clamp_min(1e-30)).sqrt()[:, None]
    residuals = x[some] - means[labels[some]]
    first = _factors(residuals * shares, ~constant, dims)
    factors = _factors(_drawn(residuals, constant, first) * shares, constant | True, dims)
    x = _drawn(x, constant, factors)
    x = x.sub_(weight @ x / weight.sum()).mul_(weight[:, None] > 0)
    return replace(view, held=x)


def _drawn(x: Tensor, constant: Tensor, factors: Factors) -> Tensor:
    """About a draw of all entries, the conditional mean is a conditional draw."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(x.shape, generator=generator, dtype=torch.float32, device="cpu")
    draws = apply(noise.to(x.device, x.dtype), list(map(root, factors)))
    x, steps = draws.where(constant, x), min(_STEPS, _WORK // x.numel())
    return conditional_means(x, constant, draws, precisions(factors), steps) if steps else x


def _factors(rows: Tensor, seen: Tensor, dims: Dims) -> Factors:
    """From the pairs of entries that are `seen` (p,). They need not agree, hence the floor."""
    found, counts = [], scatters(seen[None].to(rows.dtype), dims)
    for scatter, pairs in zip(scatters(rows, dims), counts, strict=True):
        e = Eigen.of(scatter / pairs.clamp_min(1e-9))
        least = (_LEAST * e.values.mean()).clamp_min(1e-12)
        found.append(e.basis * e.values.maximum(least) @ e.basis.T)
    return scale_by_trace(tuple(found))
