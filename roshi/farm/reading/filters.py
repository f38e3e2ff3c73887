"""Reading a feed that leaves events out. Its rows are read in rounds, and go through the `stages` in steps.

    rows ─> max_per_key ─> where ─> hide, hide_from ─> distinct, or one event of each group

Whether an event is in the timeline depends only on what is stored, never on the pages before it. So a
cursor needs no state, and pages are plain cuts.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple, Self

from roshi.errors import AnswerTooLargeError, InputError
from roshi.events import MAX_EXACT_INTEGER, Cursor, Event, Window
from roshi.farm.reading import stages
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.source import Source
from roshi.feeds import Feed

MAX_ROWS_PER_ROUND = 5_000
#: The most rows that are read ahead, and the most lookups of one step.
MAX_ROWS_AT_ONCE = 20_000
#: Rows that were read ahead are judged in steps of twice a page, and of at least so many.
MIN_ROWS_PER_STEP = 100
#: Each round reads so many times more rows than the one before.
_GROWTH = 4
#: Groups and filtered counts that have looked at more rows than this go on only a few at a time.
LARGE_SCAN_ROWS, MAX_LARGE_SCANS = 10_000, 2


class Filtered(NamedTuple):
    """Events from the window's origin on. `rest` is where to go on, if it has looked at all that it may."""

    events: list[Event]
    rest: Cursor | None


class Turn:
    """One read's claim on the turns of large scans. It waits for one only once the read has proved large.

    Such a read holds its rows in memory, and its request does not show how many there will be.
    """

    def __init__(self, turns: asyncio.Semaphore) -> None:
        self._turns, self._rows, self._held = turns, 0, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._held:
            self._turns.release()

    async def count(self, rows: int) -> None:
        self._rows += rows
        if self._rows > LARGE_SCAN_ROWS and not self._held:
            await self._turns.acquire()
            self._held = True


class Filter:
    """One pass over a feed, for a `page` or for `everything`.

    `bounds` are the feed's `since` and `until`, and `window` is the part of them that is to be read.
    """

    def __init__(
        self,
        source: Source,
        feed: Feed,
        keys: list[bytes],
        bounds: Window,
        window: Window,
        turn: Turn | None = None,
    ) -> None:
        self._source, self._feed, self._keys, self._bounds = source, feed, keys, bounds
        self._turn = turn
        #: What is left of the window, the rows of it that are read already, and whether they are its last.
        self._window = window
        self._rows: list[Event] = []
        self._ended = False
        #: Whether it is likely to read the window to its end.
        self._scanning = bool(feed.group_by)
        self._per_key: stages.PerKey | None = None
        self._stages: list[stages.Stage] = []
        #: The first row that it looked at, whether or not that passed.
        self.first_row: Event | None = None

    async def page(self, limit: int, max_rows: int) -> Filtered:
        """Return the first `limit` events, or fewer if that takes more than `max_rows` rows."""
        await self._start(limit, max_rows)
        events: list[Event] = []
        allowance = Allowance(self._source.max_bytes)
        while len(events) < limit and not self._finished:
            passed = (await self._advance())[: limit - len(events)]
            allowance.spend(passed)
            events += passed
            if self._effort.exceeded and len(events) < limit and not self._finished:
                return Filtered(events, self._window.origin)
        return Filtered(events, None)

    async def everything(self, max_rows: int) -> AsyncIterator[list[Event]]:
        """Yield all the events, some at a time. It raises if that takes more than `max_rows` rows."""
        self._scanning = True
        await self._start(MAX_ROWS_PER_ROUND, max_rows)
        while not self._finished:
            passed = await self._advance()
            if self._effort.exceeded:
                raise InputError(
                    f"this read would look at more than {max_rows} rows: narrow it with since or max_per_key"
                )
            yield passed

    @property
    def _finished(self) -> bool:
        return self._ended and not self._rows

    async def _start(self, limit: int, max_rows: int) -> None:
        """Choose the stages, and the sizes of rounds and steps for about `limit` events."""
        source, feed, keys, bounds = self._source, self._feed, self._keys, self._bounds
        self._effort = effort = stages.Effort(max_rows)
        above = await self._read_ahead(limit, min(MAX_ROWS_AT_ONCE, max_rows // 2))
        if feed.max_per_key and not self._ended:
            most = min(feed.max_per_key, MAX_EXACT_INTEGER)
            self._per_key = stages.PerKey(source, effort, keys, most, bounds, self._window)
            self._stages.append(self._per_key)
        if feed.where:
            self._stages.append(stages.Where(feed))
        if feed.hiding_lists:
            self._stages.append(stages.Hide(source, effort, feed))
        if feed.distinct and above is None:
            self._stages.append(stages.DistinctByLookup(source, effort, keys, bounds, self._per_key))
        elif feed.distinct or feed.group_by:
            assert above is not None, "groups are counted from the top"
            self._stages.append(stages.Distinct(feed, above))
        self._round_size = min(limit + limit // 2 + 1, MAX_ROWS_PER_ROUND)
        step = max(2 * limit, MIN_ROWS_PER_STEP) if self._ended else MAX_ROWS_PER_ROUND
        cost = max((stage.cost for stage in self._stages), default=1)
        self._step_size = max(1, min(step, MAX_ROWS_PER_ROUND, MAX_ROWS_AT_ONCE // cost))

    async def _read_ahead(self, limit: int, most: int) -> list[Event] | None:
        """Read the events that decide on the page's rows, if they are few. That is cheaper than lookups.

        Returns events that include all those above the window that take part, or None if they are too many.
        """
        source, feed, keys, window = self._source, self._feed, self._keys, self._window
        from_top = stages.starts_at_top(window, self._bounds)
        with suppress(AnswerTooLargeError):
            if feed.max_per_key and len(keys) * feed.max_per_key <= most:
                pages = await source.pages(keys, self._bounds, feed.max_per_key)
                taking_part = list(chain.from_iterable(pages.values()))
                self._take_as_all_rows(taking_part)
                return [] if from_top else taking_part
            if feed.distinct and not feed.max_per_key and not from_top:
                most = min(most, max(len(keys), _GROWTH) * limit)
                above = await source.timeline(keys, Window(self._bounds.before, window.origin), 0, most + 1)
                self._effort.left -= len(above)
                if len(above) <= most:
                    if window.oldest_first:  # the window itself lies above its origin
                        self._take_as_all_rows(above)
                    return above
        return [] if from_top else None

    def _take_as_all_rows(self, events: list[Event]) -> None:
        self._rows, self._ended = list(filter(self._window.holds, events)), True
        self._window.sort(self._rows)

    async def _advance(self) -> list[Event]:
        """Put the next step's rows through the stages, and return those that pass."""
        if not self._rows:
            await self._read_round()
        rows, self._rows = self._rows[: self._step_size], self._rows[self._step_size :]
        if not rows:
            return []
        if self._turn:
            await self._turn.count(len(rows))
        self.first_row = self.first_row or rows[0]
        self._window = self._window.past(rows[-1])
        self._effort.left -= len(rows)
        for stage in self._stages:
            if rows:
                rows = await stage.passing(rows)
        return rows

    async def _read_round(self) -> None:
        """Read the next rows of the window. Keys that have used up `max_per_key` are not asked."""
        keys = self._per_key.open_among(self._keys) if self._per_key else self._keys
        # One row more than it may look at shows whether the window ends there.
        size = min(self._round_size, max(self._effort.left, 0) + 1)
        while True:
            try:
                if self._scanning:
                    self._rows = await self._source.scan(keys, self._window, size)
                else:
                    self._rows = await self._source.timeline(keys, self._window, 0, size)
                break
            except AnswerTooLargeError:
                if size < _GROWTH:
                    raise
                size //= _GROWTH
        self._ended = len(self._rows) < size
        self._round_size = min(self._round_size * _GROWTH, MAX_ROWS_PER_ROUND)
