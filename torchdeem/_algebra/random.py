"""Randomness that leaves the global generators alone."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

_PRIME = 2**31 - 1
GENERATORS = (np.random.RandomState, np.random.Generator, torch.Generator)
Seed = int | np.random.RandomState | np.random.Generator | torch.Generator | None


def make_generator(random_state: Seed) -> torch.Generator:
    """A CPU generator, so that one seed gives the same draws for every device.

    `None` takes its seed from torch's global generator, and so follows `torch.manual_seed`. As in
    scikit-learn, a generator of the user's gives a new seed each time.
    """
    if random_state is None:
        random_state = int(torch.randint(2**62, (), device="cpu"))
    elif isinstance(random_state, torch.Generator):
        device = random_state.device
        random_state = int(torch.randint(2**62, (), generator=random_state, device=device))
    elif isinstance(random_state, np.random.RandomState | np.random.Generator):
        random_state = int.from_bytes(random_state.bytes(8), "little")
    elif isinstance(random_state, bool) or not isinstance(random_state, Integral):
        raise TypeError(f"random_state is {random_state!r}; pass an int, a generator or None.")
    elif not 0 <= random_state < 2**64:
        raise ValueError(f"random_state is {random_state}; pass an int from 0 to 2**64 - 1.")
    return torch.Generator(device="cpu").manual_seed(int(random_state))


def normal_like(like: Tensor, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Draw standard normal values on the CPU, and give them the device and the dtype of `like`."""
    draws = torch.randn(tuple(shape), generator=generator, dtype=torch.float32, device="cpu")
    return draws.to(like.device, like.dtype)


def uniform_like(like: Tensor, shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Do as `normal_like` does, with values from 0 to 1."""
    draws = torch.rand(tuple(shape), generator=generator, dtype=torch.float32, device="cpu")
    return draws.to(like.device, like.dtype)


def hashed_uniform(shape: Sequence[int], seed: int, device: torch.device) -> Tensor:
    """Make float32 values from 0 to 1 on `device`, the same on every call, with no generator.

    Each is a hash of its position, so nothing is uploaded, and a compiler or a CUDA graph sees
    only arithmetic.
    """
    values = torch.arange(math.prod(shape), device=device) + seed % _PRIME * 48271 % _PRIME
    for _ in range(3):
        values = ((values >> 16) ^ values) * 0x45D9F3B & 0xFFFFFFFF
    return ((values >> 8) / 2**24).to(torch.float32).view(*shape)
