"""Reads a file: tells its format from its first characters, and makes rows of that format's records."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files.json_values import array_values, line_values
from roshi.files.objects import Objects
from roshi.files.options import ReadOptions
from roshi.files.report import ReadReport
from roshi.files.rows import Batch, Record, Row, RowBuilder
from roshi.files.scores import Scores
from roshi.files.tables import table_records
from roshi.files.text import Text

MAX_BATCH_ROWS, MAX_BATCH_BYTES = 1_000, 2**20


def read_rows(stream: BinaryIO, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    """Give the file's rows in order, each as soon as it has arrived. A fault raises InputError."""
    look_ahead = partial(_look_ahead, stream, stream.tell(), options) if stream.seekable() else None
    return _rows(stream, options, Scores(options, look_ahead), report)


def read_batches(stream: BinaryIO, options: ReadOptions, report: ReadReport) -> Iterator[Batch]:
    """Give the file's rows in batches. A batch waits until it is full, so this does not suit a pipe."""
    rows: list[Row] = []
    size = 0
    for row in read_rows(stream, options, report):
        rows.append(row)
        _, (key, _, member), _, _ = row
        size += len(key) + len(member)
        if len(rows) >= MAX_BATCH_ROWS or size >= MAX_BATCH_BYTES:
            yield from Batch.of(rows)
            rows, size = [], 0
    yield from Batch.of(rows)


def _rows(stream: BinaryIO, options: ReadOptions, scores: Scores, report: ReadReport) -> Iterator[Row]:
    builder = RowBuilder(options, scores)
    for record in _records(Text(stream, options.encoding, report), options, scores, report):
        try:
            row = builder.build(record)
        except InputError as error:
            report.bad_row(record[0], error, skip=options.skip_bad_rows)
        else:
            yield row


def _records(text: Text, options: ReadOptions, scores: Scores, report: ReadReport) -> Iterator[Record]:
    form = "json" if options.items else options.format or _format(text.start)
    if form in ("csv", "tsv"):
        return table_records(text.lines(), options, scores, report)
    scores.usual_decimal = "."
    values = line_values(text.lines()) if form == "jsonl" else array_values(text.pieces(), options.items)
    return Objects(options, report).records(values)


def _format(start: str) -> str:
    # It takes two characters to know an array, since a table's title may be in brackets.
    if start in ("[{", "[]", "[[", '["'):
        return "json"
    return "jsonl" if start.startswith("{") else "csv"


def _look_ahead(
    stream: BinaryIO, start: int, options: ReadOptions, found: Callable[[Scores], bool]
) -> Scores:
    """Read the file from its start until its scores show what is sought. The first reading then goes on."""
    options = replace(options, skip_bad_rows=True)
    scores, position = Scores(options, guessing=True), stream.tell()
    stream.seek(start)
    with suppress(InputError):  # the first reading will come to that fault too
        for _ in _rows(stream, options, scores, ReadReport()):
            if found(scores):
                break
    stream.seek(position)
    return scores
