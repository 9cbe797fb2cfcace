"""Sparse EM: DEEM itself, for overlapping clusters where the tensor normal model nearly holds."""

from .search import search

__all__ = ["search"]
