"""Read a holdout table from a file, as people and spreadsheets save one."""

from .reading import read_table

__all__ = ["read_table"]
