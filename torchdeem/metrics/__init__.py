"""Measures of a clustering: its error, significance and stability, and its most typical members."""

from ._error import clustering_error
from ._exemplars import exemplars
from ._refits import _SUBSAMPLE_SHARE as _SUBSAMPLE_SHARE
from ._refits import Stability, stability
from ._refits import _stability as _stability
from ._significance import Significance, significance

__all__ = [
    "Significance",
    "Stability",
    "clustering_error",
    "exemplars",
    "significance",
    "stability",
]

Significance.__module__ = Stability.__module__ = (
    __name__  # Pickles name the public place, which never moves.
)
