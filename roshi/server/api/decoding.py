"""Decoding the arrays that requests send in bulk: events, and the keys of the original's protocol.

msgspec takes the usual body, in a fraction of pydantic's time, and decodes base64 itself. It accepts only
what the `Validator` would. Any other body goes to that, which takes it after all or names its fault.
"""

import contextlib
from typing import Annotated, Any

import msgspec
from pydantic_core import from_json

from roshi.errors import InputError
from roshi.events import MAX_EXACT_INTEGER, Event, new_event, to_score
from roshi.server.api import shapes
from roshi.server.api.bodies import JsonError
from roshi.server.api.validation import Validator
from roshi.server.settings import Limits
from roshi.support.text import printable

_MAX_BYTES_PER_CHARACTER = 4
_REFUSALS = (ValueError, RecursionError)


def _string(max_bytes: int, base64: bool) -> Any:
    if base64:
        return Annotated[bytes, msgspec.Meta(max_length=max_bytes)]
    return Annotated[str, msgspec.Meta(max_length=max_bytes // _MAX_BYTES_PER_CHARACTER)]


class EventDecoder:
    """Decodes the body of an insert or a delete of `/v1`."""

    def __init__(self, limits: Limits, *, base64: bool) -> None:
        fields = [
            ("key", _string(limits.max_key_bytes, base64)),
            ("score", Annotated[float, msgspec.Meta(gt=-MAX_EXACT_INTEGER, lt=MAX_EXACT_INTEGER)]),
            ("member", _string(limits.max_member_bytes, base64)),
        ]
        event: Any = msgspec.defstruct("Event", fields, gc=False, forbid_unknown_fields=True)
        self._usual = msgspec.json.Decoder(list[event]).decode
        self._validator = Validator(shapes.Event, limits, base64=base64, noun="event")
        self._base64 = base64

    def decode(self, body: bytes, first: int) -> list[Event]:
        """`first` is the index of its first event in the request. Adding 0.0 makes -0.0 what Redis stores."""
        try:
            items = self._usual(body)
        except _REFUSALS:
            return [new_event((e["key"], e["score"] + 0.0, e["member"])) for e in self._unusual(body, first)]
        if self._base64:
            return [new_event((e.key, e.score + 0.0, e.member)) for e in items]
        return [new_event((e.key.encode(), e.score + 0.0, e.member.encode())) for e in items]

    def _unusual(self, body: bytes, first: int) -> Any:
        return self._validator.json(body, first)


class OriginalEventDecoder(EventDecoder):
    """Decodes the events of the original's protocol, as leniently as Go does."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits, base64=True)

    def _unusual(self, body: bytes, first: int) -> Any:
        return self._validator.python(_as_v1(body, _event), first)


class OriginalKeyDecoder:
    """Decodes the keys of the original's select, as leniently as Go does."""

    def __init__(self, limits: Limits) -> None:
        key = _string(limits.max_key_bytes, base64=True)
        self._usual = msgspec.json.Decoder(list[key]).decode  # type: ignore[valid-type]
        self._validator = Validator(shapes.Key, limits, base64=True, noun="key")

    def decode(self, body: bytes, first: int) -> list[bytes]:
        try:
            keys: list[bytes] = self._usual(body)
        except _REFUSALS:
            keys = self._validator.python(_as_v1(body, _null_as_empty), first)
        return keys


def _as_v1(body: bytes, convert: Any) -> Any:
    """Put an array of the original's protocol in the form of `/v1`, by converting each of its items.

    Go writes a slice that was never set as null. NaN is let through, so that its event can be named.
    """
    try:
        items = from_json(body, cache_strings="keys")
    except ValueError as error:
        raise JsonError(printable(str(error))) from None
    if items is None:
        return []
    return list(map(convert, items)) if type(items) is list else items


def _null_as_empty(value: Any) -> Any:
    return "" if value is None else value


def _event(item: Any) -> Any:
    """Go takes names in any case, ignores other fields, and rounds an integer to a float."""
    if type(item) is not dict:
        return item
    given = {name.lower(): value for name, value in item.items()} | item
    event = {name: _null_as_empty(given[name]) for name in ("key", "member") if name in given}
    if "score" in given:
        event["score"] = given["score"]
        with contextlib.suppress(InputError):  # the validator will say it
            event["score"] = to_score(given["score"], rounding=True)
    return event
