"""The explicit M-step as a module."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._algebra import moments
from .._algebra.covariance import Kronecker
from .._algebra.linalg import diagonal
from .._algebra.modes import Factors, slice_means
from .._algebra.precision import full_precision
from .._algebra.tracing import can_read, is_traced
from ._arguments import share
from ._mixture import TensorNormalMixture
from ._statistics import Statistics
from ._tensors import compute_dtype, require_tensor

Whitening = Kronecker | TensorNormalMixture | Sequence[Tensor]


class MomentMStep(nn.Module):
    """The M-step of Mai, Zhang, Pan and Deng: weights, means and mode covariances in closed form.

    Args:
        shrinkage: how far, from 0 to 1, to pull each covariance toward a multiple of the identity.
        scale: what sets the scale of the Kronecker product: the variance of the `"first entry"`,
            as in the paper, or the `"trace"`, which is less noisy.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import MomentMStep
        >>> X, responsibilities = torch.randn(40, 5, 4), torch.rand(40, 3).softmax(1)
        >>> MomentMStep()(X, responsibilities)
        TensorNormalMixture(n_clusters=3, event_shape=(5, 4))
    """

    scale = "first entry"  # Older pickles have none of their own.

    def __init__(self, shrinkage: float = 0.0, *, scale: str = "first entry") -> None:
        super().__init__()
        if scale not in ("first entry", "trace"):
            raise ValueError(f'scale is {scale!r}; choose "first entry" or "trace".')
        self.shrinkage, self.scale = share("shrinkage", shrinkage), scale

    def forward(self, X: Tensor, responsibilities: Tensor) -> TensorNormalMixture:
        """Check the values, then `summarize` and `update`.

        Args:
            X: (n, p1, ..., pM) samples.
            responsibilities: (..., n, K). The sum of a sample's, usually 1, is its weight.

        Returns:
            The mixtures, with the batch shape `...`.
        """
        _check_shapes(X, responsibilities)
        if not is_traced():
            _check_values(X, responsibilities)
        return self.update(self.summarize(X, responsibilities))

    def summarize(self, X: Tensor, responsibilities: Tensor, *, scatter: bool = True) -> Statistics:
        """Take the sufficient statistics of some samples, without a wait for the device.

        Args:
            X: (n, p1, ..., pM) samples.
            responsibilities: (..., n, K). The sum of a sample's, usually 1, is its weight.
            scatter: whether to take the sums of squares, which are most of the work.

        Returns:
            Statistics that add to those of other samples.
        """
        return _summarized(X, responsibilities, None, scatter)

    def update(
        self, statistics: Statistics, covariances: Sequence[Tensor] | None = None
    ) -> TensorNormalMixture:
        """Estimate the mixtures.

        Args:
            statistics: from `summarize`, or a sum of several.
            covariances: matrices to keep, in place of new estimates.

        Returns:
            The mixtures. An empty cluster has a vanishing weight.
        """
        if covariances is None and not statistics.scatters:
            raise ValueError(
                "These statistics hold no scatter. Summarize with scatter=True, fill it in with "
                "statistics.within(total), or pass the covariances to keep."
            )
        sizes, limits = statistics.sizes, torch.finfo(statistics.sizes.dtype)
        total = sizes.sum(-1, keepdim=True).clamp_min(limits.tiny)
        weights = (sizes / total).clamp_min(limits.eps**2)
        if covariances is None:
            squares = tuple(scatter / total[..., None] for scatter in statistics.scatters)
            with full_precision(sizes.device):
                factors = self._factors(squares, weights, statistics)
            covariances = [moments.shrunk(factor, self.shrinkage) for factor in factors]
        means = statistics.means.unflatten(-1, statistics.event_shape)
        return TensorNormalMixture(weights, means, covariances)

    def extra_repr(self) -> str:
        return f"shrinkage={self.shrinkage:g}"

    def _factors(self, squares: Factors, weights: Tensor, statistics: Statistics) -> Factors:
        """Turn the mean `squares` within the clusters into the factors of a covariance."""
        *modes, first_entry = squares
        shares, means = weights[..., None, :].detach(), statistics.means.detach()
        between = (shares @ (means - shares @ means).square())[..., 0, :]
        pairs = zip(modes, slice_means(between, statistics.event_shape), strict=True)
        modes = [moments.stabilised(each, diagonal(each) + extra) for each, extra in pairs]
        if self.scale == "trace":
            return moments.scaled_by_trace(modes)
        return moments.scaled_by_first_entry(modes, first_entry)


class WhitenedMStep(MomentMStep):
    """The M-step of `method="auto"`: each mode's covariance with the other modes whitened.

    That is far less noisy where the modes are strongly correlated. No gradient flows through the
    whitening.

    Args:
        shrinkage: as for `MomentMStep`.
        fading: for each mode, how far (0 to 1) to pull its correlations toward zero.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import WhitenedMStep
        >>> X, shares = torch.randn(40, 5, 4), torch.rand(40, 2).softmax(1)
        >>> m_step = WhitenedMStep()
        >>> first = m_step.summarize(X[:20], shares[:20])
        >>> m_step.update(first + m_step.summarize(X[20:], shares[20:], first.whitening))
        TensorNormalMixture(n_clusters=2, event_shape=(5, 4))
    """

    fading: tuple[float, ...] = ()  # Older pickles have none of their own.

    def __init__(self, shrinkage: float = 0.0, *, fading: Sequence[float] = ()) -> None:
        super().__init__(shrinkage, scale="trace")
        self.fading = tuple(share("An element of fading", amount) for amount in fading)

    def summarize(
        self,
        X: Tensor,
        responsibilities: Tensor,
        whitening: Whitening | None = None,
        *,
        scatter: bool = True,
    ) -> Statistics:
        """Take the sufficient statistics of some samples, without a wait for the device.

        Args:
            X: (n, p1, ..., pM) samples.
            responsibilities: (..., n, K). The sum of a sample's, usually 1, is its weight.
            whitening: what to whiten by: a covariance for each mode, a mixture, or the `whitening`
                of earlier statistics. By default it is the covariance of `X` as one cluster.
            scatter: whether to take the sums of squares, which are most of the work.

        Returns:
            Statistics that add to others under the same whitening.
        """
        if not scatter:
            return _summarized(X, responsibilities, None, scatter)
        _check_shapes(X, responsibilities)
        dtype = compute_dtype(X, responsibilities)
        if whitening is None:
            plain, everyone = MomentMStep(scale="trace"), X.new_ones(len(X), 1, dtype=dtype)
            whitening = plain.update(plain.summarize(X.detach(), everyone))
        if isinstance(whitening, TensorNormalMixture):
            whitening = whitening.covariances
        if not isinstance(whitening, Kronecker):
            whitening = Kronecker([_constant(factor, dtype) for factor in whitening])
        sizes = tuple(factor.shape[-1] for factor in whitening.factors)
        if sizes != X.shape[1:]:
            raise ValueError(
                f"whitening is for samples of shape {sizes}, but X holds samples of shape "
                f"{tuple(X.shape[1:])}. Pass a (pm, pm) covariance for each mode."
            )
        return _summarized(X, responsibilities, whitening, scatter)

    def _factors(self, squares: Factors, weights: Tensor, statistics: Statistics) -> Factors:
        if statistics.whitening is None:
            return super()._factors(squares, weights, statistics)
        *modes, variance = squares
        pairs = zip(modes, statistics.whitening.factors, strict=True)
        modes = [moments.stabilised(each, diagonal(whole)) for each, whole in pairs]
        variance = moments.stabilised(variance, torch.ones_like(variance[..., 0]))
        factors = moments.scaled_by_trace(modes, variance)
        if not self.fading:
            return factors
        return tuple(moments.faded(*pair) for pair in zip(factors, self.fading, strict=True))


def _summarized(
    X: Tensor, responsibilities: Tensor, whitening: Kronecker | None, scatter: bool
) -> Statistics:
    _check_shapes(X, responsibilities)
    if can_read(responsibilities):
        _require_probabilities(bool(responsibilities.amin() < 0))
    dims, dtype = tuple(X.shape[1:]), compute_dtype(X, responsibilities)
    x, shares = X.flatten(1).to(dtype), responsibilities.to(dtype).mT
    sizes = shares.sum(-1)
    divisor = sizes.clamp_min(torch.finfo(dtype).tiny ** 0.5)[..., None]

    def squares(rows: Tensor) -> Factors:
        return moments.mode_scatters(rows, dims, whitening)

    with full_precision(x.device):
        if not scatter:
            return Statistics(sizes, shares @ x / divisor, (), dims)
        center = (x[0] + (x - x[0]).mean(0)).detach()  # A constant entry becomes exactly 0.
        x = x - center
        means = shares @ x / divisor
        scatters = moments.within_sums(x, shares, means, squares)
    return Statistics(sizes, means + center, scatters, dims, whitening)


def _constant(factor: Tensor, dtype: torch.dtype) -> Tensor:
    require_tensor("An element of whitening", factor)
    return (factor.detach() if factor.requires_grad else factor).to(dtype)


def _check_shapes(X: Tensor, responsibilities: Tensor) -> None:
    require_tensor("X", X)
    require_tensor("responsibilities", responsibilities)
    if X.ndim < 2 or not X.numel():
        raise ValueError(
            f"X has shape {tuple(X.shape)}. Pass at least one sample, as (n, p1, ..., pM)."
        )
    shape = tuple(responsibilities.shape)
    if shape[-2:-1] != X.shape[:1] or not responsibilities.numel():
        raise ValueError(
            f"responsibilities has shape {shape}, but X holds {len(X)} samples. Pass "
            f"(..., {len(X)}, K); for labels, use torch.nn.functional.one_hot."
        )


def _check_values(X: Tensor, responsibilities: Tensor) -> None:
    sums = responsibilities.sum((-2, -1))
    flags = X.isfinite().all(), (responsibilities < 0).any(), (sums.isfinite() & (sums > 0)).all()
    finite, negative, massive = torch.stack(flags).tolist()
    if not finite:
        raise ValueError("X holds NaN or inf. Remove or replace those values.")
    _require_probabilities(negative)
    if not massive:
        raise ValueError("responsibilities holds NaN or inf, or only zeros. Pass probabilities.")


def _require_probabilities(negative: bool) -> None:
    if negative:
        raise ValueError(
            "responsibilities holds negative values. If they are logarithms, as the E-step gives "
            "them, pass their .exp()."
        )
