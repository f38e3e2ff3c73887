"""The file formats behind `roshi import` and `roshi export`. They know neither Redis nor the command line.

`read_rows` streams the events of a JSON Lines, JSON array, CSV or TSV file. It gives what the file means,
or it stops and names the field of `ReadOptions` that settles the doubt. Libraries unpack, decode and split
the file, and this package decides which column is which field and what a score is.

`export_header`, `export_lines` and `export_footer` write the export format, which reads back exactly.
"""

from roshi.files.export import export_footer, export_header, export_line, export_lines
from roshi.files.options import ReadOptions
from roshi.files.reader import read_batches, read_rows
from roshi.files.report import ReadReport
from roshi.files.rows import OPS, Batch, Row

__all__ = [
    "OPS",
    "Batch",
    "ReadOptions",
    "ReadReport",
    "Row",
    "export_footer",
    "export_header",
    "export_line",
    "export_lines",
    "read_batches",
    "read_rows",
]
