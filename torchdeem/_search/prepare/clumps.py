"""Whether rows have close neighbours, as texts on one subject do and normal draws do not."""

import math

from torch import Tensor
from torch.nn.functional import normalize

_ROWS = 512


def clumping(components: Tensor) -> Tensor:
    """The kurtosis of the cosines between whitened rows, over that of random directions.

    It is 1 for one elliptical cloud, and barely more for a few: their means take few `components`.
    """
    d, spreads = components.shape[1], components.norm(dim=0)
    rows = components[:: math.ceil(len(components) / _ROWS)]
    unit = normalize(rows / spreads.clamp_min(spreads[0] * 1e-3), eps=1e-30)
    squares = (unit @ unit.T).square_().triu_(1)
    pairs = len(unit) * (len(unit) - 1) / 2
    return squares.square().sum() / squares.sum().square() * (pairs * (d + 2) / (3 * d))
