"""Pooled random convolutions, after MiniRocket (Dempster, Schmidt and Webb, 2021).

How often a short filter's response passes a level tells how common a shape is in a series, wherever
it occurs. A few hundred random filters, spread over all time scales, need no training.
"""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.random import make_generator, normal_like, uniform_like
from ._base import OrderedMap, positive

_TAPS, _DILATIONS = 9, 6
_JOINED = 2  # channels that one kernel reads
_PLACES = 256  # at which a response is taken, at most
_SCALED_ROWS = 100  # from which the spread of each share is estimated
_BLOCK = 2**18  # responses held at once


class RandomKernels(OrderedMap):
    """Describe a series by the share of time in which random dilated kernels pass a level.

    A kernel has 9 normal weights that add up to 0, on each of two channels. The dilations run from
    1 to an eighth of the series, which is padded with its channel's mean. A kernel's level is its
    response at a random place of the data. Responses are taken at up to 256 evenly spaced places.
    The shares are scaled to about unit variance. They are counts, so their gradient is zero.

    Args:
        modes: The mode of time, as a sequence of one number, counted from 0 within a sample. By
            default it is the longest whose neighbouring slices are alike. The others are channels.
        n_kernels: The number of kernels for each of the 6 dilations.
        channels: The most channels. More are reduced to their principal components.
        random_state: The seed of the kernels and their levels.

    Shape:
        (n, p1, ..., pM) to (n, 6 * n_kernels).

    Examples:
        >>> series = torch.randn(20, 3, 100)
        >>> RandomKernels(n_kernels=10).fit(series)(series[:5]).shape
        torch.Size([5, 60])
    """

    most_modes = 1
    learned = ("weights", "levels", "scales")

    weights: Tensor  # (dilations, c * taps, kernels)
    levels: Tensor  # (dilations, kernels)
    scales: Tensor  # (dilations * kernels,)

    def __init__(
        self,
        modes: Sequence[int] | None = None,
        *,
        n_kernels: int = 84,
        channels: int = 8,
        random_state: int = 0,
    ) -> None:
        super().__init__(modes, channels)
        self.n_kernels = positive("n_kernels", n_kernels)
        if isinstance(random_state, bool) or not isinstance(random_state, Integral):
            raise TypeError(f"random_state is {random_state!r}; pass an int, which can be saved.")
        self.random_state: int = int(random_state)

    def _arguments(self) -> dict[str, Any]:
        """Return what makes an unfitted map like this one."""
        names = ("modes", "n_kernels", "channels", "random_state")
        return {name: getattr(self, name) for name in names}

    def _learn(self, signals: Tensor) -> dict[str, Tensor]:
        generator, (n, channels, length) = make_generator(self.random_state), signals.shape
        shape = (_DILATIONS, self.n_kernels, channels)
        weights = normal_like(signals, (*shape, _TAPS), generator)
        reads = uniform_like(signals, shape, generator).argsort(2) < _JOINED
        spreads = signals.std((0, 2), correction=0)
        gains = reads / (spreads + 1e-4 * spreads.amax() + 1e-20)
        weights = ((weights - weights.mean(3, keepdim=True)) * gains[..., None]).flatten(2)
        levels = []
        for kernels, dilation in zip(weights, _dilations(length), strict=True):
            taps = _taps(signals, dilation)
            rows, places = (
                torch.randint(size, (self.n_kernels,), generator=generator, device="cpu")
                for size in (n, taps.shape[1])
            )
            seen = taps[rows.to(taps.device), places.to(taps.device)].flatten(1)
            levels.append((seen * kernels).sum(1))
        # Flat stretches all give one response. Were a level equal to it, rounding would decide.
        learned = {"weights": weights.mT, "levels": torch.stack(levels) + 1e-3}
        # A rare shape moves its share but little, and should count as much as a common one.
        few = signals[:: math.ceil(n / _SCALED_ROWS)]
        variances = _shares(few, **learned).var(0, correction=0)
        return learned | {"scales": (variances + 0.01 * variances.mean() + 1e-8).rsqrt()}

    def _features(self, signals: Tensor) -> Tensor:
        shares = _shares(signals.detach(), self.weights.to(signals), self.levels.to(signals))
        # A comparison hides NaN, which must reach the features as it does in any other layer.
        return shares * self.scales.to(shares) + (signals * 0).sum((1, 2))[:, None]


def _shares(signals: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Return the (n, dilations * kernels) shares of the places at which each level is passed."""
    shares = []
    for index, dilation in enumerate(_dilations(signals.shape[2])):
        taps = _taps(signals, dilation)
        blocks = taps.split(max(1, _BLOCK // (taps.shape[1] * levels.shape[1])))
        passed = [_share_above(b.flatten(2) @ weights[index], levels[index]) for b in blocks]
        shares.append(torch.cat(passed))
    return torch.cat(shares, 1)


def _share_above(responses: Tensor, levels: Tensor) -> Tensor:
    """Overwrite `responses` (n, places, kernels), which is several times faster than a new mask."""
    return responses.sub_(levels).sign_().relu_().mean(1)


def _dilations(length: int) -> list[int]:
    widest = max(1, (length - 1) / (_TAPS - 1))
    return [int(widest ** (step / (_DILATIONS - 1))) for step in range(_DILATIONS)]


def _taps(signals: Tensor, dilation: int) -> Tensor:
    """Return an (n, places, c, taps) view of what a kernel meets in `signals` (n, c, length)."""
    reach, stride = _TAPS // 2 * dilation, math.ceil(signals.shape[2] / _PLACES)
    windows = pad(signals, (reach, reach)).unfold(2, 2 * reach + 1, stride)
    return windows[..., ::dilation].transpose(1, 2)
