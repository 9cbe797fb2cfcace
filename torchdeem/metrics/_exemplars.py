"""The most typical members of each cluster."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.random import make_generator, normal_like
from .._algebra.records import Model
from .._data.arrays import to_numpy
from .._estimators import outputs
from .._estimators.arguments import whole
from .._estimators.base import MixtureEstimator
from .._estimators.prediction import evaluate


def exemplars(model: MixtureEstimator, X: Any, n: int = 5, *, covariates: Any = None) -> Any:
    """Find the members of each cluster that lie nearest to its mean, as `outlier_scores` measures.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        X: The samples to choose from. Of several equal ones, only the first is chosen.
        n: How many to give for each cluster.
        covariates: Those of the samples, if the model was fitted with covariates.

    Returns:
        (K, n) row numbers, the nearest first. A cluster with fewer members is padded with -1.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> exemplars(DEEM(2).fit(X), X, n=3).shape
        torch.Size([2, 3])
    """
    n = whole("n", n)
    with torch.no_grad():
        found = evaluate(model, X, covariates, _with_fingerprints, outputs.unchanged)
    values = to_numpy(found).reshape(-1, 4)
    firsts = np.sort(np.unique(values[:, 2:], axis=0, return_index=True)[1])
    labels, distances = values[:, 0], values[:, 1]
    order = firsts[np.lexsort((distances[firsts], labels[firsts]))]
    clusters = labels[order].astype(np.int64)
    ranks = np.arange(len(order)) - np.searchsorted(clusters, clusters)
    rows = np.full((model.n_clusters_, n), -1, np.int64)
    rows[clusters[ranks < n], ranks[ranks < n]] = order[ranks < n]
    return torch.from_numpy(rows).to(found.device) if isinstance(found, torch.Tensor) else rows


def _with_fingerprints(model: Model) -> outputs.Prepared:
    """(b, 4): the cluster, the distance, and two random projections that only equal rows share."""
    measure, width = outputs.label_and_distance(model)
    directions = normal_like(model.center, (2, len(model.center)), make_generator(0))

    def described(x: Tensor) -> Tensor:
        # A matrix product could round two equal rows differently.
        return torch.column_stack([measure(x), *((x * each).sum(1) for each in directions)])

    return described, width
