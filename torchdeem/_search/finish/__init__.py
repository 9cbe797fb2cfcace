"""Finish: give the chosen grouping a linear rule and a mixture, on all rows."""
