"""From the lines of a CSV or TSV file to cells, quoted as in RFC 4180.

Blanks around a cell are padding, and blanks inside its quotes are data. The csv module cannot serve
here, because it does not say which cells were quoted.
"""

import re

from roshi.errors import InputError
from roshi.files.lines import BLANKS, MAX_RECORD_CHARS, Lines, at_line
from roshi.text import quoted

_PADDING = BLANKS + "\xa0"
_INSIDE_QUOTES = re.compile(r'(?:[^"]+|"")*+')


def split_cells(number: int, line: str, delimiter: str, following: Lines) -> list[str]:
    """The cells of the row that starts on this line. A quoted line break draws on `following`."""
    if '"' not in line:
        return [cell.strip(_PADDING) for cell in line.split(delimiter)]
    cells = []
    at, room = 0, MAX_RECORD_CHARS - len(line)
    while at <= len(line):
        end = _cell_end(line, at, delimiter)
        cell = line[at:end].strip(_PADDING)
        if cell.startswith('"'):
            parts = []
            at = line.index('"', at) + 1
            while (close := _closing_quote(line, at)) == len(line):
                parts.append(line[at:])
                at, line = 0, next(following, (0, ""))[1]
                room -= len(line)
                if not line or room < 0:
                    within = f" within the limit of {MAX_RECORD_CHARS} characters" if line else ""
                    raise at_line(number, f"the quote that opens {quoted(cell)} is not closed{within}")
            parts.append(line[at:close])
            end = _cell_end(line, close + 1, delimiter)
            if stray := line[close + 1 : end].strip(_PADDING):
                raise at_line(
                    number,
                    f"{quoted(stray)} follows a closing quote: quote the whole cell, and double quotes in it",
                )
            cell = "".join(parts).replace('""', '"')
        cells.append(cell)
        at = end + 1
    return cells


def cells_if_whole(line: str, delimiter: str) -> list[str]:
    """The cells of a line that may be mere prose. Empty unless it is a whole row."""
    try:
        return split_cells(0, line, delimiter, iter(()))
    except InputError:
        return []


def _cell_end(line: str, at: int, delimiter: str) -> int:
    end = line.find(delimiter, at)
    return len(line) if end < 0 else end


def _closing_quote(line: str, at: int) -> int:
    match = _INSIDE_QUOTES.match(line, at)
    return match.end() if match else at
