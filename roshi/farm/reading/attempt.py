"""The optimistic attempt: a small read takes one round trip, and is answered if its replicas agree.

It knows only "clean and equal, or not". For anything else it has no answer, and the reader takes the
general path from the start. That has all the rules for retries, disputes, paging and loss.
"""

from collections.abc import Awaitable, Hashable, Sequence
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from roshi.cluster.counts import Count, CountQuery, Method
from roshi.cluster.reads import (
    MAX_ROWS_PER_COMMAND,
    MAX_ROWS_PER_JOB,
    Budget,
    Page,
    PageQuery,
    PlainSelectQuery,
    Reply,
    ScoresQuery,
    SelectQuery,
    reply_bytes,
)
from roshi.events import FLOOR, State, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.measures import Measures
from roshi.farm.reading.scores import live_scores
from roshi.farm.reading.strategies import Strategy
from roshi.farm.reading.tallies import Q, ReadTally
from roshi.farm.repair.disputes import Slot, members_by_key, with_floors
from roshi.farm.routing.batches import MAX_BYTES_PER_REQUEST, MAX_ITEMS_PER_BATCH, Batch, Batches, Item
from roshi.farm.routing.routes import Route, Routes

#: Larger reads gain little from an attempt, and are more likely to meet a write and so to be made twice.
MAX_KEYS = 16
#: With more keys, a feed is better merged inside Redis, or in the cache.
MAX_FEED_KEYS = 3
MAX_PAIRS = 100
#: Redis hashes up to a thousand members for each key that it counts.
MAX_COUNTS_PER_BATCH = 16
#: Most reads of a server have one of a few limits, and no cursor.
MAX_OPTIONS_REMEMBERED = 32
MAX_LONG_TIES_REMEMBERED = 1024

Answer = TypeVar("Answer")
#: A member's live score, and the state and the floor behind it. Replicas that differ on those need a repair.
LookedUp = tuple[float | None, State | None, State | None]


class Agreed(Measures, Generic[Item, Answer]):
    """The answers that enough replicas gave alike, their bytes, and how many replicas those were.

    All the requests of a batch are given the same one, so they must change nothing in it.
    """

    def __init__(self, answers: dict[Item, Answer], size: int = 0, replicas: int = 0) -> None:
        self.answers = answers
        self.size = size
        self.replicas = replicas

    def of(self, items: list[Item], max_bytes: int | None = None) -> dict[Item, Answer] | None:
        """Return one request's answers, if all are there.

        Only the size of all the answers together is known, so that must be within the request's `max_bytes`.
        """
        if max_bytes is not None and self.size > max_bytes:
            return None
        found, answers = {}, self.answers
        for item in items:
            if item not in answers:
                return None
            found[item] = answers[item]
        return found


class _ReadBatch(Batch[Item], Generic[Item, Q, Answer]):
    """A batch of reads. A subclass says which query asks for its items, and how to read the reply."""

    #: The strategy, and what the subclass needs for its query.
    options: tuple[Strategy, Any]

    def query(self, items: list[Item]) -> Q:
        raise NotImplementedError

    def answers(self, query: Q, reply: Reply) -> dict[Item, Answer]:
        """Split one replica's reply by item. It leaves out those that the reply does not answer in full."""
        raise NotImplementedError

    def send(self, items: list[Item]) -> ReadTally[Q]:
        strategy, _ = self.options
        self._tally = strategy.ask(self.route, self.query(items))
        return self._tally

    def settle(self) -> Agreed[Item, Answer]:
        tally = self._tally
        if not tally.complete:
            tally.release()
            return Agreed({})
        replies = tally.replies
        agreed = Agreed(self.answers(tally.query, replies[0]), reply_bytes(replies[0]), len(replies))
        agreed.note_replies(tally)
        if replies.count(replies[0]) == len(replies):
            tally.release_agreed(agreed.size)
            return agreed
        for reply in replies[1:]:
            ours, theirs = agreed.answers, self.answers(tally.query, reply)
            agreed.answers = {item: ours[item] for item in ours.keys() & theirs if ours[item] == theirs[item]}
        tally.release()
        return agreed


class _LongTies:
    """The scores at which a cursor lay behind more ties than plain commands have spare rows for, in any key.

    Whoever pages through such ties comes back with the same score, and the script then serves the attempt.
    """

    def __init__(self) -> None:
        self._scores: set[float] = set()

    def __contains__(self, score: float) -> bool:
        return score in self._scores

    def add(self, score: float) -> None:
        if len(self._scores) >= MAX_LONG_TIES_REMEMBERED:
            self._scores.clear()
        self._scores.add(score)


class _PageOptions(NamedTuple):
    """Which events of each key to read. With no `budget`, plain commands read them."""

    window: Window
    depth: int
    budget: Budget | None
    long_ties: _LongTies


class _Pages(_ReadBatch[bytes, PageQuery, Page]):
    def __init__(self, route: Route, options: tuple[Strategy, _PageOptions]) -> None:
        Batch.__init__(self, route, options)
        _, self._page_options = options
        rows = PlainSelectQuery.rows_for(self._page_options.window, self._page_options.depth)
        self.room = min(MAX_ROWS_PER_COMMAND // rows, MAX_ITEMS_PER_BATCH)

    def query(self, items: list[bytes]) -> PageQuery:
        (window, depth, budget, _), cutoffs = self._page_options, self.route.expiries(items)
        if budget:
            return SelectQuery(window, cutoffs, depth, budget, items)
        return PlainSelectQuery(window, cutoffs, depth, items)

    def answers(self, query: PageQuery, reply: Reply) -> dict[bytes, Page]:
        """Also note the cursor's score if a page is missing, which from plain commands shows long ties."""
        pages = dict(zip(query.keys, query.whole_pages(reply), strict=False))
        if len(pages) < len(query.keys) and (cursor := query.window.origin):
            self._page_options.long_ties.add(cursor.score)
        return pages


class _Counts(_ReadBatch[bytes, CountQuery, Count]):
    room = MAX_COUNTS_PER_BATCH

    def query(self, items: list[bytes]) -> CountQuery:
        _, (window, limit) = self.options
        cutoffs = self.route.expiries(items)
        return CountQuery(window, cutoffs, limit, MAX_ROWS_PER_JOB, Method.QUICK, items)

    def answers(self, query: CountQuery, reply: Reply) -> dict[bytes, Count]:
        counts = zip(query.keys, query.counts(reply), strict=False)
        return {key: count for key, count in counts if not (count.rest or count.unproven)}


class _Scores(_ReadBatch[Slot, ScoresQuery, LookedUp]):
    def query(self, items: list[Slot]) -> ScoresQuery:
        self._pairs = items
        members = members_by_key(items)
        keys = list(members)
        return ScoresQuery(with_floors(members), self.route.expiries(keys), keys)

    def answers(self, query: ScoresQuery, reply: Reply) -> dict[Slot, LookedUp]:
        states = query.states(reply)
        scores = zip(self._pairs, live_scores(self._pairs, states, query.cutoffs), strict=True)
        return {pair: (score, states[pair], states[pair[0], FLOOR]) for pair, score in scores}


class Attempts:
    """Makes the attempts of a process. For a read that is too large for one, nothing is agreed."""

    def __init__(self, routes: Routes, batches: Batches, member_bytes: int) -> None:
        self._routes, self._join, self._member_bytes = routes, batches.join, member_bytes
        self._long_ties = _LongTies()
        self._usual_page_options = lru_cache(MAX_OPTIONS_REMEMBERED)(self._page_options)

    def pages(
        self, strategy: Strategy, keys: list[bytes], window: Window, depth: int, max_bytes: int | None
    ) -> Awaitable[Agreed[bytes, Page]]:
        """Read the first `depth` events of each key."""
        cursor = window.origin
        needs_script = cursor is not None and cursor.score in self._long_ties
        options = self._usual_page_options(len(keys), window, depth, max_bytes, needs_script)
        return self._ask(_Pages, (strategy, options), keys) if options else _nothing_agreed()

    def counts(
        self, strategy: Strategy, keys: list[bytes], window: Window, limit: int
    ) -> Awaitable[Agreed[bytes, Count]]:
        if not (0 < len(keys) <= MAX_FEED_KEYS and limit):
            return _nothing_agreed()
        return self._ask(_Counts, (strategy, (window, limit)), keys)

    def scores(self, strategy: Strategy, pairs: list[Slot]) -> Awaitable[Agreed[Slot, LookedUp]]:
        if not 0 < len(pairs) <= MAX_PAIRS:
            return _nothing_agreed()
        view, size = self._routes.current(), 0
        parts: dict[Route, list[Slot]] = {}
        for key, member in pairs:
            parts.setdefault(view.route(key), []).append((key, member))
            size += len(member)
        if size > MAX_BYTES_PER_REQUEST:
            return _nothing_agreed()
        return self._ask_each(_Scores, (strategy, None), parts)

    def _page_options(
        self, keys: int, window: Window, depth: int, max_bytes: int | None, needs_script: bool
    ) -> _PageOptions | None:
        allowance, rows = Allowance(max_bytes, self._member_bytes), PlainSelectQuery.rows_for(window, depth)
        if not (depth and rows <= MAX_ROWS_PER_COMMAND and 0 < keys <= MAX_KEYS):
            return None
        if rows * keys > allowance.plain_rows():
            return None
        return _PageOptions(window, depth, allowance.budget(keys) if needs_script else None, self._long_ties)

    def _ask(self, kind: type[Batch[bytes]], options: Hashable, keys: list[bytes]) -> Awaitable[Any]:
        view = self._routes.current()
        if len(keys) == 1:
            return self._join(kind, view.route(keys[0]), options, keys)
        return self._ask_each(kind, options, view.split(keys))

    def _ask_each(
        self, kind: type[Batch[Item]], options: Hashable, parts: dict[Route, list[Item]]
    ) -> Awaitable[Any]:
        waiters = [self._join(kind, route, options, part) for route, part in parts.items()]
        return waiters[0] if len(waiters) == 1 else _joined(waiters)


async def _joined(waiters: Sequence[Awaitable[Agreed[Item, Answer]]]) -> Agreed[Item, Answer]:
    """Put together what was agreed on each of a request's routes."""
    joined: Agreed[Item, Answer] = Agreed({})
    for waiter in waiters:
        agreed = await waiter
        joined.answers |= agreed.answers
        joined.size += agreed.size
        joined.replicas, joined.width = agreed.replicas, agreed.width
        joined.first_reply_ns = joined.first_reply_ns or agreed.first_reply_ns
        joined.answered_ns = max(joined.answered_ns, agreed.answered_ns)
    return joined


async def _nothing_agreed() -> Agreed[Any, Any]:
    return Agreed({})
