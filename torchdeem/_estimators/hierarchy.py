"""The clusters merged two by two, by Ward's method on their means."""

import numpy as np
import torch

from .._algebra.precision import full_precision
from .._algebra.records import Mixture


def linkage_of(mixture: Mixture) -> np.ndarray:
    """SciPy's (K - 1, 4) matrix. Each cluster counts once, so a small one is not merged first."""
    from scipy.cluster.hierarchy import linkage

    if mixture.weights.shape[1] == 1:
        return np.empty((0, 4))
    with torch.no_grad(), full_precision(mixture.means.device):
        if not mixture.shared:
            shares = mixture.weights[..., None, None]
            pooled = tuple((factor * shares).sum(1) for factor in mixture.factors)
            mixture = Mixture(mixture.weights, mixture.means, pooled)
        means = mixture.covariance.whiten(mixture.means)[0]
        distances = torch.pdist(means.cpu().double())
    return linkage(distances.numpy(), "ward")
