"""The most typical members of each cluster."""

from typing import Any

import numpy as np
import torch

from .._data.arrays import to_numpy
from .._estimators import outputs
from .._estimators.arguments import whole
from .._estimators.base import MixtureEstimator
from .._estimators.prediction import evaluate


def exemplars(model: MixtureEstimator, X: Any, n: int = 5, *, covariates: Any = None) -> Any:
    """(K, n) row numbers of the members nearest to each cluster's mean, the nearest first.

    Nearness is that of `outlier_scores`. A cluster with fewer members in `X` is padded with -1.
    """
    n = whole("n", n)
    with torch.no_grad():
        found = evaluate(model, X, covariates, outputs.label_and_distance, outputs.unchanged)
    labels, distances = to_numpy(found).reshape(-1, 2).T
    order = np.lexsort((distances, labels))
    clusters = labels[order].astype(np.int64)
    ranks = np.arange(len(order)) - np.searchsorted(clusters, clusters)
    rows = np.full((model.n_clusters_, n), -1, np.int64)
    rows[clusters[ranks < n], ranks[ranks < n]] = order[ranks < n]
    return torch.from_numpy(rows).to(found.device) if isinstance(found, torch.Tensor) else rows
