"""The reads that a farm offers. `roshi.farm.reading` has their parts."""

from functools import partial
from typing import TypeVar

from roshi.events import Event, Window
from roshi.farm.reading.merging import repair_late
from roshi.farm.reading.pages import pages
from roshi.farm.reading.read import Read
from roshi.farm.reading.strategies import STRATEGIES
from roshi.farm.reading.timeline import timeline
from roshi.farm.repair import Repairs
from roshi.farm.routes import Routes
from roshi.farm.settings import FarmSettings
from roshi.metrics import Metrics
from roshi.rate import Rate

T = TypeVar("T")

#: What a read found, whether it is degraded, and its unavailable keys: see `roshi.results`.
Found = tuple[T, bool, list[bytes]]


class Reader:
    """Offsets apply only after the replicas' replies are merged."""

    def __init__(
        self, routes: Routes, settings: FarmSettings, repairs: Repairs, metrics: Metrics, threshold: Rate
    ) -> None:
        self._routes, self._repairs, self._metrics = routes, repairs, metrics
        on_late = partial(repair_late, repairs)
        self._strategy = STRATEGIES[settings.read_strategy](settings, metrics, threshold, on_late)

    async def select(
        self, keys: list[bytes], window: Window, offset: int, limit: int
    ) -> Found[dict[bytes, list[Event]]]:
        read = self._start(keys)
        records = await pages(read, window, limit and offset + limit)
        if offset:
            records = {key: page[offset:] for key, page in records.items()}
        for key in read.unavailable:
            del records[key]
        return self._finish(read, records, sum(map(len, records.values())))

    async def feed(self, keys: list[bytes], window: Window, offset: int, limit: int) -> Found[list[Event]]:
        read = self._start(keys)
        events = (await timeline(read, keys, window, offset + limit))[offset:] if limit and keys else []
        if window.oldest_first:
            events.reverse()
        return self._finish(read, events, len(events))

    def _start(self, keys: list[bytes]) -> Read:
        return Read(self._routes, self._strategy.choose(len(keys)), self._repairs, keys)

    def _finish(self, read: Read, found: T, returned: int) -> Found[T]:
        read.measures.record(self._metrics, len(read.keys), returned)
        return found, read.degraded, read.unavailable_keys()
