"""Finding a table's header. It gives away the delimiter, and what is above it is a title."""

import re
from itertools import islice
from typing import NamedTuple

from roshi.errors import InputError
from roshi.files.cells import cells_if_whole
from roshi.files.columns import Columns, find_columns, missing_fields
from roshi.files.lines import Lines, at_line
from roshi.files.options import ReadOptions

MAX_LINES_TO_HEADER = 100

_JSON_START = re.compile(r'\s*(?:\[\s*)?(?:\{\s*"|[\[{]\s*$)')


class Header(NamedTuple):
    line: int
    text: str
    delimiter: str
    names: list[str]

    def columns(self, options: ReadOptions) -> Columns:
        try:
            return find_columns(self.names, options)
        except InputError as error:
            advice = f"; a table needs a header in its first {MAX_LINES_TO_HEADER} lines"
            if len(self.names) == 1:
                advice += ", and may need --delimiter or --format"
            raise at_line(
                self.line, f"{error}{advice if missing_fields(self.names, options) else ''}"
            ) from None


def likeliest_header(lines: Lines, options: ReadOptions) -> Header | None:
    """The first line with every column or, to complain about, the nearest miss. None if all is blank."""
    best, best_rank = None, None
    for line in islice(filter(str.strip, lines), MAX_LINES_TO_HEADER):
        if best is not None and options.format is None and _JSON_START.match(line):
            raise at_line(
                lines.number, "JSON starts here, and takes no title or comment: remove the lines above"
            )
        for delimiter in options.delimiters():
            names = cells_if_whole(line, delimiter, options.quoting or "csv") or [line.strip()]
            while len(names) > 1 and not names[-1]:
                names.pop()
            header, missing = Header(lines.number, line, delimiter, names), missing_fields(names, options)
            if not missing:
                return header
            rank = (len(missing), -min(len(names), len(options.columns()) - 1))
            if best_rank is None or rank < best_rank:
                best, best_rank = header, rank
    return best
