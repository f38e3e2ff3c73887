"""A query is a job that reads, together with the way to decode its reply.

Replicas' replies are compared as they came, without decoding any of them. Unequal
replies need not mean unequal data: Redis and Valkey spell some scores differently.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, repeat, takewhile
from typing import Any, Literal, NamedTuple

import msgpack

from roshi.cluster.names import DELETED, LIVE, both_names, key_of, set_names
from roshi.events import EVERYTHING, Cursor, Event, State, Window, merge, new_event
from roshi.pool.connections.calls import MAX_WORK_PER_CALL
from roshi.pool.fence.script import READS, Job, Script, lua, make_job, plain_job
from roshi.pool.resp import pack

#: A script blocks its instance while it runs, so one job reads no more than this.
MAX_KEYS_PER_JOB = 1_000
MAX_ROWS_PER_JOB = 10_000
MAX_BYTES_PER_JOB = 4 * 2**20
MAX_MEMBERS_PER_LOOKUP = 1_000
MAX_BYTES_PER_LOOKUP = 2**20
#: A member's size is known only once it is read, so each may be as large as the server's default limit.
LARGEST_MEMBER_BYTES = 64 * 2**10
#: A plain command cannot stop at a number of bytes, so it is given fewer rows than a script.
MAX_ROWS_PER_COMMAND = 512
#: A plain command cannot start within a score. So from a cursor, it reads this many more rows than it needs.
SPARE_ROWS = 3
#: No more jobs join a script call once those in it may read this many members.
MAX_MEMBERS_PER_CALL = 2 * MAX_BYTES_PER_JOB // LARGEST_MEMBER_BYTES

SEEK = lua("roshi.cluster", "seek")
_WINDOW = lua("roshi.cluster", "window")
_SELECT = Script.fenced(READS, SEEK, _WINDOW, lua("roshi.cluster", "select"))
_FEED = Script.fenced(READS, SEEK, _WINDOW, lua("roshi.cluster", "feed"))
_LOOKUP = Script.fenced(READS, lua("roshi.cluster", "lookup"))
_HOLDERS = Script.fenced(READS, lua("roshi.cluster", "holders"))
_NEWEST = Script.fenced(READS, lua("roshi.cluster", "newest"))

#: How msgpack starts a pair, which a feed's page is.
_PAGE = b"\x92"

_OBJECT_BYTES = 48

unpack = partial(msgpack.unpackb, raw=True)

#: A replica's answer to a query, as Redis gave it.
Reply = Any
#: For some keys, the score at or below which a read leaves their events out: a floor or an expiry.
Cutoffs = Mapping[bytes, float]


def distinct(replies: list[Reply]) -> list[Reply]:
    return [reply for index, reply in enumerate(replies) if replies.index(reply) == index]


def reply_bytes(reply: Reply) -> int:
    """Estimate a reply's memory. A script's reply is packed, and plain commands give lists of rows."""
    if type(reply) is bytes:
        return len(reply)
    values = list(chain.from_iterable(reply))
    return sum(map(len, values)) + _OBJECT_BYTES * (len(reply) + len(values))


def read_job(script: Script, names: list[bytes], args: tuple[Any, ...], entries: int, members: int) -> Job:
    """Make a job that may read `members` members of any size, and so shares a call with few others."""
    share = min(members, MAX_MEMBERS_PER_CALL) * MAX_WORK_PER_CALL // MAX_MEMBERS_PER_CALL
    return make_job(script, names, args, entries)._replace(work=share)


def cursor_argument(cursor: Cursor | None, keys: list[bytes]) -> Any:
    """Return a cursor as a script takes it, or False. The script's keys must be in ascending order."""
    if cursor is None:
        return False
    return (repr(cursor.score), cursor.member, bisect_left(keys, cursor.key))


def cutoff_argument(cutoffs: Cutoffs, keys: list[bytes]) -> Any:
    """Return each key's cutoff or False, as a script takes them. With no cutoffs, it is just False."""
    if not cutoffs:
        return False
    return [repr(cutoffs[key]) if key in cutoffs else False for key in keys]


def splits_a_score(cursor: Cursor | None) -> bool:
    """Say whether events with one score can lie on both sides of a cursor."""
    return cursor is not None and bool(cursor.member or cursor.key)


def _score_bounds(window: Window) -> tuple[str, str]:
    """Return the window's lowest and highest score, as ZRANGEBYSCORE takes them."""
    before, after, _ = window
    low = "-inf" if after is None else repr(after.score)
    if before is None:
        return low, "+inf"
    if splits_a_score(before):
        return low, repr(before.score)
    return low, f"({before.score!r}"


def _cutoff_bounds(window: Window, cutoffs: Cutoffs, keys: list[bytes]) -> list[str | Literal[False]]:
    """Return for each key the lower bound that its cutoff sets, or False if the window's is higher."""
    bounds: list[str | Literal[False]] = []
    for key in keys:
        cutoff = cutoffs.get(key)
        if cutoff is None or (window.after is not None and cutoff < window.after.score):
            bounds.append(False)
        else:
            bounds.append(f"({cutoff!r}")
    return bounds


class Cut(list[Event]):
    """A page that Redis ended early, because of its size in bytes."""


class Rows(NamedTuple):
    """A page of one key as Redis gave it. `flat` is member, score, member, score and so on, as text."""

    key: bytes
    flat: list[bytes]


_new_rows = partial(tuple.__new__, Rows)
#: Some events of one key. Rows can be written as JSON in half the time that it takes to make their events.
Page = Rows | list[Event]


def events_of(page: Page) -> list[Event]:
    """Return a page's events, as a new list."""
    return _events(*page) if isinstance(page, Rows) else page.copy()


def count_events(pages: dict[bytes, Page]) -> int:
    count = 0
    for page in pages.values():
        count += len(page.flat) // 2 if isinstance(page, Rows) else len(page)
    return count


def without_first(page: Page, count: int) -> Page:
    return Rows(page.key, page.flat[2 * count :]) if isinstance(page, Rows) else page[count:]


class Budget(NamedTuple):
    """A script returns about `reply_bytes` of members at most, and expects none above `member_bytes`."""

    reply_bytes: int
    member_bytes: int


class Query:
    __slots__ = ("job", "keys")
    job: Job
    keys: list[bytes]


class PageQuery(Query):
    """This query reads up to `depth` events from the start of a window."""

    __slots__ = ("depth", "window")
    depth: int
    window: Window

    def pages(self, reply: Reply) -> list[list[Event]]:
        """Decode a reply. The last pages may be missing, as when the job ran out of bytes."""
        raise NotImplementedError

    def whole_pages(self, reply: Reply) -> Iterable[Page]:
        """As `pages`, without one that was cut. It decodes no more than it must."""
        return [page for page in self.pages(reply) if type(page) is not Cut]

    def horizon(self, page: list[Event]) -> Event | None:
        """Return the page's last event if more may follow, and None if it reaches the window's end."""
        return page[-1] if len(page) == self.depth or type(page) is Cut else None

    def _arguments(self, cutoffs: Cutoffs, budget: Budget) -> tuple[Any, ...]:
        """Return the script's arguments. The query's keys must be in ascending order."""
        window, keys = self.window, self.keys
        cursor = splits_a_score(window.origin) and cursor_argument(window.origin, keys)
        lows = bool(cutoffs) and _cutoff_bounds(window, cutoffs, keys)
        bounds = (*_score_bounds(window), window.oldest_first, cursor, lows)
        first_step = MAX_BYTES_PER_JOB // budget.member_bytes or 1
        return self.depth, bounds, budget.reply_bytes, MAX_BYTES_PER_JOB, first_step

    def _within(self, page: list[Event]) -> list[Event]:
        """Cut a page where the window ends within a score, since Redis knows only that score."""
        if page and not self.window.holds(page[-1]):
            return list(filter(self.window.holds, page))
        return page


class SelectQuery(PageQuery):
    """One page for each key, from the window's origin on."""

    __slots__ = ()

    def __init__(
        self, window: Window, cutoffs: Cutoffs, depth: int, budget: Budget, keys: list[bytes]
    ) -> None:
        self.window, self.depth, self.keys = window, depth, sorted(keys)
        names, rows = set_names(self.keys, False), depth * len(keys)
        self.job = read_job(_SELECT, names, self._arguments(cutoffs, budget), rows, rows)

    def pages(self, reply: Reply) -> list[list[Event]]:
        found, cut = unpack(reply)
        pages = list(map(_events, self.keys, map(_joined, found)))
        if cut:
            pages[-1] = Cut(pages[-1])
        return list(map(self._within, pages))


class PlainSelectQuery(PageQuery):
    """This query reads what a `SelectQuery` does, by plain commands, which cost Redis less than a script.

    Nothing but the number of rows bounds its reply. If its window starts after more than `SPARE_ROWS`
    events of the same score, that key's page may be missing, and then so are the later ones.
    """

    __slots__ = ()

    @staticmethod
    def rows_for(window: Window, depth: int) -> int:
        """Return how many rows it reads of each key."""
        return depth + SPARE_ROWS if splits_a_score(window.origin) else depth

    def __init__(self, window: Window, cutoffs: Cutoffs, depth: int, keys: list[bytes]) -> None:
        self.window, self.depth, self.keys = window, depth, keys
        if cutoffs or window != EVERYTHING:
            (low, high), rows = _score_bounds(window), self.rows_for(window, depth)
            commands = [
                _range_by_score(key + LIVE, cutoff or low, high, rows, window.oldest_first)
                for key, cutoff in zip(keys, _cutoff_bounds(window, cutoffs, keys), strict=True)
            ]
        else:
            rows, last = depth, b"%d" % (depth - 1)
            commands = [pack((b"ZREVRANGE", key + LIVE, b"0", last, b"WITHSCORES")) for key in keys]
        self.job = plain_job(len(keys), b"".join(commands), rows * len(keys))

    def pages(self, reply: Reply) -> list[list[Event]]:
        if not self._may_read_outside_window():
            return list(map(_events, self.keys, reply))
        window, pages = self.window, []
        for events in map(_events, self.keys, reply):
            passed = len(list(takewhile(window.has_passed, events)))
            if passed > SPARE_ROWS and len(events) == self.rows_for(window, self.depth):
                break  # ties have used up the spare rows, so this page would look like the key's last
            pages.append(self._within(events[passed : passed + self.depth]))
        return pages

    def whole_pages(self, reply: Reply) -> Iterable[Page]:
        if self._may_read_outside_window():
            return self.pages(reply)
        return map(_new_rows, zip(self.keys, reply, strict=True))

    def _may_read_outside_window(self) -> bool:
        """Say whether an end of the window lies within a score, since Redis knows only that score."""
        return splits_a_score(self.window.before) or splits_a_score(self.window.after)


def _range_by_score(name: bytes, low: str, high: str, rows: int, oldest_first: bool) -> bytes:
    if oldest_first:
        return pack((b"ZRANGEBYSCORE", name, low, high, b"WITHSCORES", b"LIMIT", b"0", rows))
    return pack((b"ZREVRANGEBYSCORE", name, high, low, b"WITHSCORES", b"LIMIT", b"0", rows))


def _joined(parts: list[list[bytes]]) -> list[bytes]:
    return parts[0] if len(parts) == 1 else list(chain.from_iterable(parts))


def _events(key: bytes, rows: list[bytes]) -> list[Event]:
    return list(map(new_event, zip(repeat(key), map(float, rows[1::2]), rows[::2])))


class FeedQuery(PageQuery):
    """This query reads one page over all the keys, which Redis merges."""

    __slots__ = ()

    def __init__(
        self, window: Window, cutoffs: Cutoffs, depth: int, budget: Budget, keys: list[bytes]
    ) -> None:
        self.window, self.depth, self.keys = window, depth, sorted(keys)
        names, rows = set_names(self.keys, False), depth + len(keys)
        self.job = read_job(_FEED, names, self._arguments(cutoffs, budget), rows, rows)

    def keys_that_fit(self, reply: Reply) -> int:
        """Return how many keys one call can merge. If long members make that too few, there is no page."""
        return len(self.keys) if reply.startswith(_PAGE) else int(unpack(reply))

    def pages(self, reply: Reply) -> list[list[Event]]:
        if not reply.startswith(_PAGE):
            return []
        rows, cut = unpack(reply)
        keys = map(self.keys.__getitem__, rows[::3])
        events = map(new_event, zip(keys, map(float, rows[2::3]), rows[1::3], strict=True))
        return [self._within(Cut(events) if cut else list(events))]


class LookupQuery(Query):
    """This query reads the state of some members, tombstones included."""

    __slots__ = ("_members",)

    def __init__(self, members: dict[bytes, list[bytes]], keys: list[bytes]) -> None:
        self.keys = keys
        self._members = [members[key] for key in keys]
        self.job = make_job(_LOOKUP, both_names(keys), (self._members,), 2 * sum(map(len, self._members)))

    def states(self, reply: Reply) -> dict[tuple[bytes, bytes], State | None]:
        """Decode a reply into the state of each (key, member)."""
        states: dict[tuple[bytes, bytes], State | None] = {}
        for key, members, (lives, tombstones) in zip(self.keys, self._members, unpack(reply), strict=True):
            for member, live, tombstone in zip(members, lives, tombstones, strict=True):
                state = State(float(live), False) if live else None
                states[key, member] = merge((state, State(float(tombstone), True))) if tombstone else state
        return states


class ScoresQuery(LookupQuery):
    """A lookup that a user asked for. `cutoffs` are those that the read knew of beforehand."""

    __slots__ = ("cutoffs",)

    def __init__(self, members: dict[bytes, list[bytes]], cutoffs: Cutoffs, keys: list[bytes]) -> None:
        super().__init__(members, keys)
        self.cutoffs = cutoffs


class NewestQuery(Query):
    """The highest score of each key's events, or if it has none, of its tombstones."""

    __slots__ = ()

    def __init__(self, keys: list[bytes]) -> None:
        self.keys = keys
        self.job = read_job(_NEWEST, both_names(keys), (), len(keys), len(keys))

    def scores(self, reply: Reply) -> dict[bytes, float]:
        return {key: float(score) for key, score in zip(self.keys, unpack(reply), strict=True) if score}


class HoldersQuery(Query):
    """This query finds which of many keys hold some members. Only the hits leave Redis.

    It knows of no tombstone or floor, so a hit is only a reason to look the member up.
    """

    __slots__ = ("_members",)

    def __init__(self, members: list[bytes], keys: list[bytes]) -> None:
        self.keys, self._members = keys, members
        self.job = make_job(_HOLDERS, set_names(keys, False), (members,), len(keys) * len(members))

    def hits(self, reply: Reply) -> list[tuple[bytes, bytes]]:
        """Return the (key, member) pairs that the replica has as live."""
        found = iter(unpack(reply))
        return [(self.keys[key], self._members[member]) for key, member in zip(found, found, strict=True)]


def keys_in(news: bytes) -> Iterator[bytes]:
    """Yield the key of each write in the *news* of a journal's entry: what one call has changed."""
    return map(key_of, unpack(news)[::3])


def writes_in(news: bytes, wanted: Callable[[bytes], bool]) -> Iterator[tuple[bytes, bytes, State]]:
    """Yield key, member and state for each write to a `wanted` key. A clear is a delete of FLOOR."""
    rows = unpack(news)
    for name, score, member in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
        key = key_of(name)
        if wanted(key):
            yield key, member, State(float(score), name.endswith(DELETED))
