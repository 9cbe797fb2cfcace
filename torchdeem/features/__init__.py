"""Maps from samples that are not aligned to features that are, for `DEEM(features=...)`."""

from ._kernels import RandomKernels
from ._normalize import Normalize
from ._pretrained import Pretrained
from ._scattering import Scattering

__all__ = ["Normalize", "Pretrained", "RandomKernels", "Scattering"]
