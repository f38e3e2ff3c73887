"""The cells of a table's rows. The csv module splits them, under each kind of quoting.

A *separator* is a delimiter with the blanks around it. The csv module knows only a delimiter of one
character, with no blanks. So a row that may have other separators takes three steps:

    the row as it is written                    ada , "x, y" , 1
    1. each separator becomes one *mark*        ada,"x,y",1
    2. the csv module splits the row            ada   x,y    1
    3. a mark in a cell is a separator again    ada   x, y   1

Step 1 does not know what is in quotes, so it also replaces separators that are a cell's text. Those are
the marks that step 2 leaves in the cells, and step 3 puts back what was written there.
"""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence

from roshi.errors import InputError
from roshi.files.options import WHITESPACE, ReadOptions
from roshi.files.report import FileError, at_line
from roshi.files.text import BLANKS, MAX_RECORD_CHARS
from roshi.support.text import quoted

PADDING = BLANKS + "\xa0"
#: A whole cell, by which PostgreSQL and MySQL mean NULL.
NULL = "\\N"
ESCAPES = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v", "0": "\0", "Z": "\x1a"}

_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_END_OF_POSTGRESQL_DATA = "\\."
#: The mark for a delimiter of several characters. Valid text never holds it. Any other is its own mark.
_MARK = "\ud800"

#: None is NULL.
Cells = Sequence[str | None]


class QuotingError(InputError):
    """A row cannot be split into cells."""


class RunawayQuoteError(QuotingError, FileError):
    """A row of several lines cannot be split, so it is unknown where the next row starts."""


class Splitter(Iterator[Cells]):
    """Gives the cells of each row. After a QuotingError, it goes on with the next line."""

    def __init__(self, lines: Iterator[tuple[int, str]], delimiter: str, options: ReadOptions) -> None:
        #: The latest row's first line, and its lines as they are written.
        self.line = 0
        self.written: list[str] = []
        #: Whether the latest row's separators were replaced by marks.
        self._replaced = False
        self._quoting = options.quoting or "csv"
        self._mark = delimiter if len(delimiter) == 1 else _MARK
        blanks = "".join(char for char in PADDING if char not in delimiter + "\r\n")
        if self._quoting != "csv":  # databases and scripts pad nothing
            blanks = ""
        self._separator = _separator(delimiter, blanks)
        self._indent = " \t\ufeff" if delimiter == WHITESPACE else blanks + "\ufeff"
        self._has_blanks = re.compile(f"[{blanks}\ufeff]").search
        csv.field_size_limit(MAX_RECORD_CHARS)
        self._reader = csv.reader(
            self._prepared(lines, options),
            delimiter=self._mark,
            quoting=csv.QUOTE_MINIMAL if self._quoting == "csv" else csv.QUOTE_NONE,
            escapechar="\\" if self._quoting == "backslash" else None,
            strict=True,
        )

    def __next__(self) -> Cells:
        self.written, self._replaced = [], False
        try:
            cells = next(self._reader)
        except csv.Error as error:
            raise self._explain(error) from None
        if self._replaced:
            if self._mark in "".join(cells):
                cells = self._put_back(cells)
            if cells[-1:] == [""] and self._ends_in_blanks("".join(self.written)):
                cells.pop()
        if self._quoting == "backslash":
            return [] if cells == [_END_OF_POSTGRESQL_DATA] else [_unescape(cell) for cell in cells]
        return cells

    def _prepared(self, lines: Iterator[tuple[int, str]], options: ReadOptions) -> Iterator[str]:
        """Give the lines as the csv module needs them, and keep the originals of the current row."""
        length = 0
        for number, line in lines:
            needs_replacing = self._mark == _MARK or self._has_blanks(line)
            if not self.written:
                if options.comment and options.is_comment(line):
                    continue
                self.line, length = number, 0
                if needs_replacing:
                    line = line.lstrip(self._indent)
            self.written.append(line)
            length += len(line)
            if length > MAX_RECORD_CHARS:
                cause = f"the row is longer than the limit of {MAX_RECORD_CHARS} characters"
                raise at_line(self.line, f"{cause}: a quote may be left open")
            if needs_replacing:
                line = self._separator.sub(lambda _: self._mark, line)
                self._replaced = True
            if self._quoting == "backslash":  # csv would read \t as t, so each escape is escaped in turn
                line = _ESCAPE.sub(r"\\\\\\\1", line)
            yield line

    def _put_back(self, cells: list[str]) -> list[str]:
        """Turn each mark inside a cell back into the separator that it replaced.

        Each of the row's separators, from left to right, is now either a mark in a cell or the end of a cell.
        """
        separators = deque(self._separator.findall("".join(self.written)))
        restored = []
        for cell in cells:
            text, *parts_after_marks = cell.split(self._mark)
            for part in parts_after_marks:
                text += separators.popleft() + part
            restored.append(text)
            if separators:
                separators.popleft()  # this one ended the cell
        return restored

    def _ends_in_blanks(self, row: str) -> bool:
        """Say whether the last separator is only blanks at the end of the line, which start no cell."""
        separators = self._separator.findall(row)
        return bool(separators) and not separators[-1].strip(self._indent)

    def _explain(self, error: csv.Error) -> InputError:
        row = quoted(self.written[0].strip())
        if self._quoting == "backslash":
            return QuotingError("the row ends in a lone backslash: the file may be cut short")
        if "end of data" in str(error):
            cause = f"a quote in {row} is not closed"
        else:
            cause = f"text follows a closing quote in {row}: quote the whole cell, and double quotes in it"
        message = f"{cause}. If quotes are plain text in this file, pass --quoting none"
        # A quote that ran over several lines may have swallowed good rows.
        return QuotingError(message) if len(self.written) == 1 else RunawayQuoteError(message)


def _separator(delimiter: str, blanks: str) -> re.Pattern[str]:
    """Make the pattern of a separator. Blanks at the end of a line count as one, so that they are dropped."""
    if delimiter == WHITESPACE:
        return re.compile("[ \t]+")
    if not blanks:
        return re.compile(re.escape(delimiter))
    # A run is matched only from its first blank, or a long one would take quadratic time.
    run = f"(?<![{blanks}])[{blanks}]++"
    padded_delimiter = f"(?:{run})?{re.escape(delimiter)}[{blanks}]*+"
    blanks_at_the_end = rf"{run}(?=[\r\n]|\Z)"
    return re.compile(f"{padded_delimiter}|{blanks_at_the_end}")


def _unescape(cell: str) -> str | None:
    def meaning(escape: re.Match[str]) -> str:
        if escape[1].isalnum() and escape[1] not in ESCAPES:
            raise QuotingError(f"{quoted(escape[0])} is no escape that --quoting backslash knows")
        return ESCAPES.get(escape[1], escape[1])

    return None if cell == NULL else _ESCAPE.sub(meaning, cell)
