"""Reads over several replicas.

When the replies agree, one is decoded and that is all. When they differ, the disputed members are
looked up in both sets before the answer is given, so that one stale replica cannot bring a deleted
event back, and the page is refilled if that removed rows. Offsets apply only after the merge.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

from roshi import metrics as names
from roshi.cluster.reads import (
    MAX_KEYS_PER_JOB,
    MAX_ROWS_PER_CURSOR_SELECT,
    MAX_ROWS_PER_JOB,
    Feed,
    Lookup,
    PageQuery,
    Query,
    Reply,
    Select,
    distinct,
)
from roshi.errors import FencedError, InstanceError, UnavailableError
from roshi.events import Event, State, Window, merge
from roshi.farm.disputes import Slot, compare, lookups, slots
from roshi.farm.failures import any_of, explain, halves
from roshi.farm.repair import Repairs
from roshi.farm.routes import MAX_ATTEMPTS, Routes, View
from roshi.farm.settings import FarmSettings
from roshi.farm.strategies import STRATEGIES, Ask, Q, Strategy
from roshi.metrics import Metrics
from roshi.rate import Rate

T = TypeVar("T")

#: A feed over more keys than this is read in waves, between which other requests have their turn.
MAX_KEYS_PER_WAVE = 2 * MAX_KEYS_PER_JOB

#: What a read found, whether it is degraded, and its unavailable keys: see `roshi.results`.
Found = tuple[T, bool, list[bytes]]


class _Stream(NamedTuple):
    """Keys whose next `wanted` events are still to be read, `depth` at a time."""

    keys: list[bytes]
    window: Window
    wanted: int
    depth: int


class Reader:
    def __init__(
        self, routes: Routes, settings: FarmSettings, repairs: Repairs, metrics: Metrics, threshold: Rate
    ) -> None:
        self.routes, self.repairs, self.metrics = routes, repairs, metrics
        self.strategy = STRATEGIES[settings.read_strategy](settings, metrics, threshold, self._compare_late)

    async def select(
        self, keys: list[bytes], window: Window, offset: int, limit: int
    ) -> Found[dict[bytes, list[Event]]]:
        read = _Read(self, keys)
        records: dict[bytes, list[Event]] = {key: [] for key in keys}
        wanted = offset + limit
        if limit:
            rows = MAX_ROWS_PER_CURSOR_SELECT if window.before else MAX_ROWS_PER_JOB
            depth = min(wanted, rows)
            wave, query = min(MAX_KEYS_PER_JOB, rows // depth), partial(Select, window, depth)
            for at in range(0, len(keys), wave):
                if unsettled := read.take_pages(await read.ask(keys[at : at + wave], query), wanted, records):
                    pages = await asyncio.gather(*(read.merged([key], window, wanted) for key in unsettled))
                    records.update(zip(unsettled, pages, strict=True))
        if offset:
            records = {key: page[offset:] for key, page in records.items()}
        for key in read.unavailable:
            del records[key]
        return (records, read.degraded, read.finish(sum(map(len, records.values()))))

    async def feed(self, keys: list[bytes], window: Window, offset: int, limit: int) -> Found[list[Event]]:
        read = _Read(self, keys)
        events = (await read.merged(keys, window, offset + limit))[offset:] if limit and keys else []
        if window.oldest_first:
            events.reverse()
        return (events, read.degraded, read.finish(len(events)))

    def _compare_late(self, query: Query, replies: list[Reply]) -> None:
        if isinstance(query, PageQuery):
            for pages in zip(*map(query.pages, distinct(replies)), strict=True):
                if any(page != pages[0] for page in pages):
                    self.repairs.request(slots(compare(pages, query).disputed))


class _Read:
    """One read, over however many round trips it takes."""

    __slots__ = (
        "_answered_ns", "_first_ns", "_keys", "_reader", "_retrieved", "_started_ns", "_strategy", "_width",
        "degraded", "unavailable",
    )  # fmt: skip

    def __init__(self, reader: Reader, keys: list[bytes]) -> None:
        self._reader, self._keys = reader, keys
        self._strategy: Strategy = reader.strategy.choose(len(keys))
        self._started_ns = self._answered_ns = time.perf_counter_ns()
        self._first_ns = self._retrieved = self._width = 0
        self.degraded = False
        self.unavailable: dict[bytes, list[InstanceError]] = {}

    async def ask(
        self, keys: list[bytes], query: Callable[[list[bytes]], Q], attempt: int = 1
    ) -> list[Ask[Q]]:
        """Every ask that is returned has a reply. Keys that got none are noted as unavailable."""
        view, strategy = self._reader.routes.current(), self._strategy
        asks = [
            strategy.ask(route, query(part[at : at + MAX_KEYS_PER_JOB]))
            for route, part in view.split(keys).items()
            for at in range(0, len(part), MAX_KEYS_PER_JOB)
        ]
        complete = True
        for ask in asks:
            await ask.done
            complete = complete and ask.complete
        if not self._first_ns:
            self._first_ns, self._width = asks[0].first_ns, strategy.width(asks[0].route)
        self._answered_ns = time.perf_counter_ns()
        return asks if complete else await self._make_do(view, asks, query, attempt)

    async def _make_do(
        self, view: View, asks: list[Ask[Q]], query: Callable[[list[bytes]], Q], attempt: int
    ) -> list[Ask[Q]]:
        usable = [ask for ask in asks if ask.complete]
        short = []
        for ask in asks:
            if not ask.complete:
                parts = halves(ask.query.keys, ask.errors)
                short += [] if parts else [ask]
                for found in await asyncio.gather(*(self.ask(part, query, attempt) for part in parts)):
                    usable += found
        moved = bool(short) and await self._reader.routes.changed_since(view)
        again: list[bytes] = []
        for ask in short:
            other_mirror = ask.route.mirrored and attempt == 1
            if (moved or other_mirror or any_of(FencedError, ask.errors)) and attempt < MAX_ATTEMPTS:
                again += ask.query.keys
            elif ask.replies:
                self.degraded = True
                usable.append(ask)
            else:
                self.unavailable.update(dict.fromkeys(ask.query.keys, ask.errors))
        return usable + await self.ask(again, query, attempt + 1) if again else usable

    def take_pages(
        self, asks: list[Ask[Select]], wanted: int, records: dict[bytes, list[Event]]
    ) -> list[bytes]:
        """Record the pages that are agreed and whole, and return the keys that need more work."""
        unsettled = []
        for ask in asks:
            query, replies = ask.query, ask.replies
            pages = query.pages(replies[0])
            records.update(zip(query.keys, pages, strict=True))
            self._retrieved += sum(map(len, pages)) * len(replies)
            if replies.count(replies[0]) < len(replies) or wanted > query.depth:
                others = map(query.pages, distinct(replies)[1:])
                for key, page, *rivals in zip(query.keys, pages, *others, strict=True):
                    if len(page) == query.depth < wanted or any(rival != page for rival in rivals):
                        unsettled.append(key)
        return unsettled

    async def merged(self, keys: list[bytes], window: Window, wanted: int) -> list[Event]:
        """The first events of the keys' one timeline."""
        events: list[Event] = []
        if len(keys) > MAX_KEYS_PER_WAVE:  # keys of one route stay together, so that jobs stay few
            keys = list(chain.from_iterable(self._reader.routes.current().split(keys).values()))
        streams = deque(
            _Stream(keys[at : at + MAX_KEYS_PER_WAVE], window, wanted, min(wanted, MAX_ROWS_PER_JOB))
            for at in range(0, len(keys), MAX_KEYS_PER_WAVE)
        )
        while streams:
            stream = streams.popleft()
            if len(events) >= wanted:
                window.sort(events)
                del events[wanted:]
                if not stream.window.holds(events[-1]):
                    continue  # all that it has left comes after the last event wanted
            for ask in await self.ask(stream.keys, partial(Feed, stream.window, stream.depth)):
                page, horizon = await self._settle(ask)
                if horizon and len(page) < stream.wanted:
                    if stream.depth < MAX_ROWS_PER_JOB:
                        # Starting over, deeper, cannot miss a member whose score rises meanwhile.
                        depth = min(4 * stream.depth, MAX_ROWS_PER_JOB)
                        streams.append(_Stream(ask.query.keys, stream.window, stream.wanted, depth))
                        continue
                    rest = stream.wanted - len(page)
                    streams.append(_Stream(ask.query.keys, stream.window.past(horizon), rest, stream.depth))
                events += page
        if self.unavailable:
            events = [event for event in events if event.key not in self.unavailable]
        window.sort(events)
        return events[:wanted]

    async def _settle(self, ask: Ask[Feed]) -> tuple[list[Event], Event | None]:
        """The true events, in any order, up to a horizon that is None at the end of the window."""
        query, replies = ask.query, ask.replies
        pages = [query.pages(reply)[0] for reply in distinct(replies)]
        self._retrieved += len(pages[0]) * len(replies)
        if len(pages) == 1:
            return pages[0], query.horizon(pages[0])
        events, disputed, horizon = compare(pages, query)
        states: dict[Slot, State | None] = {}
        for key, score, member in disputed:
            states[key, member] = merge((states.get((key, member)), State(score, False)))
        self._reader.repairs.request(states.keys())
        for members in lookups(states):
            for lookup in await self.ask(list(members), partial(Lookup, members)):
                for reply in distinct(lookup.replies):
                    for slot, state in lookup.query.states(reply).items():
                        states[slot] = merge((states[slot], state))
        covered = query.window.through(horizon) if horizon else query.window
        live = (Event(key, s.score, member) for (key, member), s in states.items() if s and not s.deleted)
        return events + list(filter(covered.holds, live)), horizon

    def finish(self, returned: int) -> list[bytes]:
        """Count the read. Returns the unavailable keys, and raises if that is all of them."""
        metrics, now_ns = self._reader.metrics, time.perf_counter_ns()
        cells = metrics.cells
        cells[names.SELECT_CALLS] += 1
        cells[names.SELECT_KEYS] += len(self._keys)
        cells[names.SELECT_SEND_TO] += self._width
        cells[names.SELECT_RETRIEVED] += self._retrieved
        cells[names.SELECT_RETURNED] += returned
        metrics.time(names.SELECT_DURATION, now_ns - self._started_ns)
        metrics.time(names.SELECT_FIRST_RESPONSE, (self._first_ns or self._answered_ns) - self._started_ns)
        metrics.time(names.SELECT_BLOCKING, self._answered_ns - self._started_ns)
        metrics.time(names.SELECT_OVERHEAD, now_ns - self._answered_ns)
        if not self.unavailable:
            return []
        if len(self.unavailable) == len(self._keys):
            key = self._keys[0]
            raise explain(UnavailableError, "no replica answered", key, self.unavailable[key])
        return [key for key in self._keys if key in self.unavailable]
