"""TIFF files that are more than a picture: stacks, further bands, and wide or signed values."""

from .geo import geotiff_maps
from .images import MissingPlanes, read_tiff
from .plain import exceeds_a_picture

__all__ = ["MissingPlanes", "exceeds_a_picture", "geotiff_maps", "read_tiff"]
