"""From a request's bytes to checked values. Both protocols share these rules and their limits."""

import asyncio
import re
from binascii import a2b_base64
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl

from pydantic_core import from_json

from roshi.cluster.reads import MAX_KEYS_PER_JOB
from roshi.errors import InputError
from roshi.events import Event, new_event, to_score
from roshi.server.settings import Limits
from roshi.text import printable, quoted

#: A large request gives other requests a turn after this many events, on its way in and out.
EVENTS_PER_TURN = 2_000
_FIELDS = ("key", "score", "member")
_COUNT = re.compile(r"\+?\d{1,18}", re.ASCII)

#: Turns a JSON value into bytes. Its second argument names the field, for errors.
Decoder = Callable[[Any, str], bytes]


def parse_json(body: bytes) -> Any:
    """NaN is let through, so that the error can name the event that has it."""
    try:
        return from_json(body, cache_strings="keys")
    except ValueError as error:
        raise InputError(f"the body is not valid JSON: {printable(str(error))}") from None


def parse_query(query: bytes) -> list[tuple[str, str]]:
    """Bytes that are not UTF-8 come out as surrogates, which no decoder accepts."""
    return parse_qsl(query.decode(errors="surrogateescape"), keep_blank_values=True, errors="surrogateescape")


def _base64_decoder(*, null_is_empty: bool) -> Decoder:
    def decode(value: Any, field: str) -> bytes:
        try:
            return a2b_base64(value, strict_mode=True)
        except (ValueError, TypeError):
            if value is None and null_is_empty:
                return b""
            if isinstance(value, str) and (joined := re.sub("[\r\n]", "", value)) != value:
                return decode(joined, field)  # many encoders wrap their lines
            raise InputError(f"{field} must be a string in padded, standard base64") from None

    return decode


from_base64 = _base64_decoder(null_is_empty=False)
#: Go writes a []byte that was never set as null.
from_go_base64 = _base64_decoder(null_is_empty=True)


def parse_count(value: Any, field: str) -> int:
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise InputError(f"{field} must be an integer, 0 or more")
    return value


def count_in_query(text: str, field: str) -> int:
    return parse_count(int(text) if _COUNT.fullmatch(text) else None, field)


def refuse_unknown(names: Any, known: tuple[str, ...], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"unknown {kind} {quoted(name)}: expected {', '.join(known)}")


class Parser:
    """A `lenient` parser is the original's: any case in names, extra fields, and rounded integers."""

    def __init__(self, limits: Limits, *, lenient: bool) -> None:
        self._limits, self._lenient = limits, lenient

    async def events(self, body: bytes, decode: Decoder) -> list[Event]:
        items = self._list(parse_json(body), "the body", "events", "max_events")
        limits, lenient = self._limits, self._lenient
        max_key, max_member = limits.max_key_bytes, limits.max_member_bytes
        events: list[Event] = []
        try:
            for item in items:
                try:
                    key, score, member = item["key"], item["score"], item["member"]
                except (KeyError, TypeError):
                    key, score, member = self._fields(item)
                if not lenient and len(item) != len(_FIELDS):
                    refuse_unknown(item, _FIELDS, "field")
                key, member = decode(key, "key"), decode(member, "member")
                if len(key) > max_key:
                    raise InputError(f"key is longer than {limits.describe('max_key_bytes')}")
                if len(member) > max_member:
                    raise InputError(f"member is longer than {limits.describe('max_member_bytes')}")
                events.append(new_event((key, to_score(score, lenient), member)))
                if not len(events) % EVENTS_PER_TURN:
                    await asyncio.sleep(0)
        except InputError as error:
            raise InputError(f"event {len(events)}: {error}") from None
        return events

    def keys(self, value: Any, field: str, decode: Decoder) -> list[bytes]:
        """The distinct keys, in the order given."""
        keys: list[bytes] = []
        items = self._list(value, field, "keys", "max_keys")
        try:
            for item in items:
                if len(key := decode(item, "key")) > self._limits.max_key_bytes:
                    raise InputError(f"key is longer than {self._limits.describe('max_key_bytes')}")
                keys.append(key)
        except InputError as error:
            raise InputError(f"key {len(keys)}: {error}") from None
        return keys if len(keys) == 1 else list(dict.fromkeys(keys))

    def rows(self, pages: int, offset: int, limit: int) -> int:
        """How many rows a read may touch. Rows that an offset skips are read too."""
        if (rows := (pages or 1) * (offset + limit)) > self._limits.max_rows:
            product = "offset + limit" if pages <= 1 else "keys × (offset + limit)"
            raise InputError(f"{product} is more rows than {self._limits.describe('max_rows')}")
        return rows

    def feed_rows(self, keys: int, offset: int, limit: int) -> int:
        """As `rows`. The limit counts one page, though each job over many keys brings its own."""
        return self.rows(1, offset, limit) * (1 + keys // MAX_KEYS_PER_JOB)

    def _list(self, value: Any, field: str, what: str, limit: str) -> list[Any]:
        if value is None and self._lenient:
            return []
        if type(value) is not list:
            raise InputError(f"{field} must be a JSON array of {what}")
        if len(value) > getattr(self._limits, limit):
            raise InputError(f"{len(value)} {what} are more than {self._limits.describe(limit)}")
        return value

    def _fields(self, item: Any) -> tuple[Any, Any, Any]:
        if type(item) is not dict:
            raise InputError("must be an object with key, score and member")
        if self._lenient:
            item = {name.lower(): value for name, value in item.items()}
        for name in _FIELDS:
            if name not in item:
                raise InputError(f"{name} is missing")
        return item["key"], item["score"], item["member"]
