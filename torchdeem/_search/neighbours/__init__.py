"""Neighbours: clusters in which whole samples differ, as communities of a neighbour graph."""

from .search import graph_starts, search

__all__ = ["graph_starts", "search"]
