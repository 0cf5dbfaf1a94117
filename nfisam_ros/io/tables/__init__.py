"""CSV tables, as people, spreadsheets and loggers save them."""

from nfisam_ros.io.tables.reading import Table, has_columns, read_table
from nfisam_ros.io.tables.writing import table_text, write_table

__all__ = ["Table", "has_columns", "read_table", "table_text", "write_table"]
