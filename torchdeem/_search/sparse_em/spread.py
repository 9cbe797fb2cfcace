"""The evidence for a signal that is spread over more entries than the sparse search saw."""

import math

import torch

from ..prepare.prepared import Prepared


def spread_bic(prepared: Prepared, k: int) -> float:
    """The BIC of k-means' clusters against one, for uncorrelated entries with normal means."""
    sample, labels, variances = prepared.sample, prepared.kmeans(k)[0], prepared.variances
    weights, means, between = prepared.kmeans_clusters(k)
    shares = (between / variances).nan_to_num(0).clamp_max(1 - 1e-6)
    scale = (variances * (1 - shares)).rsqrt().nan_to_num(0, 0)
    norms = sample.map(lambda c: (c.x - means[labels[c.rows]]).mul_(scale).square_().sum(1))
    # Correlated entries count as fewer, and show in a wider spread of the squared norms.
    overlaps = (norms - norms.median()).abs().median().square() * (1.1 / sample.p)
    found = [-(1 - shares).log().sum(), torch.special.entr(weights).sum(), overlaps]
    energy, entropy, overlap = torch.stack(found).tolist()
    energy, free = energy * sample.total, sample.p * (k - 1)
    gain = energy - free - free * math.log(energy / free) if energy > free else 0.0
    return 2 * entropy * sample.total - gain / max(1, overlap) ** 2
