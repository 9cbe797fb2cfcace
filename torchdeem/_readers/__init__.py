"""Read samples from the files that people have."""

from .formats import read
from .records import ReadOptions, Samples

__all__ = ["ReadOptions", "Samples", "read"]
