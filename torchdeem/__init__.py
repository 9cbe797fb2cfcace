"""Cluster tensors in PyTorch."""

from ._errors import FitWarning, NotFittedError
from ._version import __version__

__all__ = ["FitWarning", "NotFittedError", "__version__"]
