"""Read samples, or one image, from the files that people have."""

from .formats import read
from .image import Image, read_image
from .records import ReadOptions, Samples

__all__ = ["Image", "ReadOptions", "Samples", "read", "read_image"]
