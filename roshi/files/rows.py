"""From the values of a record to an event. JSON and tables share these rules."""

import os
import shlex
from base64 import b64decode
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Self

from roshi.errors import InputError
from roshi.events import FLOOR, Event, new_event, to_bytes, to_score
from roshi.files.options import ReadOptions
from roshi.files.report import FileError
from roshi.files.scores import Scores
from roshi.support.text import printable, quoted

OPS = ("insert", "delete", "clear")
_SCORE_TYPES = (str, int, float)

#: The header of the export that a row is part of, if it is part of one.
Export = Mapping[str, object] | None
#: A line; the key, score, member, op and encoding found there, or None for each that is absent; the export.
Record = tuple[int, Any, Any, Any, Any, Any, Export]
#: One write that a file asks for: its line, its event, whether that is deleted, and its export.
#: A clear is a tombstone of FLOOR.
Row = tuple[int, Event, bool, Export]


class Batch(NamedTuple):
    """Some rows that follow each other, as one list for each of a row's fields. It is never empty."""

    lines: Sequence[int]
    events: list[Event]
    deleted: list[bool]
    export: Export = None

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Iterator[Self]:
        """Make one batch of the rows, or several if they are not all of one export."""
        for export, run in groupby(rows, itemgetter(3)):
            part = list(run)
            lines = [line for line, _, _, _ in part]
            events = [event for _, event, _, _ in part]
            deleted = [is_deleted for _, _, is_deleted, _ in part]
            yield cls(lines, events, deleted, export)


class RowBuilder:
    """Checks the records of one file, and makes rows of them."""

    def __init__(self, options: ReadOptions, scores: Scores) -> None:
        self._options, self._scores = options, scores
        self._key = None if options.key is None else os.fsencode(options.key)
        self._prefix = os.fsencode(options.key_prefix or "")

    def build(self, record: Record) -> Row:
        line, key, score, member, op, encoding, export = record
        if op is None:
            op = "insert"
        elif op not in OPS:
            op = _op(op)
        if op == "clear":
            _require_no_member(member)
            member = ""
        try:
            key, member = self._key or key.encode(), member.encode()
        except (AttributeError, UnicodeError):  # one of them is not valid text
            key, member = self._key or self._name(key, "key"), self._name(member, "member")
        if encoding is not None and _is_base64(encoding):
            key, member = self._key or _from_base64(key, "key"), _from_base64(member, "member")
        if member == FLOOR:
            raise InputError(f"member {quoted(FLOOR)} is reserved: it holds the floor of a cleared key")
        if type(score) not in _SCORE_TYPES:
            raise self._wrong_type(score, "score", "a number or a date")
        # The score comes last, so that a bad row does not settle how other scores are read.
        # An export's scores are numbers, and each kind of key in it may well have its own unit.
        score = self._scores.read(line, score) if export is None else to_score(score)
        event = new_event((self._prefix + key, score, FLOOR if op == "clear" else member))
        return line, event, op != "insert", export

    def _name(self, value: object, field: str) -> bytes:
        if type(value) is str:
            return to_bytes(value, field)
        # An integer id has one spelling. 1.10 or true could have stood for several.
        if type(value) is int:
            return b"%d" % value
        raise self._wrong_type(value, field, "a string or an integer")

    def _wrong_type(self, value: object, field: str, wanted: str) -> InputError:
        message = f"{field} must be {wanted}, not {_shown(value)}"
        if isinstance(value, dict) and list(value)[:2] == ["0", "1"]:
            # Naming a field inside it would import the table's first row, and silently leave the others.
            advice = 'the file seems to hold columns: save it by rows, as with orient="records" in pandas'
            return FileError(f"{message}: {advice}")
        if isinstance(value, dict | list) and value:
            path = getattr(self._options, f"{field}_column") or field
            while isinstance(value, dict | list) and value:
                name, value = next(iter(value.items())) if isinstance(value, dict) else (0, value[0])
                path += f".{name}"
            message += f": name a field inside it, as in --{field}-column {printable(shlex.quote(path))}"
        return InputError(message)


def is_clear(op: object) -> bool:
    return _word(op) == "clear"


def _require_no_member(member: object) -> None:
    if member not in (None, ""):
        raise InputError(
            f"op 'clear' erases a whole key, but this row names the member {_shown(member)}: "
            "use 'delete' for one member"
        )


def _op(value: object) -> str:
    op = _word(value) or "insert"
    if op not in OPS:
        # An unknown word may mean a delete, and to skip its row would leave the event alive.
        raise FileError(
            f"op {_shown(value)} is not 'insert', 'delete' or 'clear': "
            "correct it, or name another column with --op-column"
        )
    return op


def _is_base64(value: object) -> bool:
    word = _word(value)
    if word not in ("", "utf-8", "base64"):
        raise InputError(f"the encoding field must be 'base64', 'utf-8' or empty, not {_shown(value)}")
    return word == "base64"


def _from_base64(value: bytes, field: str) -> bytes:
    try:
        return b64decode(value, validate=True)
    except ValueError:
        raise InputError(f"{field} {quoted(value)} is not base64, though the row says so") from None


def _word(value: object) -> str:
    return "" if value is None else str(value).strip().lower()


def _shown(value: object) -> str:
    return "null" if value is None else quoted(str(value))
