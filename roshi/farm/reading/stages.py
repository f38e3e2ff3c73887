"""The stages of a feed's filter. Each takes rows in the order of reading, and returns those that pass.

A stage serves one request, and may remember what it has learnt from earlier rows.
"""

from collections.abc import Hashable, Sequence
from itertools import compress
from operator import itemgetter
from typing import Protocol

from roshi.events import Cursor, Event, Window, order
from roshi.farm.reading.lists import hidden_among
from roshi.farm.reading.source import Source
from roshi.feeds import Feed

#: So many lookups of a member in a key, or events that Redis counts, cost as much as looking at one row.
LOOKUPS_PER_ROW = 20
#: A round trip costs as much as looking at so many rows.
ROWS_PER_ROUND_TRIP = 20
#: In judging a stage's cost, a key is taken to have no more events than this, whatever `max_per_key` allows.
MAX_EVENTS_PER_COUNT = 20_000

_member = itemgetter(2)


def starts_at_top(window: Window, bounds: Window) -> bool:
    """Say whether a read of the window begins with the newest event within the bounds."""
    return window.before == bounds.before and not window.oldest_first


class Effort:
    """How many rows a request may still look at. Lookups and counts are charged as rows too."""

    def __init__(self, max_rows: int) -> None:
        self.max_rows = self.left = max_rows

    @property
    def exceeded(self) -> bool:
        return self.left < 0


class Stage(Protocol):
    #: About how many lookups one row may cost. The filter gives a costly stage few rows at a time.
    cost: int

    async def passing(self, rows: list[Event]) -> list[Event]: ...


class PerKey:
    """The stage for `max_per_key`. A row takes part if fewer events of its key than that are newer.

    It comes first, because it relies on getting every row of the window.
    """

    def __init__(
        self, source: Source, effort: Effort, keys: list[bytes], most: int, bounds: Window, window: Window
    ) -> None:
        self._source, self._effort, self._most, self._bounds = source, effort, most, bounds
        self._forward, self._from_top = window.oldest_first, starts_at_top(window, bounds)
        to_count = min(most, MAX_EVENTS_PER_COUNT) // LOOKUPS_PER_ROW
        # Each key is counted once at most in a step, so few keys are cheap however many rows it has.
        self.cost = 1 if self._from_top or to_count * len(keys) <= MAX_EVENTS_PER_COUNT else to_count
        #: Going back: for each key that has had a row, how many of its events are newer than its next row.
        self._newer: dict[bytes, int] = {}
        #: Going forward: the keys of which a row has taken part. All their later rows are newer, and do too.
        self._admitted: set[bytes] = set()

    def open_among(self, keys: list[bytes]) -> list[bytes]:
        """Return the keys that may still have a row that takes part."""
        return [key for key in keys if self._newer.get(key, 0) < self._most]

    async def passing(self, rows: list[Event]) -> list[Event]:
        if not self._forward:
            return await self._ranked(rows, self._newer)
        doubtful = [row for row in reversed(rows) if row.key not in self._admitted]
        passed = set(await self._ranked(doubtful, {}))
        rows = [row for row in rows if row.key in self._admitted or row in passed]
        self._admitted.update(row.key for row in passed)
        return rows

    async def takes_part(self, event: Event) -> bool:
        """Say whether any event within the bounds takes part. That costs a round trip."""
        newer = await self._count_above(event, [event.key])
        return newer[event.key] < self._most

    async def _ranked(self, rows: list[Event], newer: dict[bytes, int]) -> list[Event]:
        """Return those of some rows, newest first, that take part. It brings `newer` up to date."""
        unknown = list({row.key for row in rows}.difference(newer))
        if unknown and not self._from_top:
            newer |= await self._count_above(rows[0], unknown)
        passed = []
        for row in rows:
            rank = newer.get(row.key, 0)
            if rank < self._most:
                passed.append(row)
            newer[row.key] = rank + 1
        return passed

    async def _count_above(self, row: Event, keys: list[bytes]) -> dict[bytes, int]:
        """Count each key's newer events, up to `max_per_key`. An unavailable key counts as used up."""
        found = await self._source.counts(keys, Window(self._bounds.before, Cursor.above(row)), self._most)
        self._effort.left -= ROWS_PER_ROUND_TRIP + sum(found.values()) // LOOKUPS_PER_ROW
        return dict.fromkeys(keys, self._most) | found


class Where:
    """The stage for `where`."""

    cost = 1

    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    async def passing(self, rows: list[Event]) -> list[Event]:
        return list(compress(rows, self._feed.matches(list(map(_member, rows)))))


class Hide:
    """The stage for `hide` and `hide_from`."""

    def __init__(self, source: Source, effort: Effort, feed: Feed) -> None:
        self._source, self._effort, self._feed = source, effort, feed
        self.cost = len(feed.hiding_lists)

    async def passing(self, rows: list[Event]) -> list[Event]:
        self._effort.left -= self.cost // LOOKUPS_PER_ROW * len(rows)
        hidden = await hidden_among(self._source, self._feed, list(map(_member, rows)))
        return [row for row in rows if row.member not in hidden] if hidden else rows


class Distinct:
    """The stage that lets only the newest event of each member pass, or with `group_by` of each group.

    It is for a read that sees every newer event: those that are not among its rows are in `above`.
    """

    cost = 1

    def __init__(self, feed: Feed, above: list[Event]) -> None:
        self._feed = feed
        oldest_first = sorted(above, key=order)
        self._newest = dict(zip(self._identities(oldest_first), oldest_first, strict=True))

    async def passing(self, rows: list[Event]) -> list[Event]:
        identified = zip(self._identities(rows), rows, strict=True)
        return [row for identity, row in identified if self._newest.setdefault(identity, row) == row]

    def _identities(self, rows: list[Event]) -> Sequence[Hashable]:
        members = list(map(_member, rows))
        return self._feed.groups_of(members) if self._feed.group_by else members


class DistinctByLookup:
    """The stage for `distinct` far down a feed, where too many events are newer to read them all.

    It looks each row's member up in all the keys. The events that this finds are the row's *rivals*.
    """

    def __init__(
        self, source: Source, effort: Effort, keys: list[bytes], bounds: Window, per_key: PerKey | None
    ) -> None:
        self._source, self._effort, self._keys, self._bounds = source, effort, keys, bounds
        self._per_key = per_key
        self.cost = max(len(keys), ROWS_PER_ROUND_TRIP * LOOKUPS_PER_ROW if per_key else 1)
        #: The newest event that takes part, of each member that has had a row.
        self._newest: dict[bytes, Event] = {}

    async def passing(self, rows: list[Event]) -> list[Event]:
        rivals = await self._rivals(list(set(map(_member, rows)).difference(self._newest)))
        for row in rows:
            if row.member not in self._newest:
                self._newest[row.member] = await self._winner(row, rivals.get(row.member, []))
        return [row for row in rows if self._newest[row.member] == row]

    async def _rivals(self, members: list[bytes]) -> dict[bytes, list[Event]]:
        """Return each member's events within the bounds, newest first."""
        self._effort.left -= len(self._keys) * len(members) // LOOKUPS_PER_ROW
        scores = await self._source.scores(self._keys, members) if members else {}
        events = (Event(key, score, member) for (key, member), score in scores.items())
        rivals: dict[bytes, list[Event]] = {}
        for event in sorted(filter(self._bounds.holds, events), key=order, reverse=True):
            rivals.setdefault(event.member, []).append(event)
        return rivals

    async def _winner(self, row: Event, rivals: list[Event]) -> Event:
        for rival in rivals:
            if order(rival) > order(row) and (not self._per_key or await self._per_key.takes_part(rival)):
                return rival
        return row
