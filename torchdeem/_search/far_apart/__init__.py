"""Far apart: many clear clusters of uneven size, by split and merge."""

from .search import search, separated

__all__ = ["search", "separated"]
