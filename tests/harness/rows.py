"""A file's rows, with names for their fields."""

from typing import NamedTuple

from roshi import files
from roshi.events import Event


class Row(NamedTuple):
    line: int
    event: Event
    deleted: bool


def read_rows(stream, options, report=None):
    for line, event, deleted, _ in files.read_rows(stream, options, report or files.ReadReport()):
        yield Row(line, event, deleted)
