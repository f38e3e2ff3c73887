"""Tells a file's format from its first characters, and hands it to that format's reader."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files.convention import Convention, Undecided
from roshi.files.decoding import CHUNK_BYTES, read_text
from roshi.files.json_array import array_values
from roshi.files.json_lines import line_values
from roshi.files.lines import BLANKS, MAX_RECORD_CHARS, Lines, at_line
from roshi.files.objects import object_records
from roshi.files.options import ReadOptions
from roshi.files.report import ReadReport
from roshi.files.rows import Batch, build_batches
from roshi.files.scores import ScoreReader
from roshi.files.tables import table_records

_WITHOUT_BLANKS = str.maketrans("", "", BLANKS)


def read_batches(stream: BinaryIO, options: ReadOptions, report: ReadReport) -> Iterator[Batch]:
    """The file's rows, in order. A fault raises InputError once the rows before it have been yielded."""
    search = partial(_search, stream, stream.tell(), options) if stream.seekable() else None
    return _read(stream, options, report, ScoreReader(options, report, partial(Convention, search=search)))


def _read(stream: BinaryIO, options: ReadOptions, report: ReadReport, scores: ScoreReader) -> Iterator[Batch]:
    pieces = _noted(read_text(_chunks(stream, report), options.encoding), report)
    form = "json" if options.items else options.format
    if form is None:
        head, form = _sniff(pieces)
        pieces = chain([head], pieces)
    if form in ("jsonl", "json"):
        values = line_values(pieces) if form == "jsonl" else array_values(pieces, options.items)
        found = object_records(values, options, scores, report)
    else:
        found = table_records(Lines(pieces), options, scores, report)
    for records in found:
        for batch in build_batches(records, scores):
            yield batch._replace(export=report.export)


def _chunks(stream: BinaryIO, report: ReadReport) -> Iterator[bytes]:
    while chunk := stream.read(CHUNK_BYTES):
        report.bytes_read += len(chunk)
        yield chunk


def _noted(pieces: Iterator[str], report: ReadReport) -> Iterator[str]:
    for piece in pieces:
        report.has_text |= bool(piece)
        yield piece


def _search(stream: BinaryIO, start: int, options: ReadOptions, flag: str) -> Convention:
    """Read the file a second time, until a row settles a convention. The first reading then goes on."""
    scores = ScoreReader(options, ReadReport(), Undecided)
    wanted, position = scores.conventions[flag], stream.tell()
    stream.seek(start)
    with suppress(InputError):
        for _ in _read(stream, options, ReadReport(), scores):
            if wanted.choice:
                break
    stream.seek(position)
    return wanted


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
