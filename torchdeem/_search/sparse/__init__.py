"""Sparse EM: DEEM itself, for overlapping clusters where the tensor normal model nearly holds."""

from .em import mixture_for, on_all_rows
from .search import applies, search, with_given_penalty

__all__ = ["applies", "mixture_for", "on_all_rows", "search", "with_given_penalty"]
