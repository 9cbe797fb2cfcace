"""Where to look for neighbours, given the principal component scores (V, n, d) of V views."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._algebra.covariance import Kronecker
from ..._algebra.linalg import add_diagonal
from ..._algebra.moments import shrunk
from ..._algebra.neighbours import nearest_neighbours

_FADING = 0.15  # the power of their variances by which components are divided, for angles
_CORE = 0.3  # of a typical component's variance: within that squared radius, direction means little
_PROBES = 1500  # rows whose neighbourhoods set the local metric
_SHRINKAGE = 0.08


def angles(scores: Tensor) -> Tensor:
    """Give rows unit length, with the leading components faded a little.

    This suits embeddings and gene profiles, which lie near a sphere of many dimensions.
    """
    return normalize(_faded(scores, _FADING), dim=2, eps=1e-30)


def local(scores: Tensor, count: int) -> Tensor:
    """Return (V, n, d + 2) directions in a local metric, with the log distance from the centre.

    The metric whitens the steps between `count` neighbours, which fades whatever varies within a
    cluster. This suits pictures and signals.
    """
    radius = (scores.square().sum(2, keepdim=True) + _core(scores)).log() / 2
    radius = radius - radius.mean(1, keepdim=True)
    first = _directions(_faded(scores, 0.25))
    near = nearest_neighbours(torch.cat([first, radius], 2), count, _PROBES)
    first, view = first[..., :-1], torch.arange(len(scores), device=scores.device)[:, None, None]
    steps = (first[view, near] - first[:, : near.shape[1], None]).flatten(1, 2)
    scatter = add_diagonal(shrunk(steps.mT @ steps, _SHRINKAGE), steps.new_full((1,), 1e-9))
    return torch.cat([_directions(Kronecker([scatter]).whiten(first)), radius], 2)


def both(scores: Tensor, count: int) -> Tensor:
    """Stack the `angles` of all views, then their `local` points, as (2V, n, d + 2)."""
    return torch.cat([pad(angles(scores), (0, 2)), local(scores, count)])


def _faded(scores: Tensor, power: float) -> Tensor:
    variances = scores.square().mean(1, keepdim=True)
    least = variances.amax(2, keepdim=True) * 1e-6 + torch.finfo(scores.dtype).tiny
    return scores / (variances + least) ** power


def _core(x: Tensor) -> Tensor:
    """Return the (V, 1, 1) squared radius of the core, which matters only in few dimensions."""
    scatter = x.mT @ x / x.shape[1]
    total = scatter.diagonal(dim1=1, dim2=2).sum(1).clamp_min(1e-30)[:, None, None]
    return _CORE * (scatter / total * scatter).sum((1, 2), keepdim=True) + 1e-30


def _directions(x: Tensor) -> Tensor:
    """Project the rows on a sphere of one more dimension, on whose pole the core lies."""
    height = _core(x).sqrt().expand(-1, x.shape[1], 1)
    return normalize(torch.cat([x, height], 2), dim=2, eps=1e-30)
