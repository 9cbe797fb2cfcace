"""The layer that clusters many problems at once."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._algebra.discriminant import linear_discriminant
from ..._algebra.lasso import gather, spread
from ..._algebra.precision import full_precision
from ..._algebra.random import Seed, make_generator
from .._arguments import count
from .._tensors import compute_dtype, require_tensor
from .problems import Problems
from .race import Winner
from .search import search

_IMPOSSIBLE = -1e4  # the logit of an empty cluster


class Clustering(NamedTuple):
    """What `BatchedDEEM` finds for B problems of n rows.

    Attributes:
        labels: (B, n) the likeliest cluster of each row. Those of padding mean nothing.
        log_responsibilities: (B, n, K).
        means: (B, K, p1, ..., pM). An empty cluster has the mean of its problem.
        coef: (B, K, p1, ..., pM) the slopes of the logits, in the units of the data.

    Examples:
        >>> labels, log_responsibilities, means, coef = BatchedDEEM(2)(torch.randn(3, 40, 5))
        >>> means.shape
        torch.Size([3, 2, 5])
    """

    labels: Tensor
    log_responsibilities: Tensor
    means: Tensor
    coef: Tensor


class BatchedDEEM(nn.Module):
    """Cluster B separate problems at once, with no wait for the device.

    For each problem, the sparse EM of the default fit runs from several starts and competes by BIC
    with k-means on all entries. The winner's partition then gives the means and a linear rule, on
    the entries that it uses. Gradients flow through those, and the partition counts as constant.
    The layer has no state, and the number of its operations does not depend on B.

    Args:
        n_clusters: K, for every problem.
        n_iter: the iterations of the sparse EM.
        random_state: a seed, or a generator to draw one from. Every call and every problem uses
            the same random numbers.

    Shape:
        - X: (B, n, p1, ..., pM).
        - mask: (B, n), true for the rows that are not padding.
        - Output: a `Clustering`.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import BatchedDEEM
        >>> X = torch.randn(5, 60, 4, 3)
        >>> X[:, :20, 0] += 10
        >>> found = BatchedDEEM(2)(X)
        >>> (found.labels == found.labels[:, :1]).sum(1)
        tensor([20, 20, 20, 20, 20])
    """

    def __init__(self, n_clusters: int, *, n_iter: int = 12, random_state: Seed = 0) -> None:
        super().__init__()
        self.n_clusters, self.n_iter = count("n_clusters", n_clusters), count("n_iter", n_iter)
        self.seed = make_generator(random_state).initial_seed()

    def forward(self, X: Tensor, mask: Tensor | None = None) -> Clustering:
        """Cluster the rows of each problem in `X`."""
        _check_shapes(X, mask)
        k, dims = self.n_clusters, tuple(X.shape[2:])
        with full_precision(X.device):
            problems, center, unit = _standardised(X, mask)
            constant = replace(problems, x=problems.x.detach())
            labels, sparse, wins = search(constant, k, self.n_iter, self.seed)
            members = _in_order(problems.members(labels[:, None], k))
            found = problems.summarize(members)
            sizes, means = found.sizes[:, 0], found.means[:, 0]
            coef, intercept = _spherical_rule(problems, members[:, 0], means)
            if sparse is not None:
                own = _rule_on_support(problems, members[:, 0], means, sparse)
                coef = own[0].where(wins[:, None, None], coef)
                intercept = own[1].where(wins[:, None], intercept)
            logits = problems.logits(coef, intercept.where(sizes > 0, _IMPOSSIBLE))[:, 0]
            return Clustering(
                logits.max(1).indices,
                logits.log_softmax(1).mT,
                torch.addcmul(center, means, unit).unflatten(2, dims),
                (coef / unit).unflatten(2, dims),
            )

    def extra_repr(self) -> str:
        return f"{self.n_clusters}, n_iter={self.n_iter}"


def _check_shapes(X: Tensor, mask: Tensor | None) -> None:
    require_tensor("X", X)
    if X.ndim < 3 or not X.numel():
        raise ValueError(
            f"X has shape {tuple(X.shape)}. Pass (B, n, p1, ..., pM), with no size of 0: B "
            "problems of n rows. For a single problem, pass X[None]."
        )
    if mask is None:
        return
    require_tensor("mask", mask)
    if mask.shape != X.shape[:2]:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but X holds {X.shape[0]} problems of "
            f"{X.shape[1]} rows. Pass {tuple(X.shape[:2])}, true for the rows that are not padding."
        )


def _standardised(X: Tensor, mask: Tensor | None) -> tuple[Problems, Tensor, Tensor]:
    """Centre and scale each problem. Also return its (B, 1, p) centre and its (B, 1, 1) unit."""
    x = X.flatten(2).to(compute_dtype(X))
    if mask is None:
        weight = torch.ones_like(x[:, None, :, 0])
    else:
        x, weight = x.where(mask[..., None] != 0, 0), (mask[:, None] != 0).to(x.dtype)
    n = weight.sum(2, keepdim=True).clamp_min(1)
    # Measured from one of the rows, a constant entry becomes exactly zero.
    origin = x.detach().gather(1, weight.argmax(2, keepdim=True).expand(-1, -1, x.shape[2]))
    x = x - origin
    shift = weight / n @ x
    x = x.sub_(shift)
    reach = x.detach().amax(2).maximum(-x.detach().amin(2))
    unit = (reach[:, None] * weight).amax(2, keepdim=True)
    unit = unit.where(unit > 0, 1)
    dims = tuple(size for size in X.shape[2:] if size > 1) or (1,)
    return Problems(x.mul_(weight.mT / unit), weight, n, dims), origin + shift, unit


def _in_order(members: Tensor) -> Tensor:
    """Number the clusters of `members` (B, 1, K, n) by their first rows, and the empty ones last.

    Candidates that find one partition tie, so rounding would otherwise choose the numbers.
    """
    present, first = members.max(3, keepdim=True)
    order = first.where(present > 0, members.shape[3]).argsort(dim=2, stable=True)
    return members.take_along_dim(order, 2)


def _spherical_rule(problems: Problems, members: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients and the intercepts of the nearest mean."""
    x, lengths = problems.x, means.square().sum(2)
    total = torch.linalg.vector_norm(x, dim=(1, 2)).square()
    within = (total - (members.sum(2) * lengths).sum(1)).maximum(total * 1e-4)
    variance = (within / (problems.n[:, 0, 0] * x.shape[2])).clamp_min(1e-12)[:, None]
    return means / variance[..., None], lengths / variance / -2


def _rule_on_support(
    problems: Problems, members: Tensor, means: Tensor, sparse: Winner
) -> tuple[Tensor, Tensor]:
    """Return the coefficients and the intercepts of Fisher's discriminant of the used entries."""
    used = sparse.used[..., None]
    values = problems.columns(sparse.entries).mT * used
    # The discriminant divides the scatter by all rows, padding included. Stretching makes up.
    residuals = values - gather(means, sparse.entries[:, None]).mT @ members * used
    stretch = (members.shape[2] / problems.n).sqrt()
    coef = linear_discriminant(torch.addcmul(values, residuals, stretch - 1), members).coef
    coef = spread(coef, sparse.entries[:, None], means.shape[2])
    weights = (members.sum(2) / problems.n[:, 0]).clamp_min(math.exp(-20))
    return coef, weights.log() - torch.linalg.vecdot(coef, means) / 2
