"""The values in JSON Lines and in a JSON array, each with its line. Neither is held in memory whole."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import ijson
import msgspec

from roshi.errors import InputError
from roshi.files.columns import MAX_LISTED_NAMES, listed
from roshi.files.options import fold
from roshi.files.report import FileError, at_line
from roshi.files.text import BLANKS, ITEMS_ADVICE, MAX_RECORD_CHARS
from roshi.support.text import MAX_QUOTED_CHARS, printable, quoted

#: How many arrays and objects may lie within each other in a JSON array's file.
MAX_DEPTH = 100
_DEPTH_CHANGE = {"start_map": 1, "start_array": 1, "end_map": -1, "end_array": -1}

#: Each value with its line. An InputError stands for a line that is not JSON.
Values = Iterator[tuple[int, Any]]


def line_values(lines: Iterator[tuple[int, str]]) -> Values:
    for number, line in lines:
        try:
            value = msgspec.json.decode(line)
        except (ValueError, RecursionError):
            if not line.strip(BLANKS):
                continue
            value = _odd_line(line)
        yield number, value


def _odd_line(line: str) -> Any:
    """Read what msgspec refuses. The json module takes Python's NaN, and says where a fault is."""
    text = line.strip(BLANKS)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        rest = text[error.pos :]
        fault = f"{error.msg.removesuffix(' at')} at {quoted(rest) if rest else 'the end'}"
    except RecursionError:
        fault = "nested too deeply"
    except ValueError:
        fault = "a number has too many digits"
    cause = f"{quoted(text)} is not JSON ({fault})"
    if not line.endswith(("\n", "\r")):
        return FileError(f"{cause}: the file may be cut short")
    # A lone brace starts an object of many lines, and then no line of the file is a row.
    kind = FileError if text == "{" else InputError
    return kind(f"{cause}: each line must hold one whole object, as `jq -c` writes it; {ITEMS_ADVICE}")


def array_values(pieces: Iterator[tuple[int, str]], path: str | None) -> Values:
    """Give the items of an array. `path` leads to one that is inside an object."""
    parser = _Parser(pieces)
    # Pages of an API's answers are often saved one after another.
    for event, _ in parser.events:
        yield from parser.items(event, path)


class _Parser:
    """Walks ijson's events to the array of items, and builds each item."""

    def __init__(self, pieces: Iterator[tuple[int, str]]) -> None:
        self.events = self._parse(pieces)
        self._line, self._depth = 1, 0
        #: The characters read since the start of the current item or, outside the items, of the last event.
        self._chars = 0

    def items(self, event: str, path: str | None) -> Values:
        """Give the items in the value that starts with this event."""
        if event == "start_array":
            for inner, value in self._until("end_array"):
                if path is None:
                    yield self._line, self._build(inner, value)
                else:
                    yield from self.items(inner, path)
        elif event == "start_map" and path is not None:
            yield from self._items_in_object(path)
        elif path is None:
            advice = f": {ITEMS_ADVICE}" if event == "start_map" else ""
            raise at_line(self._line, f"the events must be in a JSON array, which needs '[' here{advice}")
        else:
            raise at_line(self._line, f"--items needs an object with the field {quoted(path)} here")

    def _items_in_object(self, path: str) -> Values:
        line, found = self._line, False
        others: list[str] = []
        for _, name in self._until("end_map"):
            event, _ = next(self.events)
            first_parts = path.split(".")[: name.count(".") + 1]
            if fold(".".join(first_parts)) != fold(name):
                if len(others) <= MAX_LISTED_NAMES:
                    others.append(name)
                self._skip(event)
            elif found:
                raise at_line(self._line, f"more than one field fits --items {quoted(path)}")
            else:
                found = True
                yield from self.items(event, ".".join(path.split(".")[len(first_parts) :]) or None)
        if not found:
            raise at_line(line, f"no field {quoted(path)} among {listed(others)}: correct --items")

    def _until(self, end: str) -> Iterator[tuple[str, Any]]:
        for event, value in self.events:
            if event == end:
                return
            self._chars = 0
            yield event, value

    def _skip(self, event: str) -> None:
        if event in ("start_map", "start_array"):
            for inner, _ in self._until(event.replace("start", "end")):
                self._skip(inner)

    def _build(self, event: str, value: Any) -> Any:
        builder, outside = ijson.ObjectBuilder(), self._depth - _DEPTH_CHANGE.get(event, 0)
        builder.event(event, value)
        while self._depth > outside:
            builder.event(*next(self.events))
        return builder.value

    def _parse(self, pieces: Iterator[tuple[int, str]]) -> Iterator[tuple[str, Any]]:
        # The C backend is faster, but under any option it silently reads half a surrogate pair as another
        # character, and it either crashes on a very long number or, with use_float, refuses a 64-bit id.
        backend = ijson.get_backend("python")
        events = ijson.sendable_list()
        parser = backend.basic_parse_coro(events, multiple_values=True, use_float=True)
        try:
            for line, piece in pieces:
                self._line = line
                self._feed(parser, piece)
                for event, value in events:
                    self._depth += _DEPTH_CHANGE.get(event, 0)
                    if self._depth > MAX_DEPTH:
                        raise at_line(self._line, f"the JSON is nested deeper than the limit of {MAX_DEPTH}")
                    yield event, value
                events.clear()
        except BaseException:
            with suppress(ijson.JSONError, ValueError):  # or it would complain when it is collected
                parser.close()
            raise
        try:
            parser.close()
        except (ijson.JSONError, ValueError):
            raise at_line(self._line, "the JSON is cut short: an array or object is not closed") from None
        yield from events

    def _feed(self, parser: Any, piece: str) -> None:
        self._chars += len(piece)
        if self._chars > MAX_RECORD_CHARS:
            raise at_line(self._line, f"an item is longer than the limit of {MAX_RECORD_CHARS} characters")
        if self._depth == 0:
            piece = piece.lstrip(BLANKS)
        if not piece:  # which ijson would take for the end
            return
        try:
            parser.send(piece.encode())
        except (ijson.JSONError, ValueError) as error:
            cause = printable(str(error).partition(" at ")[0][:MAX_QUOTED_CHARS])
            raise at_line(self._line, f"{quoted(piece.strip())} is not JSON ({cause})") from None
