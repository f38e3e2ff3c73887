"""Paging through one timeline of several keys, until enough true events are found.

Each route gives a page of its own keys, and most often the first pages hold the whole answer. A page
that ends too early leaves a *stream*: keys that have more to give. The stream that is furthest
behind is read next, and the events that lie before it are final.
"""

from bisect import bisect_left
from functools import partial
from itertools import chain
from typing import NamedTuple

from roshi.cluster.reads import MAX_KEYS_PER_JOB, MAX_ROWS_PER_JOB, FeedQuery
from roshi.events import Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.merging import true_page
from roshi.farm.reading.read import Read
from roshi.farm.reading.tallies import Answer

#: A feed over more keys than this is read in waves, between which other requests have their turn.
MAX_KEYS_PER_WAVE = 2 * MAX_KEYS_PER_JOB
#: The rows of one round trip are decoded in one go, so many routes share this number, down to the least.
MAX_ROWS_PER_WAVE, MIN_ROWS_PER_ROUTE = 4 * MAX_ROWS_PER_JOB, 500
#: How much deeper a page is read again when a dispute has taken rows from it.
_DEEPER = 4
#: Waiting streams share a round trip's bytes, but only so many: smaller pages would cost too many trips.
_MAX_SHARERS = 15


class _Stream(NamedTuple):
    """Keys whose events in a window are still to be read, `depth` at a time."""

    keys: list[bytes]
    window: Window
    depth: int


class TimelineReader:
    """A reader of a timeline's `limit` events after the first `offset`.

    `peers` is how many timelines are read side by side, and share the allowance.
    """

    def __init__(
        self, read: Read, keys: list[bytes], window: Window, offset: int, limit: int, allowance: Allowance,
        peers: int = 1,
    ) -> None:  # fmt: skip
        self._read, self._window, self._allowance, self._peers = read, window, allowance, peers
        self._skip, self._wanted = offset, offset + limit
        #: Events that are read, in order, but that a stream may yet come before.
        self._pending: list[Event] = []
        #: Once it is known, the event past which none can be in the answer, or need leave Redis.
        self._last: Event | None = None
        if len(keys) > MAX_KEYS_PER_WAVE:  # keys of one route stay together, so that jobs stay few
            keys = list(chain.from_iterable(part for _, part in read.split(keys)))
        self._streams = _portions(_Stream(keys, window, self._wanted), MAX_KEYS_PER_WAVE)

    @property
    def finished(self) -> bool:
        return not self._streams

    async def events(self) -> list[Event]:
        events: list[Event] = []
        while self._streams:
            events += await self.advance()
        unavailable = self._read.unavailable
        return [event for event in events if event.key not in unavailable] if unavailable else events

    async def advance(self) -> list[Event]:
        """Read the stream that is furthest behind, and return the events that this has made final."""
        await self._read_pages(self._streams.pop())
        self._window.sort(self._pending)
        self._drop_what_cannot_be_shown()
        return self._release(self._count_final())

    async def _read_pages(self, stream: _Stream) -> None:
        """Make one round trip, which gives a page for each of the stream's routes."""
        read = self._read
        window = stream.window.through(self._last) if self._last else stream.window
        parts = read.split(stream.keys)
        jobs = len(parts) * self._peers
        depth = min(stream.depth, _deepest(jobs))
        budget = self._allowance.budget(jobs + min(len(self._streams), _MAX_SHARERS))
        for answer in await read.ask(parts, partial(FeedQuery, window, read.cutoffs, depth, budget)):
            await self._take(answer, _Stream(answer.query.keys, stream.window, depth))

    async def _take(self, answer: Answer[FeedQuery], stream: _Stream) -> None:
        """Keep a page's events, and what is left of its stream."""
        if (fit := min(map(answer.query.keys_that_fit, answer.replies))) < len(stream.keys):
            self._streams += _portions(stream, fit)
            return
        events, horizon, disputed = await true_page(self._read, answer)
        if horizon and len(events) < self._wanted:
            if disputed and stream.depth < (deepest := _deepest(self._peers)):
                # Starting over, deeper, cannot miss a member whose score rises meanwhile.
                self._streams.append(stream._replace(depth=min(_DEEPER * stream.depth, deepest)))
                return
            self._streams.append(stream._replace(window=stream.window.past(horizon)))
        self._pending += events

    def _drop_what_cannot_be_shown(self) -> None:
        """Once enough events are pending, drop the later ones, and the streams that start after them."""
        pending, most = self._pending, self._wanted
        if self._streams:  # an answer fails at the first event past the allowance, so it ends there too
            most = min(most, self._skip + self._allowance.fitting(pending, self._skip) + 1)
        if len(pending) >= most:
            del pending[most:]
            self._last = pending[-1]
            self._streams = [stream for stream in self._streams if stream.window.holds(pending[-1])]

    def _count_final(self) -> int:
        """Count the pending events that lie before every stream, and put the stream furthest behind last."""
        if not self._streams:
            return len(self._pending)
        self._streams.sort(key=_progress, reverse=self._window.oldest_first)
        furthest_behind = self._streams[-1].window
        return bisect_left(self._pending, True, key=furthest_behind.holds)  # the first event that it holds

    def _release(self, count: int) -> list[Event]:
        final = self._pending[self._skip : count]
        del self._pending[:count]
        self._skip, self._wanted = max(0, self._skip - count), self._wanted - count
        self._allowance.spend(final)
        return final


def _deepest(jobs: int) -> int:
    """Return the most rows that each of some jobs of one round trip may read."""
    return min(MAX_ROWS_PER_JOB, max(MAX_ROWS_PER_WAVE // jobs, MIN_ROWS_PER_ROUTE))


def _portions(stream: _Stream, size: int) -> list[_Stream]:
    keys, window, depth = stream
    return [_Stream(keys[at : at + size], window, depth) for at in range(0, len(keys), size)]


def _progress(stream: _Stream) -> tuple[object, ...]:
    """Return a key that sorts streams by where they start, oldest first. With no cursor, that is an end."""
    window = stream.window
    if window.origin:
        return (0, window.origin)
    return (-1,) if window.oldest_first else (1,)
