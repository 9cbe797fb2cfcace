"""Randomness that leaves the global generators alone."""

from numbers import Integral

import torch


def make_generator(random_state: int | None) -> torch.Generator:
    """A CPU generator, so that one seed gives the same draws for every device.

    `None` takes its seed from torch's global generator, and so follows `torch.manual_seed`.
    """
    if random_state is None:
        random_state = int(torch.randint(2**62, (), device="cpu"))
    elif isinstance(random_state, bool) or not isinstance(random_state, Integral):
        raise TypeError(f"random_state is {random_state!r}; pass an int or None.")
    elif not 0 <= random_state < 2**64:
        raise ValueError(f"random_state is {random_state}; pass an int from 0 to 2**64 - 1.")
    return torch.Generator(device="cpu").manual_seed(int(random_state))
