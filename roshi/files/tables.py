"""From a CSV or TSV table to rows. The header gives away the delimiter, and what is above it is a title."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from roshi.errors import InputError
from roshi.files.cells import cells_if_whole, split_cells
from roshi.files.columns import Columns, find_columns, missing_fields
from roshi.files.lines import Lines, at_line
from roshi.files.options import ReadOptions
from roshi.files.rows import Row, RowBuilder, is_clear
from roshi.text import quoted

MAX_LINES_TO_HEADER = 100

_JSON_START = re.compile(r'\s*(?:\[\s*)?(?:\{\s*"|[\[{]\s*$)')


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def table_rows(lines: Lines, options: ReadOptions) -> Iterator[Row]:
    header = _likeliest_header(lines, options)
    if header is None:
        return
    try:
        columns = find_columns(header.names, options)
    except InputError as error:
        advice = f"; a table needs a header in its first {MAX_LINES_TO_HEADER} lines"
        if len(header.names) == 1:
            advice += ", and may need --delimiter or --format"
        raise at_line(
            header.line, f"{error}{advice if missing_fields(header.names, options) else ''}"
        ) from None
    # Where commas part the cells, a point is the decimal mark. Elsewhere 1.234 may be a thousand and more.
    builder = RowBuilder(options, usual_decimal="." if header.delimiter == "," else None)
    width = len(header.names)
    for number, line in lines:
        cells = split_cells(number, line, header.delimiter, lines)
        # The header comes again where files were joined.
        if not any(cells) or cells[:width] == header.names:
            continue
        try:
            _check_cells(cells, width, columns, line)
            yield builder.build(number, cells, columns)
        except InputError as error:
            raise at_line(number, error) from None


def _likeliest_header(lines: Lines, options: ReadOptions) -> _Header | None:
    """The first line with every column or, to complain about, the nearest miss. None if all is blank."""
    best, best_rank = None, None
    for number, line in islice(((n, line) for n, line in lines if line.strip()), MAX_LINES_TO_HEADER):
        if best is not None and options.format is None and _JSON_START.match(line):
            raise at_line(number, "JSON starts here, and takes no title or comment: remove the lines above")
        for delimiter in options.delimiters():
            names = cells_if_whole(line, delimiter) or [line.strip()]
            while len(names) > 1 and not names[-1]:
                names.pop()
            missing = missing_fields(names, options)
            if not missing:
                return _Header(number, delimiter, names)
            rank = (len(missing), -min(len(names), len(options.columns()) - 1))
            if best_rank is None or rank < best_rank:
                best, best_rank = _Header(number, delimiter, names), rank
    return best


def _check_cells(cells: list[str], width: int, columns: Columns, line: str) -> None:
    # A cell too many or too few shifts the others into the wrong fields.
    if len(cells) < width or any(cells[width:]):
        advice = (
            "fill in the row, or remove it" if len(cells) < width else "quote cells that hold the delimiter"
        )
        raise InputError(
            f"the header has {width} columns, but {quoted(line.strip())} has {len(cells)}: {advice}"
        )
    assert columns.member is not None
    if not (cells[columns.key] and (cells[columns.member] or is_clear(cells, columns))):
        field = "member" if cells[columns.key] else "key"
        raise InputError(f"{field} is empty in {quoted(line.strip())}: only JSON can give an empty {field}")
