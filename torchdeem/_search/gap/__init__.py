"""Gap: clusters that a hyperplane separates with room to spare, under any background.

First guesses come from projection pursuit and from a scan of matched filters. Each is regressed on
the data and cut anew along its left-out predictions, and the widest gaps win.
"""

from .search import search

__all__ = ["search"]
