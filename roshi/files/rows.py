"""From a record's values to an event. JSON and tables share these rules."""

from base64 import b64decode
from collections.abc import Sequence
from typing import NamedTuple

from roshi.errors import InputError
from roshi.events import FLOOR, Event, to_bytes, to_score
from roshi.files.columns import Columns
from roshi.files.dates import Dates
from roshi.files.numbers import Numbers
from roshi.files.options import ReadOptions
from roshi.text import quoted

#: Room for the largest float64 written out in full.
MAX_SCORE_CHARS = 400

_DELETES = {"": False, "insert": False, "delete": True, "clear": True}


class Row(NamedTuple):
    """One write that a file asks for, and the line on which it starts. A clear is a tombstone of FLOOR."""

    line: int
    event: Event
    deleted: bool


class RowBuilder:
    """Builds the rows of one file, remembering how that file writes numbers and dates."""

    def __init__(self, options: ReadOptions, usual_decimal: str | None) -> None:
        self._numbers = Numbers(options.decimal, usual_decimal)
        self._dates = Dates(options)

    def build(self, line: int, values: Sequence[object], columns: Columns) -> Row:
        score = values[columns.score]
        if isinstance(score, str):
            score = self._parse_score(score.strip())
        named, clear = None if columns.member is None else values[columns.member], is_clear(values, columns)
        if clear and named not in (None, ""):
            raise InputError(
                f"op 'clear' erases a whole key, but this row names the member {_shown(named)}: "
                "use 'delete' for one member"
            )
        key, member = _name(values[columns.key], "key"), b"" if clear else _name(named, "member")
        if columns.encoding is not None and _is_base64(values[columns.encoding]):
            key, member = _from_base64(key, "key"), _from_base64(member, "member")
        deleted = columns.op is not None and _is_delete(values[columns.op])
        if member == FLOOR:
            raise InputError(f"member {quoted(member)} is reserved: it holds the floor of a cleared key")
        return Row(line, Event(key, to_score(score), FLOOR if clear else member), deleted)

    def _parse_score(self, text: str) -> int | float:
        if not text:
            raise InputError("score is empty")
        if len(text) > MAX_SCORE_CHARS:
            raise InputError(f"score {quoted(text)} is longer than the limit of {MAX_SCORE_CHARS} characters")
        if text.isascii() and text.isdigit():
            return int(text)
        if (value := self._numbers.parse(text)) is None and (value := self._dates.parse(text)) is None:
            raise InputError(
                f"score {quoted(text)} is neither a number nor a date like 2025-03-04T12:00:00Z: "
                "correct it, or name another column with --score-column"
            )
        return value


def is_clear(values: Sequence[object], columns: Columns) -> bool:
    return columns.op is not None and _word(values[columns.op]) == "clear"


def _name(value: object, field: str) -> bytes:
    if isinstance(value, str):
        return to_bytes(value, field)
    # An integer id has one spelling. 1.10 or true could have stood for several.
    if type(value) is int:
        return b"%d" % value
    raise InputError(f"{field} must be a string or an integer, not {_shown(value)}")


def _is_delete(op: object) -> bool:
    deleted = _DELETES.get(_word(op))
    if deleted is None:
        raise InputError(
            f"op {_shown(op)} is not 'insert', 'delete' or 'clear': "
            "correct it, or name another column with --op-column"
        )
    return deleted


def _is_base64(encoding: object) -> bool:
    word = _word(encoding)
    if word not in ("", "utf-8", "base64"):
        raise InputError(f"the encoding field must be 'base64', 'utf-8' or empty, not {_shown(encoding)}")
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
