"""The `/v1` API: plain JSON, feeds with cursors, and watches. `endpoints` lists its operations."""

import functools
import logging
from collections.abc import Awaitable
from math import inf
from typing import Any

from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, EVERYTHING, Cursor, Event, Window, plain_score, to_score
from roshi.farm.changes.feed_watch import open_watch
from roshi.farm.changes.position import Position
from roshi.farm.clearing import refuse_wrong_units
from roshi.farm.coordinator import Coordinator
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.removal import remove
from roshi.farm.writing.outcome import Outcome
from roshi.feeds import CountOptions, Feed, total_of
from roshi.groups import Grouping
from roshi.server.api import scope, shapes
from roshi.server.api.dispatch import Dispatcher, Encoding
from roshi.server.api.endpoints import OPERATIONS, Endpoint
from roshi.server.api.reading import ReadLimiter
from roshi.server.api.rendering import (
    array_body,
    collect,
    groups_parts,
    read_flags,
    records_body,
    to_json,
    with_cursors,
)
from roshi.server.api.watches import Watches
from roshi.server.http.messages import Body, Request, Stream
from roshi.server.settings import Limits
from roshi.support.text import plural, quoted

log = logging.getLogger("roshi")

MAX_CLEARS_LOGGED = 100
#: The `newer` cursor of a feed that has no events yet.
_BEGINNING = Cursor(-inf)
_FEED_OPTIONS = frozenset(CountOptions.__annotations__)

_Keys = list[bytes]
_FeedFields = shapes.Feed[bytes, _Keys, _Keys]
_GroupsFields = shapes.Groups[bytes, _Keys, _Keys]


class V1:
    """Serves the operations of `/v1`. Each method takes fields that have passed their checks."""

    def __init__(self, farm: Coordinator, limits: Limits, limiter: ReadLimiter, watches: Watches) -> None:
        self._farm, self._limits, self._limiter, self._watches = farm, limits, limiter, watches
        # Going back, one event more shows whether a page is the last. It is no part of the answer.
        self._feed_limits = FeedLimits(limits.max_answer_bytes + limits.max_member_bytes, limits.max_keys)

    def endpoints(self) -> dict[bytes, dict[bytes, Endpoint]]:
        return {
            b"/v1/" + name.encode(): Dispatcher(operation, getattr(self, name), self._limits).endpoints
            for name, operation in OPERATIONS.items()
        }

    async def insert(self, events: list[Event], *_: object) -> Body:
        return _receipt(b"inserted", len(events), await self._farm.writer.write(events, False))

    async def delete(self, events: list[Event], *_: object) -> Body:
        return _receipt(b"deleted", len(events), await self._farm.writer.write(events, True))

    async def remove(self, fields: shapes.Remove[bytes, _Keys], *_: object) -> Body:
        feed = Feed([fields["key"]], parts=fields.get("parts"), where=fields.get("where", {})).checked()
        removed = await remove(self._farm.reader, self._farm.writer, feed, _within(EVERYTHING, fields))
        return [b'{"removed":%d}\n' % removed]

    async def clear(self, items: list[shapes.Clear[bytes]], _: Encoding, request: Request) -> Body:
        floors = [(item["key"], to_score(item["score"])) for item in items]
        unforced = {number: floors[number] for number, item in enumerate(items) if not item.get("force")}
        await refuse_wrong_units(self._farm.reader, self._farm.pool, unforced)
        _log_clear(items, request)
        await self._farm.writer.clear(floors)
        return [b'{"cleared":%d}\n' % len(items)]

    def select(self, fields: shapes.Select[_Keys], encoding: Encoding, _: Request) -> Awaitable[Body]:
        keys, window = _distinct(fields["keys"]), _within(EVERYTHING, fields)
        offset, limit = fields.get("offset", 0), fields.get("limit", DEFAULT_LIMIT)
        rows = self._limiter.select_rows(len(keys), offset, limit)
        return self._limiter.run(rows, self._select(keys, window, offset, limit, encoding))

    async def _select(self, keys: _Keys, window: Window, offset: int, limit: int, encoding: Encoding) -> Body:
        reader, max_bytes = self._farm.reader, self._limits.max_answer_bytes
        pages, degraded, unavailable = await reader.select_pages(keys, window, offset, limit, max_bytes)
        body = await records_body(pages, encoding.name, encoding.events, self._limits)
        body[-1] += read_flags(degraded, unavailable, encoding.name) + b"}\n"
        return body

    def feed(self, fields: _FeedFields, encoding: Encoding, request: Request) -> Awaitable[Body]:
        if fields.get("before") and fields.get("after"):
            raise InputError("before and after cannot be combined")
        feed, limit = _feed_of(fields, request), fields.get("limit", DEFAULT_LIMIT)
        rows = self._limiter.feed_rows(len(feed.keys), 0, limit)
        return self._limiter.run(rows, self._feed(feed, limit, fields, encoding, self._limits_of(request)))

    async def _feed(
        self, feed: Feed, limit: int, fields: _FeedFields, encoding: Encoding, limits: FeedLimits
    ) -> Body:
        before, after = fields.get("before"), fields.get("after")
        bounds = _within(EVERYTHING, fields)
        window = _within(Window(before, after, after is not None), fields)
        wanted = limit if after else limit + 1
        found = await self._farm.reader.page(
            feed, bounds, window, 0, wanted, limits, fields.get("partial", False)
        )
        events, has_more = found.events[:limit], len(found.events) > limit
        found.events.clear()  # so that a large page is freed as it is written
        Allowance(self._limits.max_answer_bytes).spend(events)
        older, newer = _cursors(events, has_more, found.rest, fields)
        encode = encoding.events
        if fields.get("cursors"):
            encode = functools.partial(with_cursors, encode)
        body = await array_body(b'{"events":', events, encode, self._limits)
        flags = read_flags(found.degraded, found.unavailable, encoding.name)
        older_json, newer_json = to_json(older and older.text), to_json(newer.text)
        body[-1] += b',"older":%b,"newer":%b%b}\n' % (older_json, newer_json, flags)
        return body

    def groups(self, fields: _GroupsFields, encoding: Encoding, request: Request) -> Awaitable[Body]:
        feed, grouping = _feed_of(fields, request), _grouping_of(fields)
        rows = self._limiter.feed_rows(len(feed.keys), 0, grouping.limit)
        return self._limiter.run(
            rows, self._groups(feed, grouping, fields, encoding, self._limits_of(request))
        )

    async def _groups(
        self, feed: Feed, grouping: Grouping, fields: _GroupsFields, encoding: Encoding, limits: FeedLimits
    ) -> Body:
        bounds = _within(EVERYTHING, fields)
        found = await self._farm.reader.groups(feed, bounds, grouping, limits, fields.get("partial", False))
        body = await collect(
            b'{"groups":', groups_parts(found.groups, encoding.name, encoding.events), self._limits
        )
        flags = read_flags(found.degraded, found.unavailable, encoding.name)
        body[-1] += b',"older":%b%b}\n' % (to_json(found.older), flags)
        return body

    async def count(
        self, fields: shapes.Count[bytes, _Keys, _Keys], encoding: Encoding, request: Request
    ) -> Body:
        feed, limit = _feed_of(fields, request), fields.get("limit")
        has_total = not _FEED_OPTIONS.isdisjoint(fields)
        if request.grant and request.grant.feed:
            feed, limit = scope.bounded_count(feed, limit, self._limits)
            has_total = True
        bounds, window = _within(EVERYTHING, fields), _within(Window(after=fields.get("after")), fields)
        counts, degraded, unavailable = await self._farm.reader.count_feed(
            feed, bounds, window, limit, self._limits_of(request), fields.get("partial") or not has_total
        )
        named = to_json({encoding.name(key): count for key, count in counts.items()})
        total = b',"total":%d' % total_of(counts, limit) if has_total else b""
        return [b'{"counts":%b%b%b}\n' % (named, total, read_flags(degraded, unavailable, encoding.name))]

    async def watch(
        self, fields: shapes.Watch[bytes, _Keys, _Keys], encoding: Encoding, request: Request
    ) -> Stream:
        prefix, position = fields.get("prefix"), fields.get("position")
        if prefix is not None and any(fields.get(name) is not None for name in shapes.Chosen.__annotations__):
            raise InputError("a prefix cannot be combined with keys or lists")
        if last := request.headers.get(b"last-event-id", b"").strip():
            try:
                position = Position.parse(last.decode("latin-1"))
            except InputError as error:
                raise InputError(f"Last-Event-ID: {error}") from None
        watched: Feed | bytes | None = prefix
        if watched is None:
            watched = scope.with_unread(_feed_of(fields, request, "keys_from, or prefix"), request.grant)
        limits = self._watches.recounting(self._limits_of(request), watched, request)
        batches, keys = await open_watch(self._farm.tail, watched, position, limits)
        return self._watches.stream(batches, keys, encoding.base64, request)

    async def lookup(self, items: list[shapes.Lookup[bytes, bytes]], encoding: Encoding, _: Request) -> Body:
        pairs = [(item["key"], item["member"]) for item in items]
        if (keys := len(dict(pairs))) > self._limits.max_keys:
            raise self._limits.exceeded("max_keys", f"{keys} keys")
        found, degraded, unavailable = await self._limiter.run(len(pairs), self._farm.reader.lookup(pairs))
        unknown = set(unavailable)
        scores: list[str | float | None] = []
        for item, score in zip(items, found, strict=True):
            if item["key"] in unknown:
                scores.append("unavailable")
            else:
                scores.append(None if score is None else plain_score(score))
        return [b'{"scores":%b%b}\n' % (to_json(scores), read_flags(degraded, unavailable, encoding.name))]

    def _limits_of(self, request: Request) -> FeedLimits:
        usual = self._feed_limits
        return scope.feed_limits(usual, request.grant, self._limits) if request.grant else usual


def _cursors(
    events: list[Event], has_more: bool, rest: Cursor | None, fields: _FeedFields
) -> tuple[Cursor | None, Cursor]:
    """Return a page's `older` and `newer`. `rest` is where it stopped, if it looked at all that it may."""
    before, after, since = fields.get("before"), fields.get("after"), fields.get("since")
    start = _BEGINNING if since is None else Cursor(since)
    if after:  # the page went forward from there
        older = Cursor.below(events[-1]) if events else after
        newer = Cursor.above(events[0]) if events else after
        return (older if after > start else None), rest or newer
    if not events:
        return rest, before or rest or start
    return rest or (Cursor.below(events[-1]) if has_more else None), Cursor.above(events[0])


def _receipt(verb: bytes, given: int, outcome: Outcome) -> Body:
    ignored = b',"ignored":%d' % outcome.ignored if outcome.ignored else b""
    dropped = b',"dropped":%d' % outcome.dropped if outcome.dropped else b""
    return [b'{"%b":%d%b%b}\n' % (verb, given, ignored, dropped)]


def _log_clear(items: list[shapes.Clear[bytes]], request: Request) -> None:
    """Log a clear. That is done before it is written, since one that fails may still land."""
    floors = [
        f"{quoted(item['key'])} up to {plain_score(item['score'])}" for item in items[:MAX_CLEARS_LOGGED]
    ]
    if len(items) > MAX_CLEARS_LOGGED:
        floors.append("...")
    token = f" with the token {request.grant.label}" if request.grant else ""
    log.info("%s%s clears %s: %s", request.client, token, plural(len(items), "key"), ", ".join(floors))


def _distinct(keys: _Keys) -> _Keys:
    """Return each key once, in the order given."""
    return keys if len(keys) == 1 else list(dict.fromkeys(keys))


def _feed_of(fields: Any, request: Request, alternatives: str = "keys_from") -> Feed:
    options = {name: fields[name] for name in _FEED_OPTIONS.intersection(fields) if fields[name] is not None}
    if "keys" not in fields and "keys_from" not in options:
        missing = (
            "keys is missing: give it"
            if request.method == b"POST"
            else "key is missing: ask for ?key=a&key=b"
        )
        raise InputError(f"{missing}, or {alternatives}")
    return Feed(_distinct(fields.get("keys", [])), **options).checked()


def _grouping_of(fields: Any) -> Grouping:
    given = {name: fields[name] for name in Grouping._fields if fields.get(name) is not None}
    return Grouping(**given).checked()


def _within(window: Window, fields: shapes.Bounds) -> Window:
    if "since" in fields or "until" in fields:
        return window.between(fields.get("since"), fields.get("until"))
    return window
