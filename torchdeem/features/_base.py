"""What the maps of signals and pictures share: a layout of channels and ordered modes."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._algebra.modes import Dims
from .._algebra.pca import principal_components
from .._algebra.precision import full_precision
from .._data.arrays import as_array, to_tensor, working_dtype
from ._order import SHORTEST, ordered_modes

Self = TypeVar("Self", bound="OrderedMap")

_NUMBERS, _FEWEST_ROWS = 2**20, 32  # from which a map learns
_WILD = 100  # times the size of a usual sample


def floating(X: Any, owner: nn.Module) -> Tensor:
    """Return a batch of samples in float32 or float64, in its graph."""
    if not isinstance(X, Tensor):
        array = as_array(X)
        X = to_tensor(array, working_dtype(array))
    if X.ndim < 2:
        raise ValueError(
            f"{type(owner).__name__} got shape {tuple(X.shape)}, but needs a batch of samples: "
            "(n, p1, ...). To pass a single one, use X[None]."
        )
    return X.to(torch.promote_types(X.dtype, torch.float32))


def positive(name: str, value: Any) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} is {value!r}; pass a whole number of at least 1.")
    return int(value)


class OrderedMap(nn.Module):
    """A map along some modes of a sample, whose other modes are its channels.

    It learns from `fit`, or else from the first batch that it sees, as torch's lazy modules do.
    """

    most_modes: int
    learned: tuple[str, ...]  # the buffers of a subclass

    layout: Tensor  # (2, M): the size of each mode, and 1 where it is ordered
    centre: Tensor  # (channels, 1)
    mixing: Tensor  # (c, channels), or (channels, 1) for a gain on each channel alone

    def __init__(self, modes: Sequence[int] | None, channels: int) -> None:
        super().__init__()
        self.modes = None if modes is None else tuple(map(int, modes))
        self.channels = positive("channels", channels)
        self.shape_: Dims = ()
        self.modes_: Dims = ()

    def fit(self: Self, X: Any) -> Self:
        """Learn the ordered modes and the units from some samples.

        Args:
            X: (n, p1, ..., pM) samples.

        Returns:
            The map itself.
        """
        x = floating(X, self).detach()
        if not x.numel():
            raise ValueError(
                f"{type(self).__name__} cannot learn from X of shape {tuple(x.shape)}."
            )
        x = x[:: max(1, len(x) // max(_FEWEST_ROWS, _NUMBERS // x[0].numel()))]
        if not x.isfinite().all():
            raise ValueError(
                f"X holds NaN or inf, which {type(self).__name__} would spread over all features. "
                "Fill those entries in first, for example by interpolation."
            )
        shape, x = tuple(x.shape[1:]), _without_wild_samples(x)
        with torch.no_grad(), full_precision(x.device):
            modes = self._checked_modes(shape) if self.modes is not None else self._found_modes(x)
            layout = torch.tensor([shape, [m in modes for m in range(len(shape))]], device="cpu")
            signals = _channels_first(x, modes)
            centre, mixing = self._units(signals.flatten(2))
            learned = self._learn(_mixed(signals, centre, mixing))
        self._adopt({"layout": layout.to(x.device), "centre": centre, "mixing": mixing} | learned)
        return self

    def forward(self, X: Tensor) -> Tensor:
        """Return the (n, d) features of the samples `X` (n, p1, ..., pM)."""
        x = floating(X, self)
        if not self.shape_:
            self.fit(x)
        if x.shape[1:] != self.shape_:
            raise ValueError(
                f"X holds samples of shape {tuple(x.shape[1:])}, but {type(self).__name__} was "
                f"fitted to shape {self.shape_}. Resize them, or call fit again."
            )
        if not len(x):  # The Fourier transform takes no empty batch.
            return self.forward(x.new_zeros(1, *self.shape_))[:0]
        with full_precision(x.device):
            signals = _channels_first(x, self.modes_)
            return self._features(_mixed(signals, self.centre.to(x), self.mixing.to(x)))

    def forget(self) -> None:
        """Have the map learn anew from the next batch that it sees."""
        self.shape_, self.modes_ = (), ()

    def _arguments(self) -> dict[str, Any]:
        """Return what makes an unfitted map like this one."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments().items())

    def _learn(self, signals: Tensor) -> dict[str, Tensor]:
        """Return the subclass's buffers, given centred `signals` (n, c, ...) of unit scale."""
        raise NotImplementedError

    def _features(self, signals: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked_modes(self, shape: Dims) -> Dims:
        given = self.modes or ()
        modes = sorted({mode % len(shape) for mode in given if -len(shape) <= mode < len(shape)})
        fits = len(given) == len(modes) and 0 < len(modes) <= self.most_modes
        if not fits or any(shape[mode] < SHORTEST for mode in modes):
            raise ValueError(
                f"{type(self).__name__} cannot run along the modes {given} of samples of shape "
                f"{shape}. Name at most {self.most_modes}, counted from 0 within a sample, each "
                f"with at least {SHORTEST} slices."
            )
        return tuple(modes)

    def _found_modes(self, x: Tensor) -> Dims:
        """Take the longest of the ordered modes or, if none shows an order, of all."""
        shape = tuple(x.shape[1:])
        modes = [mode for mode, size in enumerate(shape) if size >= SHORTEST]
        if not modes:
            raise ValueError(
                f"{type(self).__name__} needs a mode of time or space with at least {SHORTEST} "
                f"slices, but the samples have shape {shape}. Use features=None for such data."
            )
        modes = list(ordered_modes(x) or modes) if len(modes) > 1 else modes
        return tuple(sorted(sorted(modes, key=shape.__getitem__)[-self.most_modes :]))

    def _units(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Centre and scale `signals` (n, channels, m), and keep few principal channels of many."""
        values = signals.transpose(0, 1).flatten(1)
        centre = values.mean(1, keepdim=True)
        size = (values - centre).abs().mean()
        gain = torch.where(size > 0, 1 / size, 1)
        if len(values) <= self.channels:
            return centre, gain.expand_as(centre)
        rows = (values - centre).T * gain
        axes = principal_components(rows, self.channels).axes(rows)
        largest = axes.gather(1, axes.abs().argmax(1, keepdim=True))  # Signs differ by device.
        return centre, axes * largest.sign() * gain

    def _adopt(self, buffers: dict[str, Tensor]) -> None:
        sizes, ordered = buffers["layout"].tolist()
        self.shape_ = tuple(sizes)
        self.modes_ = tuple(mode for mode, is_ordered in enumerate(ordered) if is_ordered)
        with torch.inference_mode(False):  # Gradients may have to pass these later.
            for name, tensor in buffers.items():
                self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Take the buffers in whatever shape they come, since that depends on the data."""
        names = ("layout", "centre", "mixing", *self.learned)
        if all(prefix + name in state_dict for name in names):
            device = (self.layout if self.shape_ else state_dict[prefix + "layout"]).device
            self._adopt({name: state_dict[prefix + name].to(device) for name in names})
        super()._load_from_state_dict(state_dict, prefix, *others)


def _without_wild_samples(x: Tensor) -> Tensor:
    """Drop the samples, such as those in a wrong unit, that would set the scale all alone."""
    sizes = x.flatten(1).abs().mean(1)
    usual = sizes.sort().values[len(x) * 3 // 4]
    return x[(sizes <= _WILD * usual) | (usual == 0)]


def _channels_first(x: Tensor, modes: Dims) -> Tensor:
    """Lay samples out as (n, channels, ...), with the ordered `modes` last."""
    ordered = [mode + 1 for mode in modes]
    others = [axis for axis in range(1, x.ndim) if axis not in ordered]
    channels = math.prod([x.shape[axis] for axis in others])
    return x.permute(0, *others, *ordered).reshape(len(x), channels, *[x.shape[a] for a in ordered])


def _mixed(signals: Tensor, centre: Tensor, mixing: Tensor) -> Tensor:
    flat = signals.flatten(2) - centre
    flat = flat * mixing if mixing.shape[1] == 1 else mixing @ flat
    return flat.unflatten(2, signals.shape[2:])
