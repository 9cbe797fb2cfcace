"""Graph: clusters in which whole samples differ, as the communities of a neighbour graph.

No one distance suits all data. So graphs are built in several views and geometries, each is cut,
and the most modular cut (Newman and Girvan, 2004) wins.
"""

from .search import can_show, search, tested_as_it_is

__all__ = ["can_show", "search", "tested_as_it_is"]
