"""The `/v1` API: plain JSON, and feeds with cursors."""

from binascii import b2a_base64
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

from pydantic_core import to_json

from roshi.cursors import format_v1, parse_v1
from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, Cursor, Event, Window, plain_score, to_bytes
from roshi.farm.coordinator import Coordinator
from roshi.server.api.parsing import (
    Decoder,
    Parser,
    count_in_query,
    from_base64,
    parse_count,
    parse_json,
    parse_query,
    refuse_unknown,
)
from roshi.server.api.rendering import LargeReads, json_arrays, json_object, read_flags
from roshi.server.settings import Limits
from roshi.text import quoted

#: The `newer` cursor of a feed that has no events yet.
_BEGINNING = Cursor(-inf)


class _Encoding(NamedTuple):
    decode: Decoder
    spell: Callable[[bytes], str]

    def events(self, events: list[Event]) -> bytes:
        spell = self.spell
        rows = [{"key": spell(k), "score": plain_score(score), "member": spell(m)} for k, score, m in events]
        return to_json(rows)[1:-1]

    def names(self, keys: Any) -> list[bytes]:
        return [to_json(self.spell(key)) for key in keys]


def _from_text(value: Any, field: str) -> bytes:
    if type(value) is not str:
        raise InputError(f"{field} must be a string")
    return to_bytes(value, field)


def _to_text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise InputError(
            f"the stored value {quoted(value)} is not UTF-8: ask with ?encoding=base64"
        ) from None


_ENCODINGS = {
    "text": _Encoding(_from_text, _to_text),
    "base64": _Encoding(from_base64, lambda value: b2a_base64(value, newline=False).decode()),
}


class V1:
    def __init__(self, farm: Coordinator, limits: Limits, large_reads: LargeReads) -> None:
        self._farm, self._large_reads = farm, large_reads
        self._parser = Parser(limits, lenient=False)

    async def write(self, deleted: bool, body: bytes, query: bytes) -> bytes:
        events = await self._parser.events(body, _encoding_of(query).decode)
        await self._farm.writer.write(events, deleted)
        return b'{"%b":%d}\n' % (b"deleted" if deleted else b"inserted", len(events))

    async def select(self, body: bytes, query: bytes) -> bytes:
        encoding, request = _encoding_of(query), _request(body, ("keys", "offset", "limit"))
        keys = self._parser.keys(request.get("keys"), "keys", encoding.decode)
        offset = parse_count(request.get("offset", 0), "offset")
        limit = parse_count(request.get("limit", DEFAULT_LIMIT), "limit")
        rows = self._parser.rows(len(keys), offset, limit)
        return await self._large_reads.admit(rows, partial(self._select, keys, offset, limit, encoding))

    async def feed(self, body: bytes, query: bytes) -> bytes:
        return await self._start_feed(
            _request(body, ("keys", "limit", "before", "after")), _encoding_of(query)
        )

    async def feed_by_query(self, body: bytes, query: bytes) -> bytes:
        pairs = parse_query(query)
        request: dict[str, Any] = _single_values(pairs, ("key", "limit", "before", "after", "encoding"))
        encoding = _encoding(request)
        if "key" not in request:
            raise InputError("key is missing: ask for ?key=a&key=b")
        request["keys"] = [value for name, value in pairs if name == "key"]
        if "limit" in request:
            request["limit"] = count_in_query(request["limit"], "limit")
        return await self._start_feed(request, encoding)

    async def _select(self, keys: list[bytes], offset: int, limit: int, encoding: _Encoding) -> bytes:
        pages, degraded, unavailable = await self._farm.reader.select(keys, Window(), offset, limit)
        records = json_object(encoding.names(pages), await json_arrays([*pages.values()], encoding.events))
        return b'{"records":%b%b}\n' % (records, read_flags(degraded, encoding.names(unavailable)))

    async def _start_feed(self, request: dict[str, Any], encoding: _Encoding) -> bytes:
        keys = self._parser.keys(request.get("keys"), "keys", encoding.decode)
        if not (limit := parse_count(request.get("limit", DEFAULT_LIMIT), "limit")):
            raise InputError("limit must be 1 or more")
        before, after = (
            None if request.get(name) is None else parse_v1(request[name], name)
            for name in ("before", "after")
        )
        if before and after:
            raise InputError("before and after cannot be combined")
        window = Window(before, after, oldest_first=after is not None)
        rows = self._parser.feed_rows(len(keys), 0, limit)
        return await self._large_reads.admit(rows, partial(self._feed, keys, window, limit, encoding))

    async def _feed(self, keys: list[bytes], window: Window, limit: int, encoding: _Encoding) -> bytes:
        # Going back, one event more shows whether this page is the last.
        found, degraded, unavailable = await self._farm.reader.feed(
            keys, window, 0, limit + (not window.after)
        )
        events = found[:limit]
        newer = Cursor.above(events[0]) if events else window.origin or _BEGINNING
        older: Cursor | None = Cursor.below(events[-1]) if events else window.after
        if window.after == _BEGINNING or (not window.after and len(found) <= limit):
            older = None
        return b'{"events":%b,"older":%b,"newer":%b%b}\n' % (
            *await json_arrays([events], encoding.events),
            to_json(older and format_v1(older)),
            to_json(format_v1(newer)),
            read_flags(degraded, encoding.names(unavailable)),
        )


def _request(body: bytes, known: tuple[str, ...]) -> dict[str, Any]:
    """A misspelt field is refused: ignoring `befor` would hand out the first page for ever."""
    if type(request := parse_json(body)) is not dict:
        raise InputError(f"the body must be a JSON object with {', '.join(known)}")
    refuse_unknown(request, known, "field")
    return request


def _single_values(pairs: list[tuple[str, str]], known: tuple[str, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, value in pairs:
        refuse_unknown([name], known, "query parameter")
        if name in values and name != "key":
            raise InputError(f"{name} is given more than once")
        values[name] = value
    return values


def _encoding(parameters: dict[str, str]) -> _Encoding:
    if (encoding := _ENCODINGS.get(parameters.get("encoding", "text"))) is None:
        raise InputError("encoding must be text or base64")
    return encoding


def _encoding_of(query: bytes) -> _Encoding:
    return _encoding(_single_values(parse_query(query), ("encoding",))) if query else _ENCODINGS["text"]
