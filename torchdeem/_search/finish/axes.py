"""The canonical axes of a rule: from its K scores to K - 1 discriminant coordinates."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import apply
from ..._linalg import widest_dtype
from ..._low_rank import is_thin, times
from ..._records import Model, Rule
from ..._steps.density import responsibilities
from ..._steps.discriminant import canonical_axes
from ..._steps.m_step import normalised
from ..._steps.sums import cluster_sums


def score_axes(sample: Source, rule: Rule) -> Tensor:
    """The canonical axes of the rule's scores, by their spread within the clusters of `sample`."""
    k, wide = rule.intercept.shape[1], widest_dtype(sample.device)
    coef = rule.coef[0] - rule.coef[0].mean(0)

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        shares = responsibilities(rule.logits(chunk.x)).to(wide)
        scores = replace(chunk, x=(chunk.x @ coef.T).to(wide))
        return (chunk.weigh(scores.x.T) @ scores.x, *cluster_sums(scores, shares))

    squares, sizes, totals = _on_host(*sample.sum(sums, 4 * k))
    weights, means = (part[0] for part in normalised(sizes, totals, float(sizes.sum())))
    return _axes(squares / sizes.sum() - (means.T * weights) @ means, weights, means, coef)


def model_axes(model: Model) -> Tensor | None:
    """The same axes by the model's own covariance, for when no sample is at hand."""
    if model.rule is None:
        return None
    mixture, coef = model.mixture, model.rule.coef - model.rule.coef.mean(1, keepdim=True)
    factors = mixture.factors
    image = times(coef, factors[0]) if is_thin(factors) else apply(coef, factors)
    within, means = image @ coef.mT, mixture.means @ coef.mT
    within, weights, means = _on_host(within[0], mixture.weights[0], means[0])
    return _axes(within, weights, means, coef)


def _on_host(*parts: Tensor) -> list[Tensor]:
    """In float64, after one wait for the device."""
    flat = torch.cat([part.flatten() for part in parts]).cpu().double()
    pieces = flat.split([part.numel() for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def _axes(within: Tensor, weights: Tensor, means: Tensor, like: Tensor) -> Tensor:
    offsets = means - weights @ means
    axes = canonical_axes(within, (offsets.T * weights) @ offsets, torch.finfo(like.dtype).eps)
    return (axes - axes.mean(1, keepdim=True)).to(like.dtype).to(like.device)
