"""Tells a file's format from its first characters, and hands it to that format's reader."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files.decoding import read_text
from roshi.files.findings import Findings
from roshi.files.json_array import array_values
from roshi.files.json_lines import line_values
from roshi.files.lines import BLANKS, MAX_RECORD_CHARS, at_line, split_lines
from roshi.files.objects import object_rows
from roshi.files.options import ReadOptions
from roshi.files.rows import Row
from roshi.files.tables import table_rows

_WITHOUT_BLANKS = str.maketrans("", "", BLANKS)


def read_rows(stream: BinaryIO, options: ReadOptions, findings: Findings | None = None) -> Iterator[Row]:
    """The file's rows, in order. A fault raises InputError once the rows before it have been yielded."""
    findings = findings or Findings()
    pieces = read_text(stream, options.encoding)
    form = options.format
    if form is None:
        head, form = _sniff(pieces)
        pieces = chain([head], pieces)
    if form == "jsonl":
        yield from object_rows(line_values(split_lines(pieces)), options, findings)
    elif form == "json":
        yield from object_rows(array_values(pieces), options, findings)
    else:
        yield from table_rows(split_lines(pieces), options)


def _sniff(pieces: Iterator[str]) -> tuple[str, str]:
    """The text consumed, and its format. It takes two characters, since a title may be in brackets."""
    head = start = ""
    try:
        for piece in pieces:
            head += piece
            start += piece.translate(_WITHOUT_BLANKS)
            if len(start) >= 2 or len(head) > MAX_RECORD_CHARS:
                break
    except InputError as error:
        raise (at_line(head.count("\n") + 1, error) if head else error) from None
    if start.startswith(("[{", "[]", "[[", '["')):
        return head, "json"
    return head, "jsonl" if start.startswith("{") else "csv"
