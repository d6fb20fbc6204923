"""Users' files."""

from symabs.reading.table import Table, read_table

__all__ = ["Table", "read_table"]
