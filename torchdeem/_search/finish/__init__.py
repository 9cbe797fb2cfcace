"""Finish: turn the chosen grouping into a linear rule and a mixture."""
