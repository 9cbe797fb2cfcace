"""CSV and TSV files with a row for each sample, as people and spreadsheets save them."""

from .table import read_table

__all__ = ["read_table"]
