"""The optimistic attempt: a small read takes one round trip, and is answered if its replicas agree.

It knows only "clean and equal, or not". Each method returns None for anything else, and the reader then
takes the general path from the start. That has all the rules for retries, disputes, paging and loss.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from sys import maxsize

from roshi.cluster.counts import CountQuery, Method
from roshi.cluster.reads import (
    MAX_BYTES_PER_LOOKUP,
    MAX_ROWS_PER_COMMAND,
    MAX_ROWS_PER_JOB,
    Cut,
    PageQuery,
    PlainSelectQuery,
    Reply,
    ScoresQuery,
    SelectQuery,
    reply_bytes,
)
from roshi.events import Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.measures import Measures
from roshi.farm.reading.scores import live_scores
from roshi.farm.reading.strategies import Strategy
from roshi.farm.reading.tallies import Q
from roshi.farm.repair.disputes import Slot, States, with_floors
from roshi.farm.routing.routes import View

#: Larger reads gain little from an attempt, and are more likely to meet a write and so to be made twice.
MAX_KEYS = 16
#: With more keys, a feed is better merged inside Redis, or in the cache.
MAX_FEED_KEYS = 3
MAX_PAIRS = 100


class Attempt(Measures):
    """One read's attempt. If it fails, the general path goes on with its `strategy` and its measures."""

    __slots__ = ("_view", "strategy")

    def __init__(self, view: View, strategy: Strategy) -> None:
        Measures.__init__(self)
        self._view = view
        self.strategy = strategy

    async def pages(
        self, keys: list[bytes], window: Window, depth: int, allowance: Allowance
    ) -> dict[bytes, list[Event]] | None:
        """Read the first `depth` events of each key, if they are sure to fit the allowance."""
        if not (0 < depth <= MAX_ROWS_PER_COMMAND and 0 < len(keys) <= MAX_KEYS):
            return None
        if depth * len(keys) > allowance.plain_rows():
            return None
        cutoffs = self._view.expiries(keys)
        make_query: Callable[[list[bytes]], PageQuery]
        if PlainSelectQuery.can_read(window):
            make_query = partial(PlainSelectQuery, window, cutoffs, depth)
        else:
            make_query = partial(SelectQuery, window, cutoffs, depth, allowance.budget(len(keys)))
        if (agreed := await self._agreed(keys, make_query, allowance.left)) is None:
            return None
        found: dict[bytes, list[Event]] = {}
        for query, reply, replicas in agreed:
            pages = query.pages(reply)
            if len(pages) < len(query.keys) or type(pages[-1]) is Cut:
                return None
            found.update(zip(query.keys, pages, strict=True))
            self.retrieved += replicas * sum(map(len, pages))
        return found if len(keys) == 1 else {key: found[key] for key in keys}

    async def timeline(
        self, keys: list[bytes], window: Window, depth: int, allowance: Allowance
    ) -> list[Event] | None:
        """Read the first `depth` events of all the keys together, from the window's origin on."""
        if len(keys) > MAX_FEED_KEYS or (pages := await self.pages(keys, window, depth, allowance)) is None:
            return None
        if len(keys) == 1:
            return pages[keys[0]]
        events = list(chain.from_iterable(pages.values()))
        window.sort(events)
        return events[:depth]

    async def counts(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, int] | None:
        if len(keys) > MAX_FEED_KEYS or not limit:
            return None
        cutoffs = self._view.expiries(keys)
        make_query = partial(CountQuery, window, cutoffs, limit, MAX_ROWS_PER_JOB, Method.QUICK)
        if not (agreed := await self._agreed(keys, make_query)):
            return None
        found = dict.fromkeys(keys, 0)
        for query, reply, _ in agreed:
            counts = query.counts(reply)
            if len(counts) < len(query.keys):
                return None
            for key, count in zip(query.keys, counts, strict=True):
                if count.rest or count.unproven:
                    return None
                found[key] = count.events
        return found

    async def scores(self, keys: list[bytes], pairs: list[Slot]) -> list[float | None] | None:
        """Look up the pairs, whose distinct keys are `keys`."""
        members: dict[bytes, list[bytes]] = {key: [] for key in keys}
        size = 0
        for key, member in pairs[:MAX_PAIRS]:
            members[key].append(member)
            size += len(member)
        if len(pairs) > MAX_PAIRS or size > MAX_BYTES_PER_LOOKUP:
            return None
        cutoffs = self._view.expiries(keys)
        if not (agreed := await self._agreed(keys, partial(ScoresQuery, with_floors(members), cutoffs))):
            return None
        states: States = {}
        for query, reply, _ in agreed:
            states |= query.states(reply)
        return live_scores(pairs, states, cutoffs)

    async def _agreed(
        self, keys: list[bytes], make_query: Callable[[list[bytes]], Q], max_bytes: int = maxsize
    ) -> list[tuple[Q, Reply, int]] | None:
        """Ask each route once. Returns each query, the reply that enough replicas gave, and how many did."""
        tallies, agreed = [], []
        for route, part in self._view.split(keys).items():
            tallies.append(self.strategy.ask(route, make_query(part)))
        try:
            for tally in tallies:
                await tally.decided
                replies = tally.replies
                if not tally.complete or replies.count(replies[0]) < len(replies):
                    return None
                if (max_bytes := max_bytes - (size := reply_bytes(replies[0]))) < 0:
                    return None
                self.note_replies(tally)
                agreed.append((tally.query, replies[0], len(replies)))
                tally.release_agreed(size)
            return agreed
        finally:
            for tally in tallies[len(agreed) :]:
                tally.release()
