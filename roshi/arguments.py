"""What callers give a client or a `Farm`, checked and turned into bytes and numbers. No I/O."""

from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, TypeVar
from uuid import UUID

from roshi.errors import ConfigError, InputError
from roshi.events import UNITS_PER_SECOND, Cursor, Event, new_event, to_bytes, to_score

T = TypeVar("T")

#: A key or a member. Text stands for its UTF-8, and an integer or a UUID for its text.
Name = bytes | str | int | UUID
#: A datetime needs a time zone.
Score = float | datetime
#: What a datetime becomes: seconds, milliseconds or microseconds since 1970.
Unit = Literal["s", "ms", "us"]
AnyCursor = Cursor[float] | Cursor[datetime]

#: What a read takes: one key, or several.
Keys = Name | Iterable[Name]
#: Each row of these three is a tuple, or a dict with the same fields.
Events = Iterable[tuple[Name, Score, Name] | Mapping[str, Any]]
Pairs = Iterable[tuple[Name, Name] | Mapping[str, Any]]
Floors = Iterable[tuple[Name, Score] | Mapping[str, Any]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
#: These can be iterated, and would then pass for a row or a list of keys.
_STRINGS = (str, bytes, bytearray, memoryview)


def check_unit(unit: Unit) -> Unit:
    if not (isinstance(unit, str) and unit in UNITS_PER_SECOND):
        raise ConfigError(f"the unit must be one of {', '.join(UNITS_PER_SECOND)}")
    return unit


def check_counts(least: int = 0, /, **values: object) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int) or value < least:
            raise InputError(f"{name} must be an integer, {least} or more")


def to_name(value: object, field: str) -> bytes:
    if isinstance(value, bytes | str):
        return to_bytes(value, field)
    if isinstance(value, UUID):
        return str(value).encode()
    if isinstance(value, bool) or not isinstance(value, int):  # 1.0 and True have several spellings
        raise InputError(f"{field} must be text or bytes, an integer or a UUID, not {type(value).__name__}")
    try:
        return b"%d" % value
    except ValueError:
        raise InputError(f"{field} has too many digits") from None


def to_keys(keys: Keys) -> list[bytes]:
    """Return the distinct keys of a read, in the order given."""
    if isinstance(keys, _STRINGS) or not isinstance(keys, Iterable):
        return [to_name(keys, "key")]
    return list({key if type(key) is bytes else to_name(key, "key"): None for key in keys})


def score_of(value: object, unit: Unit) -> float:
    if isinstance(value, int | float):
        return to_score(value)
    if not isinstance(value, datetime):
        raise InputError(f"score must be a number (int or float) or a datetime, not {type(value).__name__}")
    if value.utcoffset() is None:
        raise InputError("a datetime needs a time zone, as in datetime.now(UTC)")
    # Integers up to the one division, so that a whole millisecond is a whole score.
    return (value - _EPOCH) // _MICROSECOND * UNITS_PER_SECOND[unit] / UNITS_PER_SECOND["us"]


def to_bound(value: Score | None, field: str, unit: Unit) -> float | None:
    try:
        return None if value is None else score_of(value, unit)
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def to_cursor(value: object, field: str, unit: Unit) -> Cursor | None:
    if value is None:
        return None
    if isinstance(value, str):
        return Cursor.parse(value, field)
    if isinstance(value, Cursor) and isinstance(value.score, datetime):
        value = value._replace(score=to_bound(value.score, field, unit))
    if not (isinstance(value, Cursor) and value.well_formed):
        raise InputError(
            f"{field} must be a Cursor: its score a number or a datetime, its member and key bytes"
        )
    return value


def to_events(events: Events, unit: Unit = "s") -> list[Event]:
    def build(key: object, score: object, member: object) -> Event:
        return new_event((to_name(key, "key"), score_of(score, unit), to_name(member, "member")))

    return _rows(events, "event", ("key", "score", "member"), build)


def to_pairs(pairs: Pairs) -> list[tuple[bytes, bytes]]:
    return _rows(pairs, "pair", ("key", "member"), lambda k, m: (to_name(k, "key"), to_name(m, "member")))


def to_floors(floors: Floors, unit: Unit) -> list[tuple[bytes, float]]:
    return _rows(floors, "floor", ("key", "score"), lambda k, s: (to_name(k, "key"), score_of(s, unit)))


def _rows(rows: object, noun: str, fields: tuple[str, ...], build: Callable[..., T]) -> list[T]:
    """Check a whole batch, so that a bad row stops it before any of it is sent."""
    shape = f"({', '.join(fields)})"
    if isinstance(rows, (*_STRINGS, Mapping)) or not isinstance(rows, Iterable) or _is_one_row(rows, fields):
        raise InputError(f"expected a list of {noun}s: put a single one in a list too, as in [{shape}]")
    checked = []
    for index, row in enumerate(rows):
        try:
            values = row if type(row) is tuple else _values(row, fields)
            if len(values) != len(fields):
                raise InputError(f"must be {shape}, or a dict with those fields")
            checked.append(build(*values))
        except InputError as error:
            raise InputError(f"{noun} {index}: {error}") from None
    return checked


def _is_one_row(rows: object, fields: tuple[str, ...]) -> bool:
    return isinstance(rows, tuple | list) and len(rows) == len(fields) and isinstance(rows[0], Name)


def _values(row: object, fields: tuple[str, ...]) -> tuple[object, ...]:
    if not isinstance(row, Mapping):
        return tuple(row) if isinstance(row, Iterable) and not isinstance(row, _STRINGS) else ()
    if missing := [field for field in fields if field not in row]:
        raise InputError(f"{missing[0]} is missing")
    if len(row) > len(fields):  # such as "op": "delete", which must not be passed over
        raise InputError(f"has a field other than {', '.join(fields)}")
    return tuple(row[field] for field in fields)
