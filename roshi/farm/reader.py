"""The reads that a farm offers. `roshi.farm.reading` has their parts."""

from functools import partial
from typing import TypeVar

from roshi.events import MAX_EXACT_INTEGER, Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.counts import counts
from roshi.farm.reading.merging import repair_late
from roshi.farm.reading.pages import pages
from roshi.farm.reading.read import Read
from roshi.farm.reading.scores import scores
from roshi.farm.reading.strategies import STRATEGIES
from roshi.farm.reading.timeline import Timeline
from roshi.farm.repair import Repairs
from roshi.farm.routes import Routes
from roshi.farm.settings import FarmSettings
from roshi.metrics import Metrics
from roshi.rate import Rate

T = TypeVar("T")

#: What a read found, whether it is degraded, and its unavailable keys: see `roshi.results`.
Found = tuple[T, bool, list[bytes]]


class Reader:
    """Keys are distinct. Offsets apply only after the replicas' replies are merged.

    An answer with more than `max_bytes` of members raises AnswerTooLargeError.
    """

    def __init__(
        self, routes: Routes, settings: FarmSettings, repairs: Repairs, metrics: Metrics, threshold: Rate
    ) -> None:
        self._routes, self._repairs, self._metrics = routes, repairs, metrics
        on_late = partial(repair_late, repairs)
        self._strategy = STRATEGIES[settings.read_strategy](settings, metrics, threshold, on_late)

    async def select(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[dict[bytes, list[Event]]]:
        """A page of each key, newest first."""
        read = self._start(keys)
        if limit:
            records = await pages(read, window, offset, limit, Allowance(max_bytes))
        else:
            records = {key: [] for key in keys}
        return self._finish(read, records, sum(map(len, records.values())))

    async def feed(
        self, keys: list[bytes], window: Window, offset: int, limit: int, max_bytes: int | None = None
    ) -> Found[list[Event]]:
        """One page of all the keys, from the window's origin. It is given newest first."""
        read = self._start(keys)
        events = []
        if limit:
            events = await Timeline(read, keys, window, offset, limit, Allowance(max_bytes)).events()
        if window.oldest_first:
            events.reverse()
        return self._finish(read, events, len(events))

    async def count(self, keys: list[bytes], window: Window, limit: int | None) -> Found[dict[bytes, int]]:
        """How many events a feed of each key would give, up to `limit`."""
        read = self._start(keys)
        limit = MAX_EXACT_INTEGER if limit is None else min(limit, MAX_EXACT_INTEGER)
        return self._finish(read, await counts(read, window, limit) if limit else dict.fromkeys(keys, 0), 0)

    async def lookup(self, pairs: list[tuple[bytes, bytes]]) -> Found[list[float | None]]:
        """The score of each (key, member). It is None for an absent member, and for an unavailable key."""
        read = self._start(list(dict(pairs)))
        found = await scores(read, pairs)
        return self._finish(read, found, len(found) - found.count(None))

    def _start(self, keys: list[bytes]) -> Read:
        return Read(self._routes, self._strategy.choose(len(keys)), self._repairs, keys)

    def _finish(self, read: Read, found: T, returned: int) -> Found[T]:
        read.measures.record(self._metrics, read.keys, returned, read.degraded, len(read.unavailable))
        return found, read.degraded, read.unavailable_keys()
