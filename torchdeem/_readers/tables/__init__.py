"""Tables with a row for each sample: as people and spreadsheets save them, or as Arrow does."""

from .table import read_table

__all__ = ["read_table"]
