"""The farm's public face."""

import asyncio
import contextlib
from collections.abc import Iterable, MutableSequence
from typing import NamedTuple, Self

from roshi.cluster.keyspace import holds_events
from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, Cursor, Event, Keys, Window, to_events, to_keys
from roshi.farm.hints import Hints
from roshi.farm.reader import Reader
from roshi.farm.repair import Repairs
from roshi.farm.routes import Routes
from roshi.farm.settings import FarmSettings, Quorum
from roshi.farm.writer import Writer
from roshi.metrics import Metrics
from roshi.pool.address import parse_farm
from roshi.pool.pool import Pool
from roshi.pool.settings import ConnectionSettings, PoolSettings
from roshi.rate import Rate
from roshi.results import Records, Selection, Timeline
from roshi.tasks import Tasks

#: How long closing waits for the writes and repairs that are still owed.
CLOSE_DEADLINE_S = 5.0
_DRAIN_POLL_S = 0.005


class Shared(NamedTuple):
    """The numbers that a server's workers keep in shared memory. By default a farm has its own."""

    metrics: MutableSequence[float] | None = None
    threshold_rate: MutableSequence[float] | None = None
    repair_rate: MutableSequence[float] | None = None


class Farm:
    """Sharded, replicated sets of events on Redis. Use it as `async with Farm.connect(...) as farm`.

    Its public methods are `connect`, `insert`, `delete`, `select`, `feed` and `drain`. The
    constructor and the attributes are for the layers above it, and may change.
    """

    def __init__(
        self,
        pool_settings: PoolSettings,
        settings: FarmSettings,
        *,
        founding: bool = True,
        patient: bool = False,
        shared: Shared = Shared(),  # noqa: B008 - it is immutable
    ) -> None:
        """A `patient` farm opens even if it cannot find the topology yet, and keeps looking."""
        self.settings = settings
        self.metrics = Metrics(shared.metrics)
        self.pool = Pool(pool_settings, holds_events, founding=founding)
        self.routes = Routes(self.pool, settings.quorum)
        self._patient, self._shared = patient, shared
        self._tasks = Tasks()

    @classmethod
    def connect(
        cls,
        redis: str,
        *,
        write_quorum: int | str = Quorum.text,
        read_strategy: str = FarmSettings.read_strategy,
        threshold_rate: float = FarmSettings.threshold_keys_per_s,
        threshold_latency_s: float = FarmSettings.threshold_latency_s,
        repair_strategy: str = FarmSettings.repair_strategy,
        repair_rate: float = FarmSettings.repair_members_per_s,
        max_size: int | None = None,
        sharding: str | None = None,
        hash: str | None = None,  # noqa: A002 - as the flag is named
        timeout_s: float = ConnectionSettings.timeout_s,
        password_file: str | None = None,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
    ) -> Self:
        """The farm at `redis`, such as "a:6379,b:6379;c:6379". The options are those of `roshi serve`."""
        connection = ConnectionSettings(timeout_s, None, password_file, ca_file, cert_file, key_file)
        settings = FarmSettings(
            Quorum(str(write_quorum)),
            read_strategy,
            threshold_rate,
            threshold_latency_s,
            repair_strategy,
            repair_rate,
        )
        return cls(PoolSettings(parse_farm(redis), sharding, hash, max_size, connection), settings)

    async def __aenter__(self) -> Self:
        settings = self.settings
        try:
            await self.pool.open(settings.quorum.check)
            if not self._patient:
                self.routes.current()
        except BaseException:
            await self.pool.close()
            raise
        limited = settings.repair_strategy == "RateLimitedRepairs"
        rate = Rate(settings.repair_members_per_s, cell=self._shared.repair_rate) if limited else None
        enabled = settings.repair_strategy != "NoRepairs" and not (rate and rate.per_s == 0)
        self._repairs = Repairs(self.routes, self.metrics, rate, enabled=enabled)
        self._hints = Hints(self.routes, self.metrics, rate, enabled=enabled)
        threshold = Rate(settings.threshold_keys_per_s, cell=self._shared.threshold_rate)
        self.writer = Writer(self.routes, self._hints, self.metrics)
        self.reader = Reader(self.routes, settings, self._repairs, self.metrics, threshold)
        self._tasks.start(self._repairs.run())
        self._tasks.start(self._hints.run())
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
        while any(node.owed for node in self.pool.nodes.values()) or self._repairs.busy or self._hints.busy:
            await asyncio.sleep(_DRAIN_POLL_S)

    async def insert(self, events: Iterable[tuple[bytes | str, float, bytes | str]]) -> int:
        """Returns how many events were given, once a quorum has them. A write that loses succeeds too."""
        return await self._write(to_events(events), deleted=False)

    async def delete(self, events: Iterable[tuple[bytes | str, float, bytes | str]]) -> int:
        """As `insert`. A delete beats any insert of the member with the same or a lower score."""
        return await self._write(to_events(events), deleted=True)

    async def select(
        self,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = DEFAULT_LIMIT,
        before: Cursor | None = None,
        stop: Cursor | None = None,
    ) -> Selection:
        """Each key's newest events, from `before` back to `stop`."""
        self._check(window := Window(before, stop), offset, limit)
        pages, degraded, unavailable = await self.reader.select(to_keys(keys), window, offset, limit)
        return Selection(Records(pages, unavailable), degraded, unavailable)

    async def feed(
        self,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = DEFAULT_LIMIT,
        before: Cursor | None = None,
        after: Cursor | None = None,
    ) -> Timeline:
        """One timeline of all the keys: the events just newer than `after`, or else the newest."""
        self._check(window := Window(before, after, oldest_first=after is not None), offset, limit)
        return Timeline(*await self.reader.feed(to_keys(keys), window, offset, limit))

    async def _write(self, events: list[Event], deleted: bool) -> int:
        self.routes.current()  # raises unless the farm is open
        await self.writer.write(events, deleted)
        return len(events)

    def _check(self, window: Window, offset: int, limit: int) -> None:
        self.routes.current()
        if not (isinstance(offset, int) and isinstance(limit, int) and offset >= 0 and limit >= 0):
            raise InputError("offset and limit must be integers, 0 or more")
        if not all(
            c is None or (isinstance(c, Cursor) and c.well_formed) for c in (window.before, window.after)
        ):
            raise InputError("a cursor must be a Cursor, of a number and bytes")
