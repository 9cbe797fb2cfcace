"""Measures of a clustering: its error, significance and stability, and its most typical members."""

from ._error import clustering_error
from ._evidence import Significance
from ._exemplars import exemplars
from ._refits import _SUBSAMPLE_SHARE as _SUBSAMPLE_SHARE
from ._refits import Stability, stability
from ._refits import _stability as _stability
from ._replication import replication
from ._significance import significance

__all__ = [
    "Significance",
    "Stability",
    "clustering_error",
    "exemplars",
    "replication",
    "significance",
    "stability",
]

Significance.__module__ = Stability.__module__ = (
    __name__  # Pickles name the public place, which never moves.
)
