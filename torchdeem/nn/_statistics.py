"""The sufficient statistics of the M-step."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._algebra.covariance import Kronecker
from .._algebra.linalg import add_diagonal
from .._algebra.modes import Dims, Factors
from .._algebra.moments import mode_scatters, rounding_ridge
from .._algebra.tracing import is_traced


@dataclass(frozen=True, eq=False)
class Statistics:
    """What an M-step needs to know of some rows. `m_step.summarize` makes it.

    The statistics of chunks, ranks and batches add with `+`, by the pairwise update of Chan, Golub
    and LeVeque, in which a large offset does not cancel. `*` scales them, to forget old rows.

    Attributes:
        sizes: (..., K) sums of the responsibilities.
        means: (..., K, p) means of the flattened samples.
        scatters: the sums of squares within the clusters: (..., pm, pm) for each mode, then
            (..., 1, 1) for the scale. It is empty if they were left out.
        event_shape: (p1, ..., pM), the shape of a sample.
        whitening: what the other modes were whitened by, to pass to a later `summarize`.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import MomentMStep
        >>> X, shares = torch.randn(40, 5, 4), torch.rand(40, 2).softmax(1)
        >>> m_step = MomentMStep()
        >>> both = m_step.summarize(X[:25], shares[:25]) + m_step.summarize(X[25:], shares[25:])
        >>> torch.allclose(m_step.update(both).means, m_step(X, shares).means, atol=1e-5)
        True
    """

    sizes: Tensor
    means: Tensor
    scatters: Factors
    event_shape: Dims
    whitening: Kronecker | None = None

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        self._require_like(other)
        tiny = torch.finfo(self.sizes.dtype).tiny
        sizes = self.sizes + other.sizes
        rate, step = other.sizes / sizes.clamp_min(tiny), other.means - self.means
        pooled = replace(self, sizes=sizes, means=self.means + step * rate[..., None])
        if not self.scatters:
            return pooled
        between = self._squares(step * (self.sizes * rate).clamp_min(tiny).sqrt()[..., None])
        parts = zip(self.scatters, other.scatters, between, strict=True)
        return replace(pooled, scatters=tuple(a + b + c for a, b, c in parts))

    def __radd__(self, other: int) -> "Statistics":
        return self if other == 0 else NotImplemented  # So that `sum` works.

    def __mul__(self, factor: float | Tensor) -> "Statistics":
        scatters = tuple(scatter * factor for scatter in self.scatters)
        return replace(self, sizes=self.sizes * factor, scatters=scatters)

    __rmul__ = __mul__

    def within(self, total: "Statistics") -> "Statistics":
        """Fill in the scatters, as those of all rows less those between the clusters.

        That needs no pass over the rows. It loses digits where clusters lie far apart, so
        compare the result with `total` before you rely on it in float32.

        Args:
            total: the statistics of the same rows as one cluster.

        Returns:
            These sizes and means, with scatters.
        """
        between = total._squares((self.means - total.means) * self.sizes.sqrt()[..., None])
        pairs = zip(total.scatters, between, strict=True)
        scatters = tuple(add_diagonal(whole, rounding_ridge(whole)) - part for whole, part in pairs)
        return replace(self, scatters=scatters, whitening=total.whitening)

    def _squares(self, rows: Tensor) -> Factors:
        return mode_scatters(rows, self.event_shape, self.whitening)

    def _require_like(self, other: "Statistics") -> None:
        ours, theirs = ((*each.sizes.shape, *each.event_shape) for each in (self, other))
        if ours != theirs or len(self.scatters) != len(other.scatters):
            raise ValueError(
                f"Statistics for means of shapes {ours} and {theirs} do not add. Summarize "
                "samples of one shape into the same clusters, all with or all without scatters."
            )
        if self.scatters and not _same(self.whitening, other.whitening):
            raise ValueError(
                "These statistics were taken under different whitenings, so they do not add. Pass "
                "the first one's on: m_step.summarize(X, responsibilities, first.whitening)."
            )


def _same(first: Kronecker | None, second: Kronecker | None) -> bool:
    if first is None or second is None:
        return first is second
    if len(first.factors) == 1 or is_traced():  # A vector has no other mode to whiten.
        return True
    pairs = zip(first.factors, second.factors, strict=True)
    return all(a is b or torch.equal(a, b.to(a.device)) for a, b in pairs)
