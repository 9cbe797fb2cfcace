"""First-order wavelet scattering (Mallat, 2012; Bruna and Mallat, 2013).

The modulus of a band-pass filter's response tells how much of a scale and direction there is near
a place, and not its phase. Averaged over a few wide cells, it hardly changes with a small shift or
warp. Each band is cut out of the spectrum before it is transformed back, so coarse scales cost
next to nothing.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.modes import Dims, multiply
from ._base import OrderedMap, positive

_HIGHEST = 0.35  # cycles per slice, of the finest wavelet
_FEWEST_CYCLES = 1.5  # along the shortest mode, of the coarsest
_REACH = 3  # standard deviations of a wavelet's spectrum that are kept on each side
_BLUR = 0.35  # the standard deviation of a cell's window, in cells
_MEANS = 0.5  # how much the cells' plain means vary among samples, against the moduli
_BLOCK = 2**19  # responses held at once


class Scattering(OrderedMap):
    """Describe a series, picture or volume by wavelet moduli that are averaged over cells.

    The wavelets are Gabor's, on a periodic grid: two scales to the octave for a series, and one
    in each of 6 directions for a picture or 13 for a volume. The features are the square roots of
    their mean moduli in each cell, and the cell's plain mean. They are differentiable.

    Args:
        modes: One to three ordered modes, counted from 0 within a sample. By default they are
            those whose neighbouring slices are alike. All other modes are channels.
        cells: The number of cells along each ordered mode. Fewer forgive a larger shift, and 1
            forgives any.
        channels: The most channels. More are reduced to their principal components.

    Shape:
        (n, p1, ..., pM) to (n, d), which is (n, channels, 1 + wavelets, cells, ...) flattened.

    Examples:
        >>> wave = torch.sin(torch.arange(64.0) * torch.pi / 4)
        >>> features = Scattering(cells=1)(torch.stack([wave, wave.roll(3)]))
        >>> torch.allclose(features[0, 1:], features[1, 1:], atol=1e-3)
        True
    """

    most_modes = 3
    learned = ("balance",)

    balance: Tensor  # (): the factor on the plain means

    def __init__(
        self, modes: Sequence[int] | None = None, *, cells: int = 4, channels: int = 8
    ) -> None:
        super().__init__(modes, channels)
        self.cells = positive("cells", cells)

    def _arguments(self) -> dict[str, Any]:
        """Return what makes an unfitted map like this one."""
        return {"modes": self.modes, "cells": self.cells, "channels": self.channels}

    def _learn(self, signals: Tensor) -> dict[str, Tensor]:
        few = signals[:: max(1, len(signals) // 32)]
        means, moduli = (part.var(0, correction=0).mean() for part in self._orders(few))
        # Means that differ by rounding alone, as those of centred series do, must not be blown up.
        return {"balance": _MEANS * ((moduli + 1e-4) / (means + 1e-4)).sqrt()}

    def _features(self, signals: Tensor) -> Tensor:
        means, moduli = self._orders(signals)
        return torch.cat([means * self.balance.to(means), moduli], 2).flatten(1)

    def _orders(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (n, c, 1, cells) plain means and the (n, c, wavelets, cells) moduli."""
        sizes, axes = tuple(signals.shape[2:]), tuple(range(2 - signals.ndim, 0))
        directions = _directions(len(sizes), signals)
        bands = [_band(pitch, directions, sizes, self.cells) for pitch in _pitches(sizes)]
        moduli = []
        for part in signals.split(max(1, _BLOCK // (signals[0].numel() * len(directions)))):
            part = part - part.mean(axes, keepdim=True)
            spectrum = torch.fft.fftn(part, dim=axes, norm="forward").flatten(2)
            scales = []
            for places, gains, windows in bands:
                response = torch.fft.ifftn(spectrum[:, :, places] * gains, dim=axes, norm="forward")
                power = response.real.square() + response.imag.square()
                scales.append(multiply(_root(power).flatten(3), windows))
            moduli.append(_root(torch.cat(scales, 2)))
        windows = [_windows(size, self.cells, signals) for size in sizes]
        return multiply(signals.flatten(2), windows)[:, :, None], torch.cat(moduli)


def _root(x: Tensor) -> Tensor:
    """Take a square root whose gradient at zero is finite."""
    return x.clamp_min(1e-20).sqrt()


def _pitches(sizes: Dims) -> list[float]:
    """List the central frequencies of the scales, in cycles per slice."""
    per_octave = 2 if len(sizes) == 1 else 1
    octaves = math.log2(_HIGHEST * min(sizes) / _FEWEST_CYCLES)
    return [_HIGHEST / 2 ** (step / per_octave) for step in range(math.ceil(octaves * per_octave))]


def _directions(modes: int, like: Tensor) -> Tensor:
    """Return (directions, modes) unit vectors, of which no two are opposite."""
    if modes == 2:
        vectors = [[math.cos(i * math.pi / 6), math.sin(i * math.pi / 6)] for i in range(6)]
    else:  # Towards the faces, edges and corners of a cube.
        steps = [
            step for step in itertools.product((-1, 0, 1), repeat=modes) if step > (0,) * modes
        ]
        vectors = [[each / math.hypot(*step) for each in step] for step in steps]
    return torch.tensor(vectors, dtype=like.dtype, device="cpu").to(like.device)


def _band(
    pitch: float, directions: Tensor, sizes: Dims, cells: int
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Describe the wavelets of one scale on a box of frequencies around the centre of each.

    Returns their (directions, m1, ...) places in the flat spectrum, their gains there, and for
    each mode the (cells, m) windows over a response that has been sampled at m points.
    """
    width = pitch * (0.3 if len(sizes) == 1 else 0.4)
    places: Any = 0
    distances: Any = 0
    windows = []
    for mode, size in enumerate(sizes):
        count = min(size, 2 * max(cells, math.ceil(_REACH * width * size)))
        shape = [-1, *[count if other == mode else 1 for other in range(len(sizes))]]
        centres = directions[:, mode, None] * (pitch * size)
        # The small offset settles a tie in the same way in every dtype.
        bins = (centres + 0.501).floor() + torch.arange(count, device=centres.device) - count // 2
        places = places * size + (bins.long() % size).view(shape)
        distances = distances + ((bins - centres) / (size * width)).square().view(shape)
        windows.append(_windows(count, cells, directions))
    return places, (-distances / 2).exp(), windows


def _windows(size: int, cells: int, like: Tensor) -> Tensor:
    """Return (cells, size) Gaussian weights that add up to 1 in each cell."""
    if cells == 1:
        return like.new_full((1, size), 1 / size)
    slices = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) * (cells / size)
    centres = torch.arange(cells, dtype=like.dtype, device=like.device)[:, None] + 0.5
    return (-((slices - centres) / _BLUR).square() / 2).softmax(1)
