"""Measures of a clustering: its error, its stability and its most typical members."""

from ._error import clustering_error
from ._exemplars import exemplars
from ._refits import _SUBSAMPLE_SHARE as _SUBSAMPLE_SHARE
from ._refits import Stability, stability
from ._refits import _stability as _stability

__all__ = ["Stability", "clustering_error", "exemplars", "stability"]

Stability.__module__ = __name__  # Pickles name the public place, which never moves.
