"""Queries: a job, and the way to decode its reply.

Replicas' replies are compared as they came, without decoding any of them. Unequal
replies need not mean unequal data: Redis and Valkey spell some scores differently.
"""

from bisect import bisect_left
from functools import partial
from itertools import repeat
from typing import Any

import msgpack

from roshi.cluster.names import LIVE, both_names, set_names
from roshi.events import Event, State, Window, merge, new_event
from roshi.pool.connections.wire import pack
from roshi.pool.fence.script import READS, Job, Script, lua, make_job, plain_job

#: A script blocks its instance while it runs, so one job reads no more than this.
MAX_KEYS_PER_JOB = 1_000
MAX_ROWS_PER_JOB = 10_000
MAX_BYTES_PER_JOB = 4 * 2**20
#: `select.lua` cannot stop at a number of bytes, so it is given fewer rows.
MAX_ROWS_PER_CURSOR_SELECT = 500
MAX_MEMBERS_PER_LOOKUP = 1_000

SEEK = lua("roshi.cluster", "seek")
_SELECT = Script.fenced(READS, SEEK, lua("roshi.cluster", "select"))
_FEED = Script.fenced(READS, SEEK, lua("roshi.cluster", "feed"))
_LOOKUP = Script.fenced(READS, lua("roshi.cluster", "lookup"))

unpack = partial(msgpack.unpackb, raw=True)


#: A replica's answer to a query, as Redis gave it.
Reply = Any


def distinct(replies: list[Reply]) -> list[Reply]:
    return [reply for index, reply in enumerate(replies) if replies.index(reply) == index]


class _Cut(list[Event]):
    """A page that Redis ended early, because of its size in bytes."""


class Query:
    __slots__ = ("job", "keys")
    job: Job
    keys: list[bytes]


class PageQuery(Query):
    """Reads up to `depth` events from the start of a window."""

    __slots__ = ("depth", "window")
    depth: int
    window: Window

    def pages(self, reply: Reply) -> list[list[Event]]:
        raise NotImplementedError

    def horizon(self, page: list[Event]) -> Event | None:
        """The page's last event if it may have a sequel, and None if it reaches the window's end."""
        return page[-1] if len(page) == self.depth or type(page) is _Cut else None

    def _cursor(self) -> Any:
        """The window's origin, for a script whose keys are in ascending order."""
        if (origin := self.window.origin) is None:
            return False
        return repr(origin.score), origin.member, bisect_left(self.keys, origin.key)

    def _within(self, page: list[Event]) -> list[Event]:
        """Redis knows where the window starts. Where it ends is applied here."""
        if page and not self.window.holds(page[-1]):
            return list(filter(self.window.holds, page))
        return page


class Select(PageQuery):
    """One page for each key, newest first."""

    __slots__ = ()

    def __init__(self, window: Window, depth: int, keys: list[bytes]) -> None:
        self.window, self.depth = window, depth
        if window.before:
            self.keys = keys = sorted(keys)
            self.job = make_job(_SELECT, set_names(keys, False), (depth, self._cursor()), depth * len(keys))
        else:  # a script would double Redis's time for these
            self.keys, last = keys, b"%d" % (depth - 1)
            commands = [pack((b"ZREVRANGE", key + LIVE, b"0", last, b"WITHSCORES")) for key in keys]
            self.job = plain_job(keys, b"".join(commands), depth * len(keys))

    def pages(self, reply: Reply) -> list[list[Event]]:
        pages = [
            list(map(new_event, zip(repeat(key), map(float, rows[1::2]), rows[::2])))
            for key, rows in zip(self.keys, unpack(reply) if self.window.before else reply, strict=True)
        ]
        return [self._within(page) for page in pages] if self.window.after else pages


class Feed(PageQuery):
    """One page over all the keys, merged inside Redis. Oldest first needs a cursor to start from."""

    __slots__ = ()

    def __init__(self, window: Window, depth: int, keys: list[bytes]) -> None:
        self.window, self.depth = window, depth
        self.keys = keys = sorted(keys)
        args = (depth, self._cursor(), window.oldest_first, MAX_BYTES_PER_JOB)
        self.job = make_job(_FEED, set_names(keys, False), args, depth + 2 * len(keys))

    def pages(self, reply: Reply) -> list[list[Event]]:
        rows, cut = unpack(reply)
        keys = map(self.keys.__getitem__, rows[::3])
        events = map(new_event, zip(keys, map(float, rows[2::3]), rows[1::3], strict=True))
        return [self._within(_Cut(events) if cut else list(events))]


class Lookup(Query):
    """The state of some members, tombstones included."""

    __slots__ = ("_members",)

    def __init__(self, members: dict[bytes, list[bytes]], keys: list[bytes]) -> None:
        self.keys = keys
        self._members = [members[key] for key in keys]
        self.job = make_job(_LOOKUP, both_names(keys), (self._members,), 2 * sum(map(len, self._members)))

    def states(self, reply: Reply) -> dict[tuple[bytes, bytes], State | None]:
        """By (key, member)."""
        return {
            (key, member): merge((live and State(float(live), False), dead and State(float(dead), True)))
            for key, members, found in zip(self.keys, self._members, unpack(reply), strict=True)
            for member, live, dead in zip(members, *found, strict=True)
        }
