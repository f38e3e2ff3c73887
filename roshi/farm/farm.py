"""The farm's public face."""

from collections.abc import Iterable
from typing import Self

from roshi.errors import InputError
from roshi.events import DEFAULT_LIMIT, Cursor, Event, Keys, Window, to_events, to_keys
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings, Quorum
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.settings import PoolSettings
from roshi.results import Records, Selection, Timeline


class Farm:
    """Sharded, replicated sets of events on Redis. Use it as `async with Farm.connect(...) as farm`."""

    def __init__(self, pool_settings: PoolSettings, settings: FarmSettings) -> None:
        self._coordinator = Coordinator(pool_settings, settings)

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
        await self._coordinator.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._coordinator.__aexit__()

    async def drain(self) -> None:
        """Wait for the writes still owed to slower clusters, and for the repairs that can be done now."""
        await self._coordinator.drain()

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
        pages, degraded, unavailable = await self._coordinator.reader.select(
            to_keys(keys), window, offset, limit
        )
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
        return Timeline(*await self._coordinator.reader.feed(to_keys(keys), window, offset, limit))

    async def _write(self, events: list[Event], deleted: bool) -> int:
        self._coordinator.routes.current()  # raises unless the farm is open
        await self._coordinator.writer.write(events, deleted)
        return len(events)

    def _check(self, window: Window, offset: int, limit: int) -> None:
        self._coordinator.routes.current()
        if not (isinstance(offset, int) and isinstance(limit, int) and offset >= 0 and limit >= 0):
            raise InputError("offset and limit must be integers, 0 or more")
        if not all(
            c is None or (isinstance(c, Cursor) and c.well_formed) for c in (window.before, window.after)
        ):
            raise InputError("a cursor must be a Cursor, of a number and bytes")
