"""The farm's public face."""

import asyncio
import functools
import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from typing import Self, Unpack

from roshi import arguments
from roshi.arguments import AnyCursor, Events, Floors, Keys, Name, Pairs, Score, Unit, check_counts, to_keys
from roshi.errors import ConfigError, UnavailableError
from roshi.events import DEFAULT_LIMIT, Change, Cursor, Window
from roshi.farm.changes.feed_watch import open_watch
from roshi.farm.changes.position import Position
from roshi.farm.clearing import refuse_wrong_units
from roshi.farm.coordinator import Coordinator
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.removal import remove
from roshi.farm.settings import FarmSettings, Quorum
from roshi.feeds import CountOptions, FeedOptions, Lists, to_feed, to_watched, total_of
from roshi.groups import DEFAULT_SAMPLE, Groups, Order, to_grouping
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.settings import PoolSettings
from roshi.results import Counts, Lookup, Records, Scores, Selection, Timeline, Written


class Farm:
    """Sharded, replicated sets of events on Redis. Use it as `async with Farm.connect(...) as farm`.

    It serves the process and the event loop that opened it. Once closed, or after a fork, it can be
    opened again.
    """

    _loop: asyncio.AbstractEventLoop

    def __init__(
        self, pool_settings: PoolSettings, settings: FarmSettings, *, unit: Unit = "s", init: bool = False
    ) -> None:
        self._new_coordinator = functools.partial(Coordinator, pool_settings, settings, bootstrap=init)
        self._coordinator, self._used = self._new_coordinator(), False
        self._unit = arguments.check_unit(unit)
        self._pid: int | None = None
        self._opening = False

    @classmethod
    def connect(
        cls,
        redis: str,
        *,
        write_quorum: int | str = Quorum.text,
        read_strategy: str = FarmSettings.read_strategy,
        threshold_rate: float = FarmSettings.threshold_keys_per_s,
        threshold_latency_s: float = FarmSettings.threshold_latency_s,
        repair_strategy: str = FarmSettings.repair_strategy,
        repair_rate: float = FarmSettings.repair_members_per_s,
        max_size: int | None = None,
        sharding: str | None = None,
        hash: str | None = None,  # noqa: A002 - as the flag is named
        timeout_s: float = ConnectionSettings.timeout_s,
        password_file: str | None = None,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
        unit: Unit = "s",
        init: bool = False,
        cache_bytes: int = 0,
    ) -> Self:
        """Make a `Farm` for a farm string like "a:6379,b:6379;c:6379", with the options of `roshi serve`.

        A datetime becomes a score in `unit`. Only with `init` does it found a farm on empty instances.
        """
        connection = ConnectionSettings(timeout_s, None, password_file, ca_file, cert_file, key_file)
        settings = FarmSettings(
            Quorum(str(write_quorum)),
            read_strategy,
            threshold_rate,
            threshold_latency_s,
            repair_strategy,
            repair_rate,
            cache_bytes=cache_bytes,
        )
        pool_settings = PoolSettings(parse_farm(redis), sharding, hash, max_size, connection)
        return cls(pool_settings, settings, unit=unit, init=init)

    async def __aenter__(self) -> Self:
        if self._opening or (self._pid == os.getpid() and not self._loop.is_closed()):
            raise ConfigError("the farm is open already")
        if self._used:
            self._coordinator = self._new_coordinator()
        self._used = self._opening = True
        try:
            await self._coordinator.__aenter__()
        finally:
            self._opening = False
        self._pid, self._loop = os.getpid(), asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        opener, self._pid = self._pid, None
        if opener == os.getpid():
            await self._coordinator.__aexit__()

    async def drain(self) -> None:
        """Wait for the writes still owed to slower clusters, and for the repairs that can be done now."""
        if self._pid is not None:
            await self._open().drain()

    async def insert(self, events: Events) -> Written:
        """Returns how many events were given, once a quorum has them. A write that loses succeeds too."""
        return await self._write(events, deleted=False)

    async def delete(self, events: Events) -> Written:
        """Delete (key, score, member)s. A delete beats an insert with the same or a lower score."""
        return await self._write(events, deleted=True)

    async def clear(self, floors: Floors, *, force: bool = False) -> int:
        """For each (key, score), erase all at or below the score, for good. Returns how many were given.

        Unless it is forced, a score that does not fit the unit of its key's scores is refused.
        """
        checked, farm = arguments.to_floors(floors, self._unit), self._open()
        if not force:
            await refuse_wrong_units(farm.reader, farm.pool, dict(enumerate(checked)))
        await farm.writer.clear(checked)
        return len(checked)

    async def remove(
        self,
        key: Name,
        *,
        parts: str | None = None,
        where: Mapping[str, Keys] | None = None,
        since: Score | None = None,
        until: Score | None = None,
    ) -> int:
        """Delete each event of the key that matches, at its own score. Returns how many there were."""
        feed, farm = to_feed(arguments.to_name(key, "key"), {"parts": parts, "where": where}), self._open()
        return await remove(farm.reader, farm.writer, feed, self._window(None, None, since, until))

    async def select(
        self,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = DEFAULT_LIMIT,
        before: AnyCursor | None = None,
        stop: AnyCursor | None = None,
        since: Score | None = None,
        until: Score | None = None,
    ) -> Selection:
        """Read each key's newest events, from `before` back to `stop`, and from `since` up to `until`."""
        check_counts(offset=offset, limit=limit)
        window = self._window(before, arguments.to_cursor(stop, "stop", self._unit), since, until)
        pages, degraded, unavailable = await self._open().reader.select(to_keys(keys), window, offset, limit)
        return Selection(Records(pages, unavailable), degraded, unavailable)

    async def feed(
        self,
        keys: Keys | None = None,
        *,
        offset: int = 0,
        limit: int = DEFAULT_LIMIT,
        before: AnyCursor | str | None = None,
        after: AnyCursor | str | None = None,
        since: Score | None = None,
        until: Score | None = None,
        cursors: bool = False,
        partial: bool = False,
        **options: Unpack[FeedOptions],
    ) -> Timeline:
        """Read one timeline of all the keys: the events just newer than `after`, or else the newest."""
        check_counts(offset=offset, limit=limit)
        feed, bounds = to_feed(keys, options), self._window(None, None, since, until)
        window = self._window(before, after, since, until)._replace(oldest_first=after is not None)
        found = await self._open().reader.page(feed, bounds, window, offset, limit, FeedLimits(), partial)
        return replace(found, cursors=[Cursor.below(e).text for e in found.events]) if cursors else found

    async def groups(
        self,
        keys: Keys | None = None,
        *,
        group_by: str | Sequence[str],
        sample: int = DEFAULT_SAMPLE,
        unread_in: Name | None = None,
        order: Order = "newest",
        limit: int = DEFAULT_LIMIT,
        before: str | None = None,
        since: Score | None = None,
        until: Score | None = None,
        partial: bool = False,
        **options: Unpack[FeedOptions],
    ) -> Groups:
        """Read a page of the feed's groups, each with its exact count and its newest `sample` events."""
        feed = to_feed(keys, {**options, "group_by": group_by or ()}, CountOptions)
        grouping = to_grouping(limit, before, sample, unread_in, order)
        bounds = self._window(None, None, since, until)
        return await self._open().reader.groups(feed, bounds, grouping, FeedLimits(), partial)

    async def count(
        self,
        keys: Keys | None = None,
        *,
        limit: int | None = None,
        after: AnyCursor | str | None = None,
        since: Score | None = None,
        until: Score | None = None,
        partial: bool = False,
        **options: Unpack[CountOptions],
    ) -> Counts:
        """Count the events that a feed of each key would give. Counting stops at `limit`."""
        if limit is not None:
            check_counts(limit=limit)
        feed, bounds = to_feed(keys, options, CountOptions), self._window(None, None, since, until)
        window, reader = self._window(None, after, since, until), self._open().reader
        counts, degraded, unavailable = await reader.count_feed(
            feed, bounds, window, limit, FeedLimits(), partial or not options
        )
        return Counts(
            Records(counts, unavailable), degraded, unavailable, total_of(counts, limit) if options else None
        )

    async def watch(
        self,
        keys: Keys | None = None,
        *,
        prefix: Name | None = None,
        position: str | None = None,
        **lists: Unpack[Lists],
    ) -> AsyncGenerator[Change, None]:
        """Yield the changes of some keys, or of all with a prefix, from now or from a change's position."""
        watched, start = (
            to_watched(keys, prefix, lists),
            None if position is None else Position.parse(position),
        )
        batches, _ = await open_watch(self._open().tail, watched, start, FeedLimits())
        async with aclosing(batches):
            async for batch in batches:
                for change in batch.changes[:-1]:
                    yield change._replace(position=position)
                position = batch.position.text if batch.position else position
                for change in batch.changes[-1:]:
                    yield change._replace(position=position)

    async def lookup(self, pairs: Pairs) -> Lookup:
        """Find the score of each (key, member), or None where the member is absent or deleted."""
        checked = arguments.to_pairs(pairs)
        scores, degraded, unavailable = await self._open().reader.lookup(checked)
        return Lookup(Scores(scores, [key for key, _ in checked], unavailable), degraded, unavailable)

    async def _write(self, events: Events, deleted: bool) -> Written:
        checked = arguments.to_events(events, self._unit)
        outcome = await self._open().writer.write(checked, deleted)
        return Written(len(checked), outcome.ignored, outcome.dropped)

    def _window(
        self,
        before: AnyCursor | str | None,
        after: AnyCursor | str | None,
        since: Score | None,
        until: Score | None,
    ) -> Window:
        unit = self._unit
        window = Window(
            arguments.to_cursor(before, "before", unit), arguments.to_cursor(after, "after", unit)
        )
        return window.between(
            arguments.to_bound(since, "since", unit), arguments.to_bound(until, "until", unit)
        )

    def _open(self) -> Coordinator:
        """Return the open farm. It refuses a second process or loop, which would mix up the replies."""
        if self._pid is None:
            raise UnavailableError("the farm is not open: use it in `async with`")
        if self._pid != os.getpid():
            raise ConfigError("the farm was opened before this process was forked: open it after the fork")
        if self._loop is not asyncio.get_running_loop():
            raise ConfigError("the farm was opened in another event loop: open one in each loop")
        return self._coordinator
