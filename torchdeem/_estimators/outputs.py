"""The functions of centred rows that predictions are made of."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.density import Density
from .._algebra.records import Model

Prepared = tuple[Callable[[Tensor], Tensor], int]


def logits(model: Model) -> Prepared:
    """(b, K)"""
    rule = model.rule
    if rule is None:
        density = Density(model.mixture)
        return lambda x: density.logits(x)[0].T, density.width
    return lambda x: rule.intercept[0].addmm(x, rule.coef[0].T), rule.intercept.shape[1]


def log_density(model: Model) -> Prepared:
    """(b,)"""
    density = Density(model.mixture)
    return lambda x: density.log_joint(x)[0].logsumexp(0), density.width


def label_and_distance(model: Model) -> Prepared:
    """(b, 2): the predicted cluster, and the squared Mahalanobis distance from its mean."""
    density = Density(model.mixture)

    def measure(x: Tensor) -> Tensor:
        clusters = (model.rule or density).logits(x).argmax(1)
        distances = density.distances(x, clusters)[0].clamp_max(torch.finfo(x.dtype).max)
        return torch.stack([clusters[0].to(x.dtype), distances + x.sum(1) * 0], 1)

    return measure, density.width


def coordinates(model: Model, axes: Tensor) -> Prepared:
    """(b, K - 1)"""
    assert model.rule is not None
    directions = axes.to(model.center.dtype) @ model.rule.coef[0]
    return lambda x: x @ directions.T, axes.shape[1]


def severity(model: Model, origin: Tensor) -> Prepared:
    """(b,) the score of the likeliest cluster, from 0 at `origin` to 1 at that cluster's mean."""
    assert model.rule is not None
    rule, origin = model.rule, origin.to(model.center.dtype) - model.center
    units = (rule.coef * (model.mixture.means - origin)).sum(2)[0]
    slopes = rule.coef[0] * torch.where(units > 0, 1 / units, 0)[:, None]

    def measure(x: Tensor) -> Tensor:
        nearest = rule.logits(x)[0].argmax(0)
        return ((x - origin) @ slopes.T).gather(1, nearest[:, None])[:, 0]

    return measure, 2 * len(units)


def labels(values: Tensor) -> Tensor:
    return values.max(1).indices


def unchanged(values: Tensor) -> Tensor:
    return values
