"""The records of a CSV or TSV table.

The header gives away the delimiter, and what is above it is a title. A table does not say how it quotes.
Without `--quoting` it is read as CSV, and a row that another kind of quoting would plausibly read in
another way is refused.
"""

import re
from collections.abc import Iterator
from itertools import chain, tee
from operator import itemgetter
from typing import NamedTuple

from roshi.errors import InputError
from roshi.files.cells import ESCAPES, NULL, PADDING, Cells, QuotingError, Splitter
from roshi.files.columns import Columns, DeleteMarks, find_columns, missing_fields, no_column
from roshi.files.options import WHITESPACE, ReadOptions
from roshi.files.report import FileError, LineError, ReadReport, at_line
from roshi.files.rows import Record, is_clear
from roshi.files.scores import Scores, is_like_a_score
from roshi.files.text import BLANKS
from roshi.support.text import quoted

MAX_LINES_TO_HEADER = 100

Lines = Iterator[tuple[int, str]]

_JSON_START = re.compile(r'\s*(?:\[\s*)?(?:\{\s*"|[\[{]\s*$)')
_ASSIGNED_JSON = re.compile(r'[^=,;]+=\s*[\[{]\s*(?:$|[{"])')
#: How a time, an offset or a month starts, if it follows a blank in a date.
_REST_OF_A_DATE = re.compile(r"\d+:|[-+]\d{4}$|[A-Za-z]")
_ALL_ESCAPED = re.compile(rf"[^\\]*+(?:\\[\\{''.join(ESCAPES)}][^\\]*+)++")
#: A spreadsheet quotes a tab-separated cell only if it holds one of these.
_NEEDS_QUOTES = re.compile(r'[\t\r\n",;]|^\s|\s$')

#: The signs that a spreadsheet, a data frame or a database has changed a key or a member.
_CHANGED_NUMBER = re.compile(r"-?(?:(?P<rounded>\d(?:[.,]\d+)?[Ee]\+\d\d)|\d+[.,]00?)", re.ASCII)
_TEXT_FORMULA = re.compile(r'="[^"]*"')
_MISSING_VALUES = {"NULL", "null", "NaN", "nan", "<NA>", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!"}
_LABELS_OF_SUMS = {"Total", "TOTAL", "Totals", "Grand Total", "Grand total", "Subtotal", "Sum", "SUM"}
_WORDS = _MISSING_VALUES | _LABELS_OF_SUMS
# Tabs and line breaks are left out, as a cell must be quoted to hold one, and so are the joiners of emoji.
_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1f\x7f\xa0\u200b\ufeff]")


class _Header(NamedTuple):
    """The line that names a table's columns. In a table without one, the names are numbers."""

    line: int
    text: str
    delimiter: str
    names: list[str]


def table_records(lines: Lines, options: ReadOptions, scores: Scores, report: ReadReport) -> Iterator[Record]:
    first = next(_filled(lines, options), None)
    if first is None:
        return
    lines = chain([first], lines)
    if options.header is False:
        header, lines = _number_the_columns(lines, options)
    else:
        header = _find_header(lines, options)
    # Where commas part the cells, a point is the decimal mark. Elsewhere 1.234 may be a thousand and more.
    scores.usual_decimal = "." if header.delimiter == "," else None
    yield from _Table(header, lines, options, report).records()


def _filled(lines: Lines, options: ReadOptions) -> Lines:
    """Pass over comments and empty rows."""
    empty = BLANKS + "".join(options.delimiters()).replace(WHITESPACE, "")
    for number, line in lines:
        if line.strip(empty) and not options.is_comment(line):
            yield number, line


def _first_row(lines: Lines, delimiter: str, options: ReadOptions) -> list[str]:
    """Split the first row of these lines. A title may not be valid CSV, and then gives no cells."""
    try:
        return [(cell or "").strip(PADDING) for cell in next(Splitter(lines, delimiter, options), [])]
    except QuotingError:
        return []


def _find_header(lines: Lines, options: ReadOptions) -> _Header:
    """Take lines up to the first that has every column."""
    seen: dict[int, str] = {}
    misses: list[_Header] = []
    for number, line in _filled(lines, options):
        _refuse_json(number, line, options)
        seen[number] = line
        for delimiter in options.delimiters():
            names = _first_row(iter([(number, line)]), delimiter, options) or [line.strip()]
            while len(names) > 1 and not names[-1]:
                names.pop()
            header = _Header(number, line, delimiter, names)
            if not missing_fields(names, options):
                try:
                    columns = find_columns(names, options)
                except FileError as error:
                    raise at_line(number, error) from None
                if not options.header:
                    _refuse_data(seen, header, columns, options)
                return header
            misses = [min([*misses, header], key=lambda miss: _distance(miss, options))]
        if len(seen) == MAX_LINES_TO_HEADER:
            break
    (nearest,) = misses
    cause = no_column(missing_fields(nearest.names, options), nearest.names, options)
    advice = f"a table needs a header in its first {MAX_LINES_TO_HEADER} lines, or --no-header"
    if len(nearest.names) == 1:
        advice += ", and may need --delimiter or --format"
    raise at_line(nearest.line, f"{cause}; {advice}")


def _distance(miss: _Header, options: ReadOptions) -> tuple[int, int]:
    """Say how far a line is from being the header: by the fields, and then the columns, that it lacks."""
    lacking_columns = max(0, len(options.columns()) - 1 - len(miss.names))
    return len(missing_fields(miss.names, options)), lacking_columns


def _refuse_json(number: int, line: str, options: ReadOptions) -> None:
    if options.format is not None:
        return
    if _ASSIGNED_JSON.match(line):
        raise at_line(
            number,
            "this is JavaScript that assigns JSON to a name. Cut off the name, and import the rest: "
            f"sed '{number}s/^[^=]*=//; $s/;$//' FILE > events.json",
        )
    if _JSON_START.match(line):
        raise at_line(number, "JSON starts here, and takes no title or comment: remove the lines above")


def _refuse_data(lines: dict[int, str], header: _Header, columns: Columns, options: ReadOptions) -> None:
    """Raise if the header, or a title above it, looks like a row of data."""
    for number, line in lines.items():
        cells: dict[int | None, str] = dict(
            enumerate(_first_row(iter([(number, line)]), header.delimiter, options))
        )
        key, score, member, op, _ = (cells.get(index, "") for index in columns)
        if (key or options.key) and (member or is_clear(op)) and is_like_a_score(score):
            raise at_line(
                number,
                f"{quoted(line.strip())} looks like a row of data, not a title or a header: pass "
                "--no-header, with columns by number from 1, if the file has no header, "
                f"or --header if line {header.line} is the header",
            )


def _number_the_columns(lines: Lines, options: ReadOptions) -> tuple[_Header, Lines]:
    """Take the delimiter and the number of columns from the first row. The lines given back still have it."""
    numbers = {field: int(name) for field, name in options.columns().items() if name.isdigit()}
    needed = max(numbers.values())
    number, line = next(lines)
    lines, *copies = tee(chain([(number, line)], lines), 1 + len(options.delimiters()))
    fitting = {}
    for delimiter, copy in zip(options.delimiters(), copies, strict=True):
        if len(cells := _first_row(copy, delimiter, options)) >= needed:
            fitting[delimiter] = cells
    if len(fitting) != 1:
        cause = "can be split in several ways" if fitting else f"has no column {needed}"
        raise at_line(
            number, f"{quoted(line.strip())} {cause}: check --delimiter, --quoting, --comment and the numbers"
        )
    delimiter, cells = fitting.popitem()
    from_score = cells[numbers["score"] - 1 :]
    if delimiter in (WHITESPACE, " ") and len(from_score) > 1 and _REST_OF_A_DATE.match(from_score[1]):
        for date in (" ".join(from_score[:2]), " ".join(from_score[:3])):
            if is_like_a_score(date):
                raise at_line(number, f"the delimiter cuts the date {quoted(date)} apart: put it in quotes")
    return _Header(number, "", delimiter, [str(index + 1) for index in range(len(cells))]), lines


class _Table:
    """The rows below a header."""

    def __init__(self, header: _Header, lines: Lines, options: ReadOptions, report: ReadReport) -> None:
        self._header, self._options, self._report = header, options, report
        self._rows = Splitter(lines, header.delimiter, options)
        self._columns = find_columns(header.names, options)
        #: Picks the fields from a row's cells, which end in a None for the fields that the table lacks.
        self._fields = itemgetter(*(-1 if index is None else index for index in self._columns))
        self._deletes = DeleteMarks(header.names, self._columns, options)
        # The header comes again where files were joined. One that looks like data cannot be told from it.
        self._header_words = {name for name in header.names if name and not is_like_a_score(name)}
        # A program that quotes its header writes CSV.
        self._quoting_in_doubt = options.quoting is None and '"' not in header.text
        report.ignore(self._columns.others(header.names).values())

    def records(self) -> Iterator[Record]:
        while True:
            try:
                for cells in self._rows:
                    if record := self._record(cells):
                        yield record
                return
            except LineError:
                raise
            except InputError as error:
                self._report.bad_row(self._rows.line, error, skip=self._options.skip_bad_rows)

    def _record(self, cells: Cells) -> Record | None:
        """Turn a row's cells into a record. An empty row, or a repeat of the header, gives None."""
        if self._quoting_in_doubt and len(self._rows.written) > 1:
            self._check_line_breaks()
        if len(cells) != len(self._header.names):
            if _is_empty(cells):
                return None
            self._check_width(cells)
        key, score, member, op, encoding = self._fields([*cells, None])
        if not score or score.isspace() or score in self._header_words:
            if _is_empty(cells) or self._repeats_the_header(cells):
                return None
            if score is None:
                raise InputError("score is NULL")
        if self._deletes.suspects:
            self._deletes.check(cells)
        if self._columns.key is not None:
            self._check_name("key", key)
        if member or not is_clear(op):
            self._check_name("member", member)
        return self._rows.line, key, score, member, op, encoding, None

    def _repeats_the_header(self, cells: Cells) -> bool:
        names = [(cell or "").strip(PADDING) for cell in cells]
        if missing_fields(names, self._options):
            return False
        if find_columns(names, self._options) != self._columns:
            raise FileError("the header comes again, with its columns in another order: split the file here")
        return True

    def _check_line_breaks(self) -> None:
        """Refuse a cell that seems to hold rows. In a file that quotes nothing, two stray quotes make one."""
        first, *others = self._rows.written
        if self._is_like_a_row(first) and any(self._is_like_a_row(line) for line in others):
            raise FileError(
                f"a quoted cell runs on to line {self._rows.line + len(others)}, over what look like rows: "
                "pass --quoting none if quotes are plain text, --quoting backslash for a file from mysql or "
                "PostgreSQL, or --quoting csv if it is one cell"
            )

    def _is_like_a_row(self, line: str) -> bool:
        cells = _first_row(iter([(0, line.replace('"', ""))]), self._header.delimiter, self._options)
        return len(cells) == len(self._header.names) and is_like_a_score(cells[self._columns.score or 0])

    def _check_width(self, cells: Cells) -> None:
        """Refuse a row with too many or too few cells, since the others would land in the wrong fields."""
        width, line = len(self._header.names), self._rows.written[0]
        if len(cells) > width and not any(cells[width:]):
            return
        advice = "fill in the row" if len(cells) < width else "quote cells that hold the delimiter"
        if self._quoting_in_doubt and "\\" in line:
            advice += "; or pass --quoting backslash, if a backslash escapes the next character"
        if line.startswith(("#", "%")):
            advice += f"; or pass --comment {quoted(line[0])}"
        model = "the header" if self._header.text else "the first row"
        raise InputError(
            f"{model} has {width} columns, but {quoted(line.strip())} has {len(cells)}: {advice}"
        )

    def _check_name(self, field: str, cell: str | None) -> None:
        if cell is None:
            raise InputError(f"{field} is NULL")
        if not cell:
            row = quoted(self._rows.written[0].strip())
            raise InputError(f"{field} is empty in {row}: only JSON can give an empty {field}")
        if self._quoting_in_doubt and (cell == NULL or self._header.delimiter == "\t"):
            self._check_quoting(field, cell)
        # Most names have none of the marks of damage, and are spared the closer look.
        has_mark = "." in cell or "," in cell or "+" in cell or '"' in cell
        is_suspect = has_mark or cell in _WORDS or not cell.isprintable()
        if is_suspect and not self._options.as_is and (damage := _damage(field, cell)):
            raise InputError(f"{field} {quoted(cell)} {damage}, or pass --as-is to store it as it is")

    def _check_quoting(self, field: str, cell: str) -> None:
        if cell == NULL or _ALL_ESCAPED.fullmatch(cell):
            raise FileError(
                f"{field} {quoted(cell)} looks escaped, as PostgreSQL and MySQL write it: pass --quoting "
                "backslash to decode it, or --quoting csv if backslashes are plain text"
            )
        if f'"{cell}"' in self._rows.written[0] and not _NEEDS_QUOTES.search(cell):
            raise FileError(
                f"{field} {quoted(cell)} stands in quotes that it does not need: pass --quoting none if they "
                "are part of it, or --quoting csv if they are not"
            )


def _is_empty(cells: Cells) -> bool:
    return all(cell is not None and not cell.strip(PADDING) for cell in cells)


def _damage(field: str, cell: str) -> str | None:
    """Say what seems to have happened to a key or a member, and how to mend it."""
    if number := _CHANGED_NUMBER.fullmatch(cell):
        if number["rounded"]:
            return "looks like a long id that was rounded: save the column as text, from the original data"
        return "looks like a whole number that was saved as a float: save the column as integers or text"
    if _TEXT_FORMULA.fullmatch(cell):
        return "looks like a formula that keeps an id as text in a spreadsheet: remove the = and the quotes"
    if cell in _MISSING_VALUES:
        return "looks like a missing value: fill it in"
    if field == "key" and cell in _LABELS_OF_SUMS:
        return "looks like the label of a row of sums: remove the row"
    if _INVISIBLE.search(cell):
        return "has a character that does not show: remove that"
    return None
