"""The reads that a farm offers. A small one is first given an attempt, and else takes the general path."""

import asyncio
import functools
from collections import Counter
from collections.abc import Callable
from time import perf_counter_ns
from typing import TypeVar

from roshi.cluster.reads import MAX_ROWS_PER_COMMAND, Page, count_events, events_of, without_first
from roshi.errors import InputError, WrongTypeError
from roshi.events import MAX_EXACT_INTEGER, Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.attempt import MAX_FEED_KEYS, Attempts
from roshi.farm.reading.filters import MAX_LARGE_SCANS, Filter, Turn
from roshi.farm.reading.groups import groups
from roshi.farm.reading.lists import FeedLimits, keys_of
from roshi.farm.reading.measures import ReadMeter
from roshi.farm.reading.merging import repair_late
from roshi.farm.reading.pages import pages
from roshi.farm.reading.read import Read
from roshi.farm.reading.scores import scores, states_of
from roshi.farm.reading.source import Source
from roshi.farm.reading.strategies import STRATEGIES, QuorumIncluding, SendAllReadAll, Strategy
from roshi.farm.reading.tallies import Shared
from roshi.farm.repair.disputes import Slot, States
from roshi.farm.repair.members import Repairs
from roshi.farm.routing.batches import Batches
from roshi.farm.routing.routes import Routes
from roshi.farm.settings import FarmSettings
from roshi.feeds import Feed
from roshi.groups import Grouping, Groups
from roshi.metrics import SELECT_DEGRADED, SELECT_UNAVAILABLE, Metrics
from roshi.results import Timeline
from roshi.support.rate import Rate
from roshi.support.tasks import together

T = TypeVar("T")

#: What a read found, whether it is degraded, and its unavailable keys: see `roshi.results`.
Found = tuple[T, bool, list[bytes]]
Records = dict[bytes, list[Event]]


class Reader:
    """Serves reads. Their keys are distinct, and offsets apply only after the replicas' replies are merged.

    An answer with more than `max_bytes` of members raises AnswerTooLargeError. Unless it is `partial`, a
    feed raises UnavailableError rather than lack a key or use a degraded list to leave events out.
    """

    def __init__(
        self,
        routes: Routes,
        batches: Batches,
        settings: FarmSettings,
        repairs: Repairs,
        metrics: Metrics,
        threshold: Rate,
    ) -> None:
        self._routes, self._repairs, self._metrics = routes, repairs, metrics
        self._attempts = Attempts(routes, batches, settings.max_member_bytes)
        self._meter = ReadMeter(metrics)
        self._member_bytes = settings.max_member_bytes
        self._shared = Shared(settings, metrics.cells, functools.partial(repair_late, repairs), threshold)
        self._strategy = STRATEGIES[settings.read_strategy](self._shared)
        self._large_scans = asyncio.Semaphore(MAX_LARGE_SCANS)
        #: Gives a feed's source, from one that asks the replicas. The cache puts itself here.
        self.source_for: Callable[[Source, Feed], Source] = lambda direct, _: direct

    async def select(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[Records]:
        """Read a page of each key, newest first."""
        found, degraded, unavailable = await self.select_pages(keys, window, offset, limit, max_bytes)
        return {key: events_of(page) for key, page in found.items()}, degraded, unavailable

    async def select_pages(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[dict[bytes, Page]]:
        """As `select`, but a page may be rows that are not decoded."""
        started_ns, strategy = perf_counter_ns(), self._strategy.choose(len(keys))
        agreed = await self._attempts.pages(strategy, keys, window, offset + limit, max_bytes)
        if found := agreed.of(keys, max_bytes):
            retrieved = returned = count_events(found)
            if offset:
                found = {key: without_first(page, offset) for key, page in found.items()}
                returned = count_events(found)
            self._meter.record(started_ns, agreed, keys, retrieved * agreed.replicas, returned)
            return found, False, []
        read, allowance = self._read(keys, strategy, started_ns), Allowance(max_bytes, self._member_bytes)
        records = await pages(read, window, offset, limit, allowance) if limit else {key: [] for key in keys}
        return self._finish(read, dict[bytes, Page](records), sum(map(len, records.values())), keys)

    async def feed(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[list[Event]]:
        """Read one page of those of the keys that answer, from the window's origin. It is newest first."""
        found = await self.page(
            Feed(keys), Window(), window, offset, limit, FeedLimits(max_bytes), partial=True
        )
        return found.events, found.degraded, found.unavailable

    async def page(
        self,
        feed: Feed,
        bounds: Window,
        window: Window,
        offset: int,
        limit: int,
        limits: FeedLimits,
        partial: bool = False,
    ) -> Timeline:
        """As `feed`, for any feed. `bounds` are its `since` and `until`, and the window lies within them."""
        started_ns, strategy, rest = perf_counter_ns(), self._strategy.choose(len(feed.keys)), None
        if feed.keys_from is None and not feed.filtered and len(feed.keys) <= MAX_FEED_KEYS:
            agreed = await self._attempts.pages(strategy, feed.keys, window, offset + limit, limits.max_bytes)
            if by_key := agreed.of(feed.keys, limits.max_bytes):
                merged = _merged(by_key, window)
                events = merged[offset : offset + limit]
                self._meter.record(started_ns, agreed, feed.keys, len(merged) * agreed.replicas, len(events))
                return Timeline(events[::-1] if window.oldest_first else events, False, [])
        source = self._source_of(feed, limits, strategy, started_ns)
        keys = await keys_of(source, feed, limits)
        if not limit:
            events = []
        elif feed.filtered:
            events, rest = await Filter(source, feed, keys, bounds, window).page(
                offset + limit, limits.max_rows_looked_at
            )
            del events[:offset]
        else:
            events = await source.timeline(keys, window, offset, limit)
        if window.oldest_first:
            events.reverse()
        found = self._finish(source.read, events, len(events), keys)
        if not partial:
            source.read.require_whole(feed)
        return Timeline(*found, rest)

    async def groups(
        self, feed: Feed, bounds: Window, grouping: Grouping, limits: FeedLimits, partial: bool = False
    ) -> Groups:
        """Read a page of the groups that the feed's `group_by` makes."""
        source = self._source_of(feed, limits, self._strategy.choose(len(feed.keys)), perf_counter_ns())
        keys = await keys_of(source, feed, limits)
        with Turn(self._large_scans) as turn:
            found, older = await groups(source, feed, keys, bounds, grouping, limits.max_rows_looked_at, turn)
        _, degraded, unavailable = self._finish(source.read, found, len(found), keys)
        if not partial:
            source.read.require_whole(feed)
        return Groups(found, older and str(older), degraded, unavailable)

    async def count(self, keys: list[bytes], window: Window, limit: int | None) -> Found[dict[bytes, int]]:
        """Count the events that a feed of each key would give, up to `limit`."""
        return await self.count_feed(Feed(keys), window, window, limit, FeedLimits(), partial=True)

    async def count_feed(
        self,
        feed: Feed,
        bounds: Window,
        window: Window,
        limit: int | None,
        limits: FeedLimits,
        partial: bool = False,
    ) -> Found[dict[bytes, int]]:
        """As `count`. With a filter, it counts each key's events among the feed's newest `limit`."""
        started_ns, strategy = perf_counter_ns(), self._strategy.choose(len(feed.keys))
        limit = MAX_EXACT_INTEGER if limit is None else min(limit, MAX_EXACT_INTEGER)
        # An attempt answers a count of groups only if every key is empty, as is usual for an unread key.
        if feed.keys_from is None and (feed.group_by or not feed.filtered):
            agreed = await self._attempts.counts(strategy, feed.keys, window, 1 if feed.filtered else limit)
            counts = {key: count.events for key, count in (agreed.of(feed.keys) or {}).items()}
            if counts and not (feed.filtered and any(counts.values())):
                self._meter.record(started_ns, agreed, feed.keys, 0, 0)
                return counts, False, []
        source = self._source_of(feed, limits, strategy, started_ns)
        keys = await keys_of(source, feed, limits)
        if not limit:
            counts = dict.fromkeys(keys, 0)
        elif feed.filtered:
            most = limits.max_rows_looked_at
            with Turn(self._large_scans) as turn:
                events, rest = await Filter(source, feed, keys, bounds, window, turn).page(limit, most)
            if rest:
                raise InputError(
                    f"this count would look at more than {most} rows: give a lower limit, or since"
                )
            found = Counter(event.key for event in events)
            counts = {key: found[key] for key in keys if key not in source.read.unavailable}
        else:
            counts = await source.counts(keys, window, limit)
        counted = self._finish(source.read, counts, 0, keys)
        if not partial:
            source.read.require_whole(feed)
        return counted

    def quorum_source(self) -> Source:
        """Return a source that asks a read quorum, whatever the read strategy."""
        return Source(self._start_on_quorum([], set()), None, self._member_bytes)

    async def heads(self, keys: list[bytes], depth: int, max_bytes: int) -> tuple[Records, set[str]]:
        """For the cache: the newest events of the keys that had a quorum, and the instances that failed."""
        read = Read(self._routes, SendAllReadAll(self._shared), self._repairs, keys)
        allowance = Allowance(max_bytes, self._member_bytes)
        # Deep pages would take a round trip each, one after the other.
        parts = [keys] if depth <= MAX_ROWS_PER_COMMAND else [[key] for key in keys]
        found = await together(pages(read.of(part), Window(), 0, depth, allowance) for part in parts)
        unheard = {error.address for error in read.errors if type(error) is not WrongTypeError}
        return {k: page for part in found for k, page in part.items() if k not in read.degraded}, unheard

    async def lookup(self, pairs: list[tuple[bytes, bytes]]) -> Found[list[float | None]]:
        """Look up the score of each (key, member). It is None if absent, or if the key is unavailable."""
        keys = list(dict(pairs))
        started_ns, strategy = perf_counter_ns(), self._strategy.choose(len(keys))
        agreed = await self._attempts.scores(strategy, pairs)
        if by_pair := agreed.of(pairs):
            found = [by_pair[pair][0] for pair in pairs]
            self._meter.record(started_ns, agreed, keys, 0, len(found) - found.count(None))
            return found, False, []
        read = self._read(keys, strategy, started_ns)
        found = await scores(read, pairs)
        return self._finish(read, found, len(found) - found.count(None), keys)

    async def states(self, pairs: list[Slot], including: set[str]) -> tuple[States, Read]:
        """For the members that journals name: a quorum's states, whatever the read strategy.

        It also hears the instances whose journals those are, as a write may so far have reached only them.
        """
        read = self._start_on_quorum(list(dict(pairs)), including)
        return await states_of(read, pairs), read

    def _start_on_quorum(self, keys: list[bytes], including: set[str]) -> Read:
        return Read(self._routes, QuorumIncluding(self._shared, including), self._repairs, keys)

    def _read(self, keys: list[bytes], strategy: Strategy, started_ns: int) -> Read:
        """Start a read on the general path."""
        read = Read(self._routes, strategy, self._repairs, keys)
        read.started_ns = started_ns
        return read

    def _source_of(self, feed: Feed, limits: FeedLimits, strategy: Strategy, started_ns: int) -> Source:
        read = self._read(feed.keys, strategy, started_ns)
        return self.source_for(Source(read, limits.max_bytes, self._member_bytes), feed)

    def _finish(self, read: Read, found: T, returned: int, keys: list[bytes]) -> Found[T]:
        """Count a read of the general path, and add its flags."""
        self._meter.record(read.started_ns, read.measures, keys, read.measures.retrieved, returned)
        if read.degraded:
            self._metrics.cells[SELECT_DEGRADED] += 1
        self._metrics.cells[SELECT_UNAVAILABLE] += len(read.unavailable)
        return found, bool(read.degraded), read.unavailable_among(keys)


def _merged(by_key: dict[bytes, Page], window: Window) -> list[Event]:
    """Return the events of all the pages, from the window's origin on."""
    events: list[Event] = []
    for page in by_key.values():
        events += events_of(page)
    if len(by_key) > 1:
        window.sort(events)
    return events
