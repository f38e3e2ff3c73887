"""The farm's public face."""

import asyncio
import contextlib
from collections.abc import Iterable, MutableSequence
from math import inf
from typing import NamedTuple, Self

from roshi.cluster.keyspace import holds_events
from roshi.errors import InputError
from roshi.events import Cursor, Keys, Window, to_events, to_keys
from roshi.farm.hints import Hints
from roshi.farm.reader import Reader, Selection, Timeline
from roshi.farm.repair import Repairs
from roshi.farm.routes import Routes
from roshi.farm.settings import FarmSettings, Quorum
from roshi.farm.writer import Writer
from roshi.metrics import Metrics
from roshi.pool.address import parse_farm
from roshi.pool.pool import Pool
from roshi.pool.settings import ConnectionSettings, PoolSettings
from roshi.rate import Rate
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
    """Sharded, replicated sets of events on Redis. Use it as `async with Farm.connect(...) as farm`."""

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
            repair_strategy=repair_strategy,
            repair_members_per_s=repair_rate,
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
        await self.writer.write(checked := to_events(events), deleted=False)
        return len(checked)

    async def delete(self, events: Iterable[tuple[bytes | str, float, bytes | str]]) -> int:
        """As `insert`. A delete beats any insert of the member with the same or a lower score."""
        await self.writer.write(checked := to_events(events), deleted=True)
        return len(checked)

    async def select(
        self,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = 10,
        before: Cursor | None = None,
        after: Cursor | None = None,
    ) -> Selection:
        """Each key's newest events, among those older than `before` and newer than `after`."""
        return await self.reader.select(
            to_keys(keys), _window(before, after, False, offset, limit), offset, limit
        )

    async def feed(
        self,
        keys: Keys,
        *,
        offset: int = 0,
        limit: int = 10,
        before: Cursor | None = None,
        after: Cursor | None = None,
        from_oldest: bool = False,
    ) -> Timeline:
        """As `select`, over one timeline of all the keys. `from_oldest` takes its old end instead."""
        window = _window(before, after, from_oldest, offset, limit)
        return await self.reader.feed(to_keys(keys), window, offset, limit)


def _window(
    before: Cursor | None, after: Cursor | None, oldest_first: bool, offset: int, limit: int
) -> Window:
    if not (isinstance(offset, int) and isinstance(limit, int) and offset >= 0 and limit >= 0):
        raise InputError("offset and limit must be integers, 0 or more")
    window = Window(before, after or (Cursor(-inf) if oldest_first else None), oldest_first)
    window.check()
    return window
