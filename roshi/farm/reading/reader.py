"""The reads that a farm offers."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from roshi.cluster.reads import MAX_ROWS_PER_COMMAND
from roshi.errors import InputError, UnavailableError, WrongTypeError
from roshi.events import MAX_EXACT_INTEGER, Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.filters import Filter
from roshi.farm.reading.groups import groups
from roshi.farm.reading.lists import FeedLimits, keys_of
from roshi.farm.reading.merging import repair_late
from roshi.farm.reading.pages import pages
from roshi.farm.reading.read import Read
from roshi.farm.reading.scores import scores, states_of
from roshi.farm.reading.source import Source
from roshi.farm.reading.strategies import STRATEGIES, QuorumIncluding, SendAllReadAll
from roshi.farm.repair.disputes import Slot, States
from roshi.farm.repair.members import Repairs
from roshi.farm.routing.batching import Batches
from roshi.farm.routing.routes import Routes
from roshi.farm.settings import FarmSettings
from roshi.feeds import Feed
from roshi.groups import Grouping, Groups
from roshi.metrics import Metrics
from roshi.results import Timeline
from roshi.support.rate import Rate
from roshi.support.tasks import together

T = TypeVar("T")

#: Selects of one key join a batch if they ask for no more events than this, so that one round trip does.
MAX_BATCHED_LIMIT = 32

#: What a read found, whether it is degraded, and its unavailable keys: see `roshi.results`.
Found = tuple[T, bool, list[bytes]]
Records = dict[bytes, list[Event]]
Scores = dict[Slot, float | None]


class Reader:
    """Keys are distinct. Offsets apply only after the replicas' replies are merged.

    An answer with more than `max_bytes` of members raises AnswerTooLargeError.
    """

    def __init__(
        self, routes: Routes, settings: FarmSettings, repairs: Repairs, metrics: Metrics, threshold: Rate
    ) -> None:
        self._routes, self._repairs, self._metrics = routes, repairs, metrics
        self._member_bytes = settings.max_member_bytes
        on_late = partial(repair_late, repairs)
        self._strategy = STRATEGIES[settings.read_strategy](settings, metrics, threshold, on_late)
        self._for_strategies = settings, metrics, threshold, on_late
        #: Gives a feed's source, from one that asks the replicas. The cache puts itself here.
        self.source_for: Callable[[Source, Feed], Source] = lambda direct, _: direct
        self._selects = Batches[bytes, Found[Records]](routes, self._select)
        self._lookups = Batches[Slot, Found[Scores]](routes, self._lookup)

    async def select(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[Records]:
        """A page of each key, newest first."""
        key = keys[0] if len(keys) == 1 and not offset and limit <= MAX_BATCHED_LIMIT else None
        found = await self._selects.run(key, keys, window, offset, limit, max_bytes)
        return found if key is None else ({key: found[0][key].copy()}, found[1], [])

    async def _select(
        self, keys: list[bytes], requests: int, window: Window, offset: int, limit: int, max_bytes: int | None
    ) -> Found[Records]:
        read = self._start(keys if requests == 1 else list(set(keys)), requests)
        if limit:
            records = await pages(read, window, offset, limit, Allowance(max_bytes, self._member_bytes))
        else:
            records = {key: [] for key in keys}
        return self._finish(read, records, sum([len(records.get(key, ())) for key in keys]), keys, requests)

    async def feed(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[list[Event]]:
        """One page of all the keys, from the window's origin. It is given newest first."""
        found = await self.page(Feed(keys), Window(), window, offset, limit, FeedLimits(max_bytes))
        return found.events, found.degraded, found.unavailable

    async def page(
        self, feed: Feed, bounds: Window, window: Window, offset: int, limit: int, limits: FeedLimits
    ) -> Timeline:
        """As `feed`, for any feed. `bounds` are its `since` and `until`, and the window lies within them."""
        source = self.source_for(self.source(feed.keys, limits.max_bytes), feed)
        keys, rest = await keys_of(source, feed, limits), None
        if not limit:
            events: list[Event] = []
        elif feed.filtered:
            events, rest = await Filter(source, feed, keys, bounds, window).page(
                offset + limit, limits.max_rows_looked_at
            )
            del events[:offset]
        else:
            events = await source.timeline(keys, window, offset, limit)
        if window.oldest_first:
            events.reverse()
        return Timeline(*self._finish(source.read, events, len(events), keys), rest)

    async def groups(self, feed: Feed, bounds: Window, grouping: Grouping, limits: FeedLimits) -> Groups:
        """Read a page of the groups that the feed's `group_by` makes."""
        source = self.source_for(self.source(feed.keys, limits.max_bytes), feed)
        keys = await keys_of(source, feed, limits)
        found, older = await groups(source, feed, keys, bounds, grouping, limits.max_rows_looked_at)
        _, degraded, unavailable = self._finish(source.read, found, len(found), keys)
        return Groups(found, older and str(older), degraded, unavailable)

    async def count(self, keys: list[bytes], window: Window, limit: int | None) -> Found[dict[bytes, int]]:
        """How many events a feed of each key would give, up to `limit`."""
        return await self.count_feed(Feed(keys), window, window, limit, FeedLimits())

    async def count_feed(
        self, feed: Feed, bounds: Window, window: Window, limit: int | None, limits: FeedLimits
    ) -> Found[dict[bytes, int]]:
        """As `count`. With a filter, it counts each key's events among the feed's newest `limit`."""
        source = self.source_for(self.source(feed.keys, limits.max_bytes), feed)
        keys = await keys_of(source, feed, limits)
        limit = MAX_EXACT_INTEGER if limit is None else min(limit, MAX_EXACT_INTEGER)
        events: list[Event] = []
        if limit and not feed.filtered:
            return self._finish(source.read, await source.counts(keys, window, limit), 0, keys)
        if limit:
            events, rest = await Filter(source, feed, keys, bounds, window).page(
                limit, limits.max_rows_looked_at
            )
            if rest:
                most = limits.max_rows_looked_at
                raise InputError(
                    f"this count would look at more than {most} rows: give a lower limit, or since"
                )
        found = Counter(event.key for event in events)
        return self._finish(
            source.read, {k: found[k] for k in keys if k not in source.read.unavailable}, 0, keys
        )

    def source(self, keys: list[bytes], max_bytes: int | None = None) -> Source:
        """One that asks the replicas."""
        return Source(self._start(keys), max_bytes, self._member_bytes)

    def quorum_source(self) -> Source:
        """One that asks a read quorum, whatever the read strategy."""
        return Source(self._start_on_quorum([], set()), None, self._member_bytes)

    async def heads(self, keys: list[bytes], depth: int, max_bytes: int) -> tuple[Records, set[str]]:
        """For the cache: the newest events of the keys that had a quorum, and the instances that failed."""
        read = Read(self._routes, SendAllReadAll(*self._for_strategies), self._repairs, keys)
        allowance = Allowance(max_bytes, self._member_bytes)
        # Deep pages would take a round trip each, one after the other.
        parts = [keys] if depth <= MAX_ROWS_PER_COMMAND else [[key] for key in keys]
        found = await together(pages(read.of(part), Window(), 0, depth, allowance) for part in parts)
        unheard = {error.address for error in read.errors if type(error) is not WrongTypeError}
        return {k: page for part in found for k, page in part.items() if k not in read.degraded}, unheard

    async def lookup(self, pairs: list[tuple[bytes, bytes]]) -> Found[list[float | None]]:
        """The score of each (key, member). It is None for an absent member, and for an unavailable key."""
        found = await self._lookups.run(pairs[0][0] if len(pairs) == 1 else None, pairs)
        return list(map(found[0].__getitem__, pairs)), found[1], found[2]

    async def _lookup(self, pairs: list[Slot], requests: int) -> Found[Scores]:
        read = self._start(list(dict(pairs)), requests)
        found = await scores(read, pairs)
        keys = read.keys if requests == 1 else [key for key, _ in pairs]
        by_pair = dict(zip(pairs, found, strict=True))
        return self._finish(read, by_pair, len(found) - found.count(None), keys, requests)

    async def states(self, pairs: list[Slot], including: set[str]) -> tuple[States, Read]:
        """For the members that journals name: a quorum's states, whatever the read strategy.

        It also hears the instances whose journals those are, as a write may so far have reached only them.
        """
        read = self._start_on_quorum(list(dict(pairs)), including)
        return await states_of(read, pairs), read

    def _start_on_quorum(self, keys: list[bytes], including: set[str]) -> Read:
        strategy = QuorumIncluding(*self._for_strategies)
        strategy.addresses = including
        return Read(self._routes, strategy, self._repairs, keys)

    def _start(self, keys: list[bytes], requests: int = 1) -> Read:
        return Read(self._routes, self._strategy.choose(len(keys), requests), self._repairs, keys)

    def _finish(self, read: Read, found: T, returned: int, keys: list[bytes], requests: int = 1) -> Found[T]:
        """`keys` are those of each request."""
        if requests > 1 and (read.degraded or read.unavailable):
            raise UnavailableError("a batch cannot tell which of its requests a failure concerns")
        read.measures.record(
            self._metrics, keys, returned, bool(read.degraded), len(read.unavailable), requests
        )
        return found, bool(read.degraded), read.unavailable_among(keys)
