"""One process's side of a farm, wired together: the interface for the server and the jobs."""

import asyncio
import contextlib
from collections.abc import MutableSequence
from typing import NamedTuple, Self

from roshi.cluster.keyspace import holds_events
from roshi.farm.cache.cache import Cache
from roshi.farm.changes.tail import Tail
from roshi.farm.reading.reader import Reader
from roshi.farm.repair.members import Repairs
from roshi.farm.routing.batches import Batches
from roshi.farm.routing.routes import Routes
from roshi.farm.settings import FarmSettings
from roshi.farm.writing.writer import Writer
from roshi.metrics import Metrics
from roshi.pool.pool import Pool
from roshi.pool.settings import PoolSettings
from roshi.support.rate import Rate
from roshi.support.tasks import Tasks

#: How long closing waits for the writes and repairs that are still owed.
CLOSE_DEADLINE_S = 5.0
_DRAIN_POLL_S = 0.005


class SharedCells(NamedTuple):
    """The numbers that a server's workers keep in shared memory. By default a farm has its own."""

    metrics: MutableSequence[float] | None = None
    threshold_rate: MutableSequence[float] | None = None
    repair_rate: MutableSequence[float] | None = None


class Coordinator:
    """Sends reads and writes to their replicas, and repairs them. Open it with `async with`.

    The layers above use `reader` and `writer` for requests, `tail` for watches, `routes` to find a key's
    replicas, `pool` for the topology and the instances' health, and `metrics`. They take checked values only.
    """

    settings: FarmSettings
    metrics: Metrics
    pool: Pool
    routes: Routes
    reader: Reader
    writer: Writer
    tail: Tail
    cache: Cache | None = None

    def __init__(
        self,
        pool_settings: PoolSettings,
        settings: FarmSettings,
        *,
        bootstrap: bool = True,
        keep_looking: bool = False,
        shared: SharedCells = SharedCells(),  # noqa: B008 - it is immutable
    ) -> None:
        """Wire it up. With `bootstrap` it may found a farm, and with `keep_looking` it opens without one."""
        self.settings = settings
        self.metrics = Metrics(shared.metrics)
        self.pool = Pool(pool_settings, holds_events, bootstrap=bootstrap)
        self.routes = Routes(self.pool, settings.quorum)
        self._keep_looking, self._shared = keep_looking, shared
        self._tasks = Tasks()

    async def __aenter__(self) -> Self:
        settings = self.settings
        try:
            await self.pool.open(settings.quorum.check)
            if not self._keep_looking:
                self.routes.current()
        except BaseException:
            await self.pool.close()
            raise
        limited = settings.repair_strategy == "RateLimitedRepairs"
        rate = Rate(settings.repair_members_per_s, cell=self._shared.repair_rate) if limited else None
        enabled = settings.repair_strategy != "NoRepairs" and not (rate and rate.per_s == 0)
        self._repairs = Repairs(self.routes, self.metrics, rate, enabled=enabled)
        threshold = Rate(settings.threshold_keys_per_s, cell=self._shared.threshold_rate)
        self._batches = Batches(self.pool.departures)
        self.writer = Writer(self.routes, self._batches, self._repairs.keys, self.metrics)
        self.reader = Reader(self.routes, self._batches, settings, self._repairs, self.metrics, threshold)
        self.tail = Tail(self.routes, self.reader, self._tasks)
        if settings.cache_bytes:
            self.cache = Cache(self.routes, self.reader, settings, self.metrics, self._tasks)
            self.reader.source_for = self.cache.source
        self._tasks.start(self._repairs.run())
        self._tasks.start(self._repairs.keys.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CLOSE_DEADLINE_S):
                    await self.drain()
        finally:
            await self._tasks.cancel()
            await self.pool.close()

    async def drain(self) -> None:
        """Wait for the writes still owed to slower clusters, and for the repairs that can be done now."""
        while self._batches.jobs or any(node.owed for node in self.pool.nodes.values()) or self._repairs.busy:
            await asyncio.sleep(_DRAIN_POLL_S)
