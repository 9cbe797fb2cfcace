"""Fisher's canonical axes of a rule: from its K scores to K - 1 discriminant coordinates."""

import torch
from torch import Tensor

from ..._algebra.discriminant import canonical_axes
from ..._algebra.linalg import widest_dtype
from ..._algebra.records import Model, Rule
from ..._data.source import Chunk, Source
from ..em.passes import Posterior


def score_axes(sample: Source, rule: Rule) -> Tensor:
    """Find the (K - 1, K) axes by the spread of the scores within the clusters of `sample`."""
    wide, posterior = widest_dtype(sample.device), Posterior.by(rule)
    coef = rule.coef[0] - rule.coef[0].mean(0)

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        shares, scores = chunk.weigh(posterior.of(chunk)[0].to(wide)), (chunk.x @ coef.T).to(wide)
        return chunk.weigh(scores.T) @ scores, shares.sum(1), shares @ scores

    squares, sizes, totals = _on_host(*sample.sum(sums, 4 * posterior.k))
    weights, means = sizes / sizes.sum(), totals / sizes.clamp_min(1e-30)[:, None]
    return _axes(squares / sizes.sum() - (means.T * weights) @ means, weights, means, coef)


def model_axes(model: Model) -> Tensor | None:
    """Find the same axes by the model's own covariance, for when no sample is at hand."""
    if model.rule is None:
        return None
    mixture, coef = model.mixture, model.rule.coef - model.rule.coef.mean(1, keepdim=True)
    within, means = mixture.covariance.times(coef) @ coef.mT, mixture.means @ coef.mT
    within, weights, means = _on_host(within[0], mixture.weights[0], means[0])
    return _axes(within, weights, means, coef)


def _on_host(*parts: Tensor) -> list[Tensor]:
    """Bring them over in float64, with one wait for the device."""
    flat = torch.cat([part.flatten() for part in parts]).cpu().double()
    pieces = flat.split([part.numel() for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def _axes(within: Tensor, weights: Tensor, means: Tensor, like: Tensor) -> Tensor:
    offsets = means - weights @ means
    axes = canonical_axes(within, (offsets.T * weights) @ offsets, torch.finfo(like.dtype).eps)
    return (axes - axes.mean(1, keepdim=True)).to(like.dtype).to(like.device)
