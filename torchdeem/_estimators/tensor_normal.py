"""The tensor normal distribution."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    MixtureSameFamily,
    constraints,
    register_kl,
)

from .._algebra.covariance import Kronecker, LowRank, covariance_of
from .._algebra.linalg import diagonal, invert_triangle
from .._algebra.modes import mode_products, outer
from .._algebra.precision import full_precision


class TensorNormal(Distribution):
    """A normal distribution of tensors whose covariance is a Kronecker product.

    It has `rsample`, `log_prob`, `entropy`, `expand` and a registered KL divergence.

    Args:
        loc: the mean, of shape (..., p1, ..., pM).
        covariances: M positive definite matrices, of shapes (..., pm, pm).
        validate_args: whether to check the arguments and the values, as in `torch.distributions`.

    Shape:
        - Batch: the leading dimensions `...`, broadcast with each other
        - Event: (p1, ..., pM)

    Examples:
        >>> normal = TensorNormal(torch.zeros(4, 5), [torch.eye(4), torch.eye(5)])
        >>> normal.log_prob(normal.rsample((7,))).shape
        torch.Size([7])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real}
    has_rsample = True

    def __init__(
        self, loc: Tensor, covariances: Sequence[Tensor], validate_args: bool | None = None
    ) -> None:
        order = len(covariances)
        event = loc.shape[loc.ndim - order :]
        shapes = [tuple(factor.shape[-2:]) for factor in covariances]
        if not 1 <= order <= loc.ndim or shapes != [(size, size) for size in event]:
            raise ValueError(
                f"loc has shape {tuple(loc.shape)} and the covariances end in {shapes}. Pass a "
                "sequence with one square matrix for each of the last dimensions of loc."
            )
        batches = [loc.shape[:-order], *(factor.shape[:-2] for factor in covariances)]
        batch = torch.broadcast_shapes(*batches)
        self.loc, self.covariances = loc.expand(*batch, *event), tuple(covariances)
        found = [torch.linalg.cholesky_ex(factor) for factor in covariances]
        self._roots = tuple(each.L for each in found)  # Not expanded: a shared factor stays one.
        super().__init__(batch, event, validate_args)
        for mode, (factor, each) in enumerate(zip(covariances, found, strict=True)):
            if self._validate_args and not _valid(factor, each.info):
                raise ValueError(f"covariances[{mode}] must be symmetric and positive definite.")

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        product = outer([diagonal(factor) for factor in self.covariances])
        return product.unflatten(-1, self.event_shape).expand_as(self.loc)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "TensorNormal":
        new = self._get_checked_instance(TensorNormal, _instance)
        new.loc = self.loc.expand(*batch_shape, *self.event_shape)
        new.covariances, new._roots = self.covariances, self._roots
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + _along_modes(noise, self._roots)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return -(self._distance(value) + self._volume()) / 2

    def entropy(self) -> Tensor:
        return ((self._volume() + self.event_shape.numel()) / 2).expand(self.batch_shape)

    def _distance(self, value: Tensor) -> Tensor:
        """The squared Mahalanobis distance from the mean."""
        white = _along_modes(value - self.loc, list(map(invert_triangle, self._roots)))
        return white.square().flatten(-len(self.event_shape)).sum(-1)

    def _volume(self) -> Tensor:
        logdet = Kronecker(self.covariances, self._roots).logdet()
        return logdet + self.event_shape.numel() * math.log(2 * math.pi)


@register_kl(TensorNormal, TensorNormal)
def _divergence(p: TensorNormal, q: TensorNormal) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(f"The event shapes {p.event_shape} and {q.event_shape} must be equal.")
    pairs = zip(p._roots, q._roots, strict=True)
    with full_precision(p.loc.device):
        trace = math.prod((invert_triangle(b) @ a).square().sum((-2, -1)) for a, b in pairs)
    return (q._volume() - p._volume() + trace + q._distance(p.loc) - p.event_shape.numel()) / 2


def mixture_distribution(
    weights: Tensor, means: Tensor, covariances: Sequence[Tensor]
) -> MixtureSameFamily:
    return MixtureSameFamily(Categorical(weights), TensorNormal(means, covariances))


def draw(
    weights: Tensor,
    means: Tensor,
    covariances: Sequence[Tensor],
    n: int,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """`n` samples of a mixture and their clusters. Unlike torch's mixture, it takes a generator."""
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 0:
        raise ValueError(f"n is {n!r}; pass a whole number of at least 0.")
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator is {generator!r}; pass a torch.Generator or None.")
    if not n:
        return means[:0].clone(), weights.new_zeros(0, dtype=torch.long)
    where = torch.device("cpu") if generator is None else generator.device
    labels = weights.to(where).multinomial(n, True, generator=generator).to(means.device)
    noise = torch.randn((n, *means.shape[1:]), generator=generator, dtype=means.dtype, device=where)
    with full_precision(means.device):
        noise = noise.to(means.device)
        covariance = covariance_of(covariances)
        if isinstance(covariance, LowRank):
            scale, patterns = covariance.scale, covariance.patterns
            shape = n, len(patterns)
            loads = torch.randn(shape, generator=generator, dtype=means.dtype, device=where)
            return means[labels] + noise * scale + loads.to(means.device) @ patterns, labels
        roots = covariance.roots
        if roots[0].ndim == 2:
            return means[labels] + mode_products(noise, roots), labels
        for k in labels.unique().tolist():
            noise[labels == k] = mode_products(noise[labels == k], [r[k] for r in roots])
    return means[labels] + noise, labels


def _valid(factor: Tensor, info: Tensor) -> bool:
    sd = diagonal(factor).sqrt()
    lopsided = (factor - factor.mT).abs() > 1e-3 * sd[..., None] * sd[..., None, :]
    return not bool(info.any() | lopsided.any() | ~factor.isfinite().all())


def _along_modes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply the trailing modes of `x` by matrices whose batch shapes broadcast with its own."""
    order = len(matrices)
    for matrix in matrices:  # Contract the first mode, which moves it to the end.
        rest = x.shape[x.ndim - order + 1 :]
        rows = x.reshape(*x.shape[: x.ndim - order + 1], math.prod(rest))
        with full_precision(x.device):
            product = torch.einsum("...ir,...ji->...rj", rows, matrix)
        x = product.reshape(*product.shape[:-2], *rest, matrix.shape[-1])
    return x
