"""The bodies of the original's protocol, read as leniently as Go reads them.

msgspec takes the usual body, in as little as a tenth of the time, as it decodes base64 itself. Any other body
is put in the form of `/v1` and given to that validator, which takes it or names its fault.
"""

import contextlib
from collections.abc import Awaitable
from typing import Annotated, Any

import msgspec
from pydantic_core import from_json

from roshi.errors import InputError
from roshi.events import Event, new_event, to_score
from roshi.server.api import shapes
from roshi.server.api.bodies import JsonError, parse_array
from roshi.server.api.validation import Validator
from roshi.server.settings import Limits
from roshi.support.text import printable


class OriginalBodies:
    def __init__(self, limits: Limits) -> None:
        key: Any = Annotated[bytes, msgspec.Meta(max_length=limits.max_key_bytes)]
        member: Any = Annotated[bytes, msgspec.Meta(max_length=limits.max_member_bytes)]
        event: Any = msgspec.defstruct(
            "Event", [("key", key), ("score", float), ("member", member)], gc=False
        )
        self._usual_keys = msgspec.json.Decoder(list[key]).decode
        self._usual_events = msgspec.json.Decoder(list[event]).decode
        self._any_keys = Validator(shapes.Key, limits, base64=True, noun="key")
        self._any_events = Validator(shapes.Event, limits, base64=True, noun="event")
        self._limits = limits

    def keys(self, body: bytes) -> Awaitable[list[bytes]]:
        return parse_array(body, self._keys, "key", self._limits, "max_keys")

    def events(self, body: bytes) -> Awaitable[list[Event]]:
        return parse_array(body, self._events, "event", self._limits, "max_events")

    def _keys(self, body: bytes, first: int) -> list[bytes]:
        try:
            keys: list[bytes] = self._usual_keys(body)
        except (ValueError, RecursionError):
            keys = self._any_keys.python(_as_v1(body, _string), first)
        return keys

    def _events(self, body: bytes, first: int) -> list[Event]:
        try:
            return [new_event((e.key, e.score + 0.0, e.member)) for e in self._usual_events(body)]
        except (ValueError, RecursionError):
            return shapes.to_events(self._any_events.python(_as_v1(body, _event), first))


def _as_v1(body: bytes, convert: Any) -> Any:
    """Go writes a slice that was never set as null. NaN is let through, so that its event can be named."""
    try:
        items = from_json(body, cache_strings="keys")
    except ValueError as error:
        raise JsonError(printable(str(error))) from None
    return list(map(convert, items or ())) if items is None or type(items) is list else items


def _string(value: Any) -> Any:
    return "" if value is None else value


def _event(item: Any) -> Any:
    """Go takes names in any case, ignores other fields, and rounds an integer to a float."""
    if type(item) is not dict:
        return item
    given = {name.lower(): value for name, value in item.items()} | item
    event = {name: _string(given[name]) for name in ("key", "member") if name in given}
    if "score" in given:
        event["score"] = given["score"]
        with contextlib.suppress(InputError):  # the validator will say it
            event["score"] = to_score(given["score"], rounding=True)
    return event
