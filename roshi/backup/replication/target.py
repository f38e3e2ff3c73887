"""The farm that a replication writes to."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from hashlib import sha256
from itertools import repeat

from msgspec.structs import replace

from roshi.backup.follow import Start, require_same_farm
from roshi.backup.load import Loader
from roshi.backup.replication.bookmarks import Bookmarks
from roshi.backup.replication.rule import Bookmark
from roshi.backup.retention import Retention
from roshi.backup.sender import Sender
from roshi.errors import ConfigError
from roshi.events import Event, new_event
from roshi.farm.changes.position import Position
from roshi.farm.coordinator import Coordinator
from roshi.pool.lease import Lease
from roshi.support.text import quoted

log = logging.getLogger("roshi")


class Target:
    """A `follow.Destination`. Hold its `lease` while it is used."""

    def __init__(self, source: Coordinator, farm: Coordinator, prefix: bytes) -> None:
        self._source, self._farm, self._prefix = source, farm, prefix
        theirs, ours = source.pool.topology, farm.pool.topology
        if theirs.farm == ours.farm:
            raise ConfigError("--redis and --to lead to the same farm, which cannot be its own target")
        ours.require_stored("the target")
        name = f"{theirs.farm}:{sha256(prefix).hexdigest()[:16]}".encode()
        self.lease = Lease(farm.pool, "replication", list(ours.instances), b":" + name)
        self.bookmarks = Bookmarks(farm.routes, name)
        self.loader = Loader(farm.routes, skip_foreign=True, relayed=True)
        self._compared: tuple[Retention, Retention] | None = None
        self._told_of_foreign = False
        self._told_of_missed: set[str] = set()

    @asynccontextmanager
    async def session(self, *, anew: bool) -> AsyncIterator["_Session"]:
        require_same_farm(self._farm.pool)
        self.warn_of_limits()
        mark = await self.bookmarks.read()
        if anew or not (mark and mark.position):
            mark = await self.bookmarks.begin()
        async with Sender(self.loader) as sender:
            yield _Session(self, sender, mark)

    def warn_of_limits(self) -> None:
        """Once for each way in which the farms' limits come to differ."""
        theirs, ours = (Retention.of(farm.pool.topology) for farm in (self._source, self._farm))
        if self._compared != (theirs, ours):
            self._compared = theirs, ours
            if theirs != ours:
                losses = theirs.losses_in(self._farm.pool, self._prefix)
                effect = f"in the target, {losses}" if losses else "the target's keep no less"
                log.warning("the farms' max sizes or policies differ: %s", effect)

    def warn_of_omissions(self) -> None:
        """Each is told once."""
        if self.loader.foreign is not None and not self._told_of_foreign:
            self._told_of_foreign, key = True, quoted(self.loader.foreign)
            log.warning("keys such as %s are left out: in the target, another type has their names", key)
        for address in self.loader.missed.keys() - self._told_of_missed:
            self._told_of_missed.add(address)
            error = self.loader.missed[address]
            log.warning("a replica in the target missed some events, which a walk will give it: %s", error)


class _Session:
    wants_copy = False

    def __init__(self, target: Target, sender: Sender, mark: Bookmark) -> None:
        self._target, self._sender, self._mark = target, sender, mark
        self.start = Start(Position.parse(mark.position) if mark.position else None, mark.sure_at)

    async def write(self, events: list[Event], deleted: bool) -> None:
        await self._sender.put(events, deleted)

    async def write_copy(self, sets: dict[bytes, list[bytes]], deleted: bool) -> None:
        events: list[Event] = []
        for key, rows in sets.items():
            events += map(new_event, zip(repeat(key), map(float, rows[1::2]), rows[::2]))
        await self._sender.put(events, deleted)

    async def end_copy(self) -> None:
        await self._sender.flush()

    async def save(self, position: Position, sure_at: float | None, copied: bool) -> None:
        await self._sender.flush()
        mark = self._mark
        self._mark = replace(mark, position=position.text, sure_at=sure_at or mark.sure_at)
        await self._target.bookmarks.save(self._mark)
        self._target.warn_of_limits()
        self._target.warn_of_omissions()
