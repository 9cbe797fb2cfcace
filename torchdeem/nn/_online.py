"""A clustering head that learns from the batches that pass through it."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._algebra.precision import full_precision
from .._data.ranks import Ranks
from ._arguments import count, positive, share
from ._running import Expectation, Running, advanced
from ._tensors import compute_dtype, never_half, require_tensor, require_unrounded

_SINKHORN_STEPS = 3  # at each of its temperatures
_COOLINGS = (1.0, 0.3, 0.1, 0.03, 0.01)  # those, over the spread of the logits


class OnlineDEEM(nn.Module):
    """A clustering head with running statistics, which behaves as `BatchNorm` does.

    Its output is the linear discriminant of the batches so far, with equal priors. In training
    mode each call then updates the statistics, revives clusters that win no rows, and may merge two
    clusters to split a third. Other clusters keep their numbers. It never waits for the device.

    Args:
        n_clusters: K. A batch may have fewer rows.
        shape: (p1, ..., pM), the shape of a sample, or the length of a vector.
        decay: the share of the old statistics that each batch keeps.
        balanced: whether training mode evens out a batch's clusters, by Sinkhorn's iteration.
        temperature: what the logits are divided by.
        group: a `torch.distributed` process group over which the statistics are summed. Copies
            share it, and pickles leave it out.

    Shape:
        - Input: (..., p1, ..., pM). A sample with NaN or inf has no say in the statistics.
        - Output: (..., K) log responsibilities, with gradients for the input.

    Examples:
        >>> import torch
        >>> from torchdeem.nn import OnlineDEEM
        >>> head = OnlineDEEM(2, 4)
        >>> X = torch.randn(200, 4) + 10 * (torch.arange(200) % 2)[:, None]
        >>> for _ in range(10):
        ...     log_responsibilities = head(X)
        >>> head.eval()(X).argmax(-1).bincount()
        tensor([100, 100])
    """

    sizes: Tensor
    running_means: Tensor

    def __init__(
        self,
        n_clusters: int,
        shape: int | Sequence[int],
        *,
        decay: float = 0.97,
        balanced: bool = False,
        temperature: float = 1.0,
        group: Any = None,
    ) -> None:
        super().__init__()
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not sizes or not all(isinstance(size, Integral) and size > 0 for size in sizes):
            raise ValueError(
                f"shape is {shape!r}; pass that of one sample, such as 384 or (8, 8), without the "
                "batch dimension."
            )
        self.n_clusters, self.shape = count("n_clusters", n_clusters), tuple(map(int, sizes))
        self.decay, self.balanced = share("decay", decay), bool(balanced)
        self.temperature, self._shared = positive("temperature", temperature), _Shared(Ranks(group))
        empty = Running.empty(self.n_clusters, self.shape, torch.empty(0, dtype=torch.float32))
        for name, tensor in zip(self._names(), empty.tensors(), strict=True):
            self.register_buffer(name, tensor)

    @property
    def group(self) -> Any:
        """The process group, or None."""
        return self._shared.ranks.group

    @group.setter
    def group(self, group: Any) -> None:
        self._shared = _Shared(Ranks(group))

    @property
    def weights(self) -> Tensor:
        """The (K,) share of the recent rows that each cluster has won."""
        return self.sizes / self.sizes.sum().clamp_min(torch.finfo(self.sizes.dtype).tiny)

    @property
    def means(self) -> Tensor:
        """The (K, p1, ..., pM) means of the clusters."""
        return self.running_means.unflatten(1, self.shape)

    def forward(self, X: Tensor) -> Tensor:
        """Return the log responsibilities of `X`, and in training mode learn from it."""
        require_tensor("X", X)
        order = len(self.shape)
        if tuple(X.shape[-order:]) != self.shape:
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but its last dimensions must be {self.shape}. Put "
                "the dimensions that count samples first, for example with movedim."
            )
        require_unrounded(self.running_means, type(self).__name__)
        dtype = compute_dtype(X, self.running_means)
        x = X.reshape(-1, math.prod(self.shape)).to(dtype)
        with full_precision(x.device):
            state = self._state(dtype)
            seen = Expectation.of(state)
            x = x - seen.center
            logits = seen.logits(x) / self.temperature
            if self.training and (x.shape[0] or self.group is not None):
                logits = self._learn(state, seen, x.detach(), logits)
            return logits.log_softmax(1).view(*X.shape[:-order], self.n_clusters)

    def reset_running_stats(self) -> None:
        """Forget all batches."""
        self._store(Running.empty(self.n_clusters, self.shape, self.sizes))

    def reset_parameters(self) -> None:
        """Do as `reset_running_stats` does, under the name that FSDP calls after `to_empty`."""
        self.reset_running_stats()

    def extra_repr(self) -> str:
        options = f"decay={self.decay:g}, balanced={self.balanced}"
        return f"{self.n_clusters}, {self.shape}, {options}, temperature={self.temperature:g}"

    def _learn(self, state: Running, seen: Expectation, x: Tensor, logits: Tensor) -> Tensor:
        """Update the buffers, and return the logits by which the rows were assigned."""
        scores = logits.detach()
        weight = (scores[:, 0] * 0 == 0).to(x.dtype)  # NaN and inf in a row reach its logits.
        if self.balanced:
            logits = logits + _balancing(scores.nan_to_num(0, 0, 0), weight, self._total)
        labels, x = logits.detach().max(1).indices, x.nan_to_num(0, 0, 0)
        self._store(advanced(state, seen, x, labels, weight, self.decay, self._total))
        return logits

    def _names(self) -> list[str]:
        """Name the buffers, in the order of the tensors of `Running`."""
        factors = [f"covariance_{mode}" for mode in range(len(self.shape))]
        rest = "freedom", "cuts", "reach", "drift", "idle", "turn"
        return ["sizes", "running_means", *factors, *rest]

    def _state(self, dtype: torch.dtype) -> Running:
        sizes, means, *rest = (getattr(self, name).to(dtype) for name in self._names())
        return Running(sizes, means, tuple(rest[: len(self.shape)]), *rest[len(self.shape) :])

    def _store(self, state: Running) -> None:
        for name, new in zip(self._names(), state.tensors(), strict=True):
            getattr(self, name).copy_(new)

    def _total(self, parts: Sequence[Tensor]) -> Sequence[Tensor]:
        """Add up `parts` over the group, in one `all_reduce`."""
        if self.group is None:
            return parts
        flat = torch.cat([part.flatten() for part in parts])
        dist.all_reduce(flat, group=self.group)
        pieces = flat.split([part.numel() for part in parts])
        return [piece.view_as(part) for piece, part in zip(pieces, parts, strict=True)]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(never_half(fn), recurse)


class _Shared:
    """Holds a process group, which can be neither copied nor pickled."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (Ranks(),)


def _balancing(
    logits: Tensor, weight: Tensor, total: Callable[[Sequence[Tensor]], Sequence[Tensor]]
) -> Tensor:
    """Return (K,) offsets under which the clusters of `logits` (n, K) are about equally large.

    This is Sinkhorn's iteration. It crawls where rows are sure of their clusters, so it starts as
    hot as the logits are spread out, and cools (Schmitzer, 2019).
    """
    spread = (logits.amax(1) - logits.mean(1)) @ weight
    spread, rows = total([spread, weight.sum()])
    even, offsets = rows.clamp_min(1) / logits.shape[1], logits.new_zeros(logits.shape[1])
    for cooling in _COOLINGS:
        heat = (spread / rows.clamp_min(1) * cooling).clamp_min(1)
        for _ in range(_SINKHORN_STEPS):
            sizes = total([weight @ ((logits + offsets) / heat).softmax(1)])[0]
            offsets = offsets - heat * (sizes / even).clamp_min(1e-6).log()
    return offsets
