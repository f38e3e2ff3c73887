"""The file formats behind `roshi import` and `roshi export`. Knows neither Redis nor the command line.

`read_rows` streams the events of a JSON Lines, JSON array, CSV or TSV file, telling the form from the
content; where the content is ambiguous it stops and names the field of `ReadOptions` that settles it.
`export_header`, `export_line` and `export_footer` write the backup format, which it reads back exactly.
"""

from roshi.files.export import export_footer, export_header, export_line
from roshi.files.findings import Findings
from roshi.files.options import ReadOptions
from roshi.files.reader import read_rows
from roshi.files.rows import Row

__all__ = ["Findings", "ReadOptions", "Row", "export_footer", "export_header", "export_line", "read_rows"]
