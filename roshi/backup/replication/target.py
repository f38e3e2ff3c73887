"""The farm that a replication writes to."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from hashlib import sha256
from itertools import repeat

from msgspec.structs import replace

from roshi.backup.export import Scope, export
from roshi.backup.follow import RefusedError, Start, require_same_farm
from roshi.backup.load import Loader
from roshi.backup.replication.bookmarks import Bookmarks
from roshi.backup.replication.rule import Bookmark
from roshi.backup.retention import Retention, tighter_limits
from roshi.backup.sender import Sender
from roshi.cluster import keyspace
from roshi.cluster.keyspace import Entry
from roshi.errors import ConfigError, UnavailableError
from roshi.events import Event, new_event
from roshi.farm.changes.position import Position
from roshi.farm.coordinator import Coordinator
from roshi.farm.repair.replicas import Replicas
from roshi.farm.routing.retry import explain, on_current_view
from roshi.farm.routing.routes import Route, View
from roshi.pool.lease import Lease
from roshi.pool.placement.layout import NO_MAX_SIZE
from roshi.scanning.pace import MAX_BATCH_KEYS, Pace
from roshi.scanning.progress import Progress
from roshi.support.tasks import together
from roshi.support.text import quoted

log = logging.getLogger("roshi")

#: While nothing is written, the farms' limits are compared this often.
CHECK_INTERVAL_S = 1.0


class Target:
    """A farm as a `follow.Destination`. Hold its `lease` while it is used.

    Unless `accept_loss`, nothing is written while the farm would drop events that the source keeps.
    """

    def __init__(
        self, source: Coordinator, farm: Coordinator, prefix: bytes, *, accept_loss: bool = False
    ) -> None:
        self.source, self.farm, self.accept_loss, self._prefix = source, farm, accept_loss, prefix
        theirs, ours = source.pool.topology, farm.pool.topology
        if theirs.farm == ours.farm:
            raise ConfigError("--redis and --to lead to the same farm, which cannot be its own target")
        ours.require_stored("the target")
        name = f"{theirs.farm}:{sha256(prefix).hexdigest()[:16]}".encode()
        self.lease = Lease(farm.pool, "replication", list(ours.instances), b":" + name)
        self.bookmarks = Bookmarks(farm.routes, name)
        self.loader = Loader(farm, skip_foreign=accept_loss, relayed=True)
        #: The limits of both farms when they were last compared, and what the target's would drop.
        self._compared: tuple[Retention, Retention] | None = None
        self._losses = ""
        self._told_of_foreign = False
        self._told_of_missed: set[str] = set()

    @asynccontextmanager
    async def session(self, *, anew: bool) -> AsyncIterator["_Session"]:
        require_same_farm(self.farm.pool)
        self.check_limits()
        mark = await self.bookmarks.read()
        if anew or mark is None or mark.position is None:
            mark = await self.bookmarks.begin()
        async with Sender(self.loader) as sender:
            yield _Session(self, sender, mark)

    def check_limits(self) -> None:
        """Raise if the target's limits are tighter than the source's. Any other difference is logged once."""
        theirs, ours = Retention.of(self.source.pool.topology), Retention.of(self.farm.pool.topology)
        if self._compared != (theirs, ours):
            self._compared = theirs, ours
            self._losses = theirs.losses_in(self.farm.pool, self._prefix)
            if self._losses and self.accept_loss:
                log.warning("the target has tighter limits than the source: %s", self._losses)
            elif theirs != ours and not self._losses:
                log.warning("the farms' max sizes or policies differ: the target's keep no less")
        if self._losses and not self.accept_loss:
            raise RefusedError(tighter_limits("the source", self._losses))

    def warn_of_omissions(self) -> None:
        """Log what the target did not take. Each case is logged once."""
        if self.loader.foreign is not None and not self._told_of_foreign:
            self._told_of_foreign = True
            key = quoted(self.loader.foreign)
            log.warning("keys such as %s are left out: in the target, another type has their names", key)
        for address in self.loader.missed.keys() - self._told_of_missed:
            self._told_of_missed.add(address)
            error = self.loader.missed[address]
            log.warning("a replica in the target missed some events, which a walk will give it: %s", error)


class _Session:
    """A `follow.Session` on the target."""

    wants_copy = False

    def __init__(self, target: Target, sender: Sender, mark: Bookmark) -> None:
        self._target, self._sender, self._mark = target, sender, mark
        #: The keys with a max size in which deletes have made room since the last save.
        self._thinned: set[bytes] = set()
        position = Position.parse(mark.position) if mark.position else None
        self.start = Start(position, max(time.time() - mark.sure_at, 0) if mark.sure_at else None)

    async def write(self, events: list[Event], deleted: bool) -> None:
        if deleted and not self._target.accept_loss:
            limits = Retention.of(self._target.farm.pool.topology)
            self._thinned.update(key for key, _, _ in events if limits.max_size_of(key) < NO_MAX_SIZE)
        await self._send(events, deleted)

    async def write_copy(self, sets: dict[bytes, list[bytes]], deleted: bool) -> None:
        events: list[Event] = []
        for key, rows in sets.items():
            events += map(new_event, zip(repeat(key), map(float, rows[1::2]), rows[::2]))
        await self._send(events, deleted)

    async def end_copy(self) -> None:
        await self._sender.flush()

    async def save(self, position: Position, sure_at: float | None, copied: bool) -> None:
        thinned, self._thinned = list(self._thinned), set()
        await self._sender.flush()
        for at in range(0, len(thinned), MAX_BATCH_KEYS):
            await self._refill(thinned[at : at + MAX_BATCH_KEYS])
        self._target.check_limits()
        self._mark = replace(self._mark, position=position.text)
        if sure_at is not None:
            self._mark = replace(self._mark, sure_at=time.time() - (time.monotonic() - sure_at))
        await self._target.bookmarks.save(self._mark)
        self._target.warn_of_omissions()

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(CHECK_INTERVAL_S)
            self._target.check_limits()

    async def _send(self, events: list[Event], deleted: bool) -> None:
        if events:
            self._target.check_limits()
            await self._sender.put(events, deleted)

    async def _refill(self, keys: list[bytes]) -> None:
        """Copy again those of the keys whose events reach further back in the source than in the target.

        Which events fall off a full key depends on the order of its inserts and deletes, and the farms may
        have had them in different orders. No journal tells of an event that fell off.
        """
        source, target = self._target.source.routes, self._target.farm.routes
        theirs = await on_current_view(source, partial(_oldest_events, keys))
        ours = await on_current_view(target, partial(_oldest_events, keys))
        short = [key for key, oldest in theirs.items() if key not in ours or oldest < ours[key]]
        if short:
            await export(source, Pace(), Progress(), self.write_copy, Scope(keys=tuple(short)))
            await self._sender.flush()


async def _oldest_events(keys: list[bytes], view: View) -> dict[bytes, Entry]:
    """Find each key's oldest event that has not expired, on any replica."""
    oldest: dict[bytes, Entry] = {}

    async def read(route: Route, part: list[bytes]) -> None:
        replicas, expiries = Replicas(route), view.expiries(part)
        after = {key: (expiries[key], b"") if key in expiries else None for key in part}
        found = await replicas.each(lambda link: keyspace.pieces(link, route.fence, after, False, 1))
        if not route.readable_without(replicas.failures):
            raise explain(UnavailableError, "no read quorum", part[0], [*replicas.failures.values()])
        for pieces in found.values():
            for key, piece in zip(part, pieces, strict=True):
                if piece.rows:
                    oldest[key] = min(piece.last, oldest.get(key, piece.last))

    await together(read(route, part) for route, part in view.split(keys).items())
    return oldest
