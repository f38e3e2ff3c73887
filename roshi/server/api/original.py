"""The original Roshi's protocol, on `/`."""

import re
from collections.abc import Awaitable, Callable
from decimal import Decimal
from functools import lru_cache, partial
from time import perf_counter_ns
from typing import NamedTuple

from msgspec import Raw

from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, Cursor, Window
from roshi.farm.coordinator import Coordinator
from roshi.server.access.grants import Right
from roshi.server.api.bodies import ArrayBody
from roshi.server.api.decoding import OriginalEventDecoder, OriginalKeyDecoder
from roshi.server.api.endpoints import Endpoint
from roshi.server.api.queries import original_cursor, parse_query
from roshi.server.api.reading import ReadLimiter
from roshi.server.api.rendering import (
    EventEncoder,
    array_body,
    collect,
    flag_parts,
    records_body,
)
from roshi.server.http.messages import Body, Request
from roshi.server.settings import Limits
from roshi.support.text import GO_BOOLEANS

#: Clients repeat a few short queries, and a cursor makes one long.
_MAX_CACHED_QUERY_BYTES = 64
_COUNT = re.compile(r"\+?\d{1,18}", re.ASCII)


class _SelectOptions(NamedTuple):
    """What the query string of a select asks for."""

    offset: int
    limit: int
    coalesce: bool
    window: Window


class Original:
    """Serves the three methods of `/`."""

    def __init__(self, farm: Coordinator, limits: Limits, limiter: ReadLimiter) -> None:
        self._farm, self._limits, self._limiter = farm, limits, limiter
        self._events = ArrayBody(OriginalEventDecoder(limits).decode, "event", limits, "max_events")
        self._keys = ArrayBody(OriginalKeyDecoder(limits).decode, "key", limits, "max_keys")

    def endpoints(self) -> dict[bytes, dict[bytes, Endpoint]]:
        """Return its endpoints, by path and method. The original answers 500 when the farm cannot."""
        return {
            b"/": {
                b"GET": Endpoint(Right.READ, self.select, 500),
                b"POST": Endpoint(Right.INSERT, partial(self.write, False), 500),
                b"DELETE": Endpoint(Right.DELETE, partial(self.write, True), 500),
            }
        }

    async def write(self, deleted: bool, request: Request) -> Body:
        started_ns, body = perf_counter_ns(), bytes(request.body)
        if (events := self._events.at_once(body)) is None:
            events = await self._events.in_pieces(body)
        if request.grant:
            request.grant.vet(event.key for event in events)
        await self._farm.writer.write(events, deleted)
        verb = b"deleted" if deleted else b"inserted"
        return [b'{"%b":%d,"duration":"%b"}\n' % (verb, len(events), _since(started_ns))]

    def select(self, request: Request) -> Awaitable[Body]:
        started_ns = perf_counter_ns()
        is_short = len(request.query) <= _MAX_CACHED_QUERY_BYTES
        query = _cached_query_of(request.query) if is_short else _query_of(request.query)
        if (keys := self._keys.at_once(bytes(request.body))) is None:
            return self._select_by_long_body(request, query, started_ns)
        return self._select(request, keys, query, started_ns)

    async def _select_by_long_body(self, request: Request, query: _SelectOptions, started_ns: int) -> Body:
        return await self._select(request, await self._keys.in_pieces(bytes(request.body)), query, started_ns)

    def _select(
        self, request: Request, keys: list[bytes], query: _SelectOptions, started_ns: int
    ) -> Awaitable[Body]:
        if len(keys) > 1:
            keys = list(dict.fromkeys(keys))
        if request.grant:
            request.grant.vet(keys)
        count = self._limiter.feed_rows if query.coalesce else self._limiter.select_rows
        return self._limiter.run(
            count(len(keys), query.offset, query.limit), self._read(keys, query, started_ns)
        )

    async def _read(self, keys: list[bytes], query: _SelectOptions, started_ns: int) -> Body:
        offset, limit, coalesce, window = query
        reader, limits = self._farm.reader, self._limits
        if coalesce:
            events, degraded, unavailable = await reader.feed(
                keys, window, offset, limit, limits.max_answer_bytes
            )
            body = await array_body(b'{"records":', events, _encode, limits)
            name = _namer(keys if unavailable else [])
        else:
            pages, degraded, unavailable = await reader.select_pages(
                keys, window, offset, limit, limits.max_answer_bytes
            )
            name = _namer(keys)
            body = await records_body(pages, name, _encode, limits)
        if degraded or unavailable:
            body += await collect(b"", flag_parts(degraded, unavailable, name), limits)
        body[-1] += b',"duration":"%b"}\n' % _since(started_ns)
        return body


def _query_of(query: bytes) -> _SelectOptions:
    given = {name: value for name, value in reversed(parse_query(query)) if value}
    if "offset" in given and ("start" in given or "stop" in given):
        raise InputError("offset cannot be combined with start or stop")
    if (coalesce := GO_BOOLEANS.get(given.get("coalesce", "false"))) is None:
        raise InputError("coalesce must be true or false")
    before = after = None
    if "start" in given:
        before = Cursor(*original_cursor(given["start"], "start"))
    if "stop" in given:
        score, member = original_cursor(given["stop"], "stop")
        after = Cursor(score, member + b"\0")  # above that member in every key
    offset, limit = given.get("offset", "0"), given.get("limit", str(DEFAULT_LIMIT))
    return _SelectOptions(_count(offset, "offset"), _count(limit, "limit"), coalesce, Window(before, after))


_cached_query_of = lru_cache(1024)(_query_of)


def _count(text: str, field: str) -> int:
    if not _COUNT.fullmatch(text):
        raise InputError(f"{field} must be an integer, 0 or more")
    return int(text)


def _namer(keys: list[bytes]) -> Callable[[bytes], str]:
    """Names each key, once. Bytes that are not UTF-8 are spelled `\\xff`, and no two names are equal.

    That spelling is slow, so a name is made only when the answer comes to it.
    """
    try:
        b" ".join(keys).decode()
    except UnicodeDecodeError:
        taken, numbers = set(keys), {key: number for number, key in enumerate(keys)}
    else:
        return bytes.decode

    def spell(key: bytes) -> str:
        name = key.decode(errors="backslashreplace").encode()
        while name != key and name in taken:
            name += b"#%d" % numbers[key]
        taken.add(name)
        return name.decode()

    return spell


def _as_go_spells(score: float) -> int | Raw:
    """Below 1e21, Go writes the shortest digits that identify a float, and then zeros."""
    return int(Decimal(repr(score))) if abs(score) < 1e21 else Raw(repr(score))


_encode = EventEncoder(text=False, spell_huge=_as_go_spells).encode


def _since(started_ns: int) -> bytes:
    """A duration in Go's notation."""
    ns = perf_counter_ns() - started_ns
    if ns < 10**6:
        return b"%g\xc2\xb5s" % (ns / 1e3)
    return b"%gms" % (ns / 1e6) if ns < 10**9 else b"%gs" % (ns / 1e9)
