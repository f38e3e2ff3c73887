"""The original Roshi's protocol, on `/`."""

from binascii import b2a_base64
from decimal import Decimal
from functools import lru_cache, partial
from time import perf_counter_ns
from typing import Any, NamedTuple

from pydantic_core import to_json

from roshi.cursors import parse_original
from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, MAX_EXACT_INTEGER, Cursor, Event, Window
from roshi.farm.coordinator import Coordinator
from roshi.server.api.parsing import Parser, count_in_query, from_go_base64, parse_json, parse_query
from roshi.server.api.rendering import LargeReads, json_arrays, json_object, read_flags
from roshi.server.settings import Limits
from roshi.text import GO_BOOLEANS

#: Clients repeat a few short queries, and parsing one costs as much as the rest of the request.
_MAX_CACHED_QUERY_BYTES = 64
_WHOLE = b'{"key":"%b","score":%d,"member":"%b"}'
_OTHER = _WHOLE.replace(b"%d", b"%a")


class _Options(NamedTuple):
    offset: int
    limit: int
    coalesce: bool
    window: Window


class Original:
    def __init__(self, farm: Coordinator, limits: Limits, large_reads: LargeReads) -> None:
        self._farm, self._large_reads = farm, large_reads
        self._parser = Parser(limits, lenient=True)

    async def write(self, deleted: bool, body: bytes, query: bytes) -> bytes:
        started_ns = perf_counter_ns()
        events = await self._parser.events(body, from_go_base64)
        await self._farm.writer.write(events, deleted)
        verb = b"deleted" if deleted else b"inserted"
        return b'{"%b":%d,"duration":"%b"}\n' % (verb, len(events), _since(started_ns))

    async def select(self, body: bytes, query: bytes) -> bytes:
        started_ns = perf_counter_ns()
        options = (_cached_options if len(query) <= _MAX_CACHED_QUERY_BYTES else _options)(query)
        keys = self._parser.keys(parse_json(body), "the body", from_go_base64)
        count = self._parser.feed_rows if options.coalesce else self._parser.rows
        rows = count(len(keys), options.offset, options.limit)
        fields = await self._large_reads.admit(rows, partial(self._read, keys, options))
        return b'{"records":%b,"duration":"%b"}\n' % (fields, _since(started_ns))

    async def _read(self, keys: list[bytes], options: _Options) -> bytes:
        offset, limit, coalesce, window = options
        if coalesce:
            events, degraded, unavailable = await self._farm.reader.feed(keys, window, offset, limit)
            (records,) = await json_arrays([events], _encode)
            names = _names(keys) if unavailable else {}
        else:
            pages, degraded, unavailable = await self._farm.reader.select(keys, window, offset, limit)
            names = _names(keys)
            records = json_object(
                [names[key] for key in pages], await json_arrays([*pages.values()], _encode)
            )
        return records + read_flags(degraded, [names[key] for key in unavailable])


def _options(query: bytes) -> _Options:
    given = {name: value for name, value in reversed(parse_query(query)) if value}
    if "offset" in given and ("start" in given or "stop" in given):
        raise InputError("offset cannot be combined with start or stop")
    if (coalesce := GO_BOOLEANS.get(given.get("coalesce", "false"))) is None:
        raise InputError("coalesce must be true or false")
    before = after = None
    if "start" in given:
        before = Cursor(*parse_original(given["start"], "start"))
    if "stop" in given:
        score, member = parse_original(given["stop"], "stop")
        after = Cursor(score, member + b"\0")  # above that member in every key
    offset, limit = given.get("offset", "0"), given.get("limit", str(DEFAULT_LIMIT))
    return _Options(
        count_in_query(offset, "offset"), count_in_query(limit, "limit"), coalesce, Window(before, after)
    )


_cached_options = lru_cache(1024)(_options)


def _names(keys: list[bytes]) -> dict[bytes, bytes]:
    """Each key's JSON name. Bytes that are not UTF-8 are spelled `\\xff`, and no two names are equal."""
    try:
        return {key: to_json(key.decode()) for key in keys}
    except UnicodeDecodeError:
        taken, names = set(keys), {}
    for number, key in enumerate(keys):
        name = key.decode(errors="backslashreplace").encode()
        while name != key and name in taken:
            name += b"#%d" % number
        taken.add(name)
        names[key] = to_json(name.decode())
    return names


def _encode(events: list[Event]) -> bytes:
    """Scores are written as Go writes them: whole ones without a fraction."""
    rows: list[Any] = events
    if events[0].score > MAX_EXACT_INTEGER or events[-1].score < -MAX_EXACT_INTEGER:
        rows = [(key, _Huge(score), member) for key, score, member in events]
    texts = [
        (_WHOLE if score.is_integer() else _OTHER) % (b2a_base64(key), score, b2a_base64(member))
        for key, score, member in rows
    ]
    return b",".join(texts).replace(b"\n", b"")  # quicker than telling b2a_base64 to leave it out


class _Huge(float):
    """Below 1e21, Go writes the shortest digits that identify a float, and then zeros."""

    def is_integer(self) -> bool:
        return abs(self) < 1e21 and super().is_integer()

    def __int__(self) -> int:
        return int(Decimal(float.__repr__(self)))


def _since(started_ns: int) -> bytes:
    """A duration in Go's notation."""
    ns = perf_counter_ns() - started_ns
    if ns < 10**6:
        return b"%g\xc2\xb5s" % (ns / 1e3)
    return b"%gms" % (ns / 1e6) if ns < 10**9 else b"%gs" % (ns / 1e9)
