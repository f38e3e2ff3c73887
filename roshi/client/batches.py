"""From a caller's events to the bodies of write requests."""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, NamedTuple

from roshi.errors import InputError
from roshi.events import Event, to_events

Events = Iterable[tuple[bytes | str, float | datetime, bytes | str]]


class BatchLimits(NamedTuple):
    max_events: int
    max_body_bytes: int


def checked(events: Events) -> list[Event]:
    return to_events(_in_seconds(index, event) for index, event in enumerate(events))


def _in_seconds(index: int, event: object) -> Any:
    match event:
        case (key, datetime() as moment, member):
            if moment.utcoffset() is None:
                raise InputError(f"event {index}: a datetime needs a time zone, as in datetime.now(UTC)")
            return key, moment.timestamp(), member
    return event


def bodies(events: list[Event], limits: BatchLimits) -> Iterator[tuple[int, bytes]]:
    """Each body with its number of events. An event that fits in no body goes alone."""
    rows: list[bytes] = []
    size = 1  # a row counts the comma or bracket after it, which leaves the opening bracket
    for key, score, member in events:
        row = b'{"key":"%b","score":%a,"member":"%b"}' % (b64encode(key), float(score), b64encode(member))
        if rows and (len(rows) == limits.max_events or size + len(row) + 1 > limits.max_body_bytes):
            yield len(rows), b"[%b]" % b",".join(rows)
            rows, size = [], 1
        rows.append(row)
        size += len(row) + 1
    if rows:
        yield len(rows), b"[%b]" % b",".join(rows)
