"""Writing a backup to its directory. All work on files runs in threads."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from math import ceil, inf

import msgspec

from roshi.backup.archive.catalog import CHANGES, FULL, Catalog, Label, path_of, spell
from roshi.backup.archive.clocks import Clocks, Stamps
from roshi.backup.archive.directory import Directory, Found
from roshi.backup.archive.losses import KnownLosses, has_lost_data
from roshi.backup.archive.pieces import OPEN, Appender, DamagedError, Footer
from roshi.backup.archive.prune import prune
from roshi.backup.follow import OutdatedError, Start
from roshi.backup.retention import Retention
from roshi.errors import ConfigError, UnavailableError
from roshi.events import Event
from roshi.farm.changes.position import Position
from roshi.farm.routing.routes import Routes
from roshi.files import export_line, export_lines
from roshi.pool.pool import Pool
from roshi.support.tasks import in_own_thread
from roshi.support.text import plural

log = logging.getLogger("roshi")

#: A file of changes is finished at the first checkpoint past either of these.
MAX_FILE_AGE_S, MAX_FILE_BYTES = 300.0, 64 * 2**20
MAX_BUFFERED_BYTES = 2**18
#: Old files are looked for at each tenth of `keep_s`, within these bounds.
MIN_PRUNE_INTERVAL_S, MAX_PRUNE_INTERVAL_S = 0.5, 600.0
#: The files that the newest checkpoint needs are checked this often, and the names of losses are read.
CHECK_INTERVAL_S = 10.0

_NEW_LIMITS = "the farm's limits or floors have changed"


@dataclass(frozen=True)
class Schedule:
    full_every_s: float = 86_400
    keep_s: float = 7 * 86_400

    def __post_init__(self) -> None:
        if min(self.full_every_s, self.keep_s) < 1:
            raise ConfigError("--full-every and --keep must be 1s or more")


class Archive:
    """A directory as a `follow.Destination`."""

    def __init__(self, directory: Directory, routes: Routes, schedule: Schedule) -> None:
        self.directory, self.routes, self.schedule = directory, routes, schedule

    @asynccontextmanager
    async def session(self, *, anew: bool) -> AsyncIterator["_Session"]:
        found = await asyncio.to_thread(self.directory.resume)
        saved = found.saved
        if found.fault:
            log.warning("the backup starts anew, with a full export: %s", found.fault)
        if saved and not _still_fits(saved.limits, saved.position.epoch, self.routes.pool):
            log.info("the backup starts anew, with a full export: %s", _NEW_LIMITS)
            anew = True
        session = _Session(self, found._replace(saved=None) if anew else found)
        try:
            await session.read_loss_names()
            yield session
        finally:
            await session.close()
            with suppress(OSError):  # the next session tries again
                await asyncio.to_thread(self.directory.tidy)

    async def prune(self) -> None:
        path, keep_s, now = self.directory.path, self.schedule.keep_s, Clocks.now(self.routes.pool)
        try:
            if count := await in_own_thread(lambda: prune(Catalog(path), keep_s, now)):
                log.info("dropped %s older than --keep", plural(count, "file"))
        except (DamagedError, OSError) as error:
            log.warning("no old file was dropped: %s", error)

    async def keep_pruning(self) -> None:
        """Prune from time to time, also while no session can begin: it may be what makes room for one."""
        while True:
            await self.prune()
            tenth_s = self.schedule.keep_s / 10
            await asyncio.sleep(min(max(tenth_s, MIN_PRUNE_INTERVAL_S), MAX_PRUNE_INTERVAL_S))


def _still_fits(limits: Retention | None, epoch: int, pool: Pool) -> bool:
    """Say whether what was saved under these limits, up to this epoch, restores to what the farm holds.

    It does if the limits have not changed since, or were only tightened once. Looser ones would bring back
    events that the farm has dropped, and no journal tells of a floor that was removed.
    """
    topology = pool.topology
    if topology.limits_epoch <= epoch:
        return True
    present = Retention.of(topology)
    if limits is None or present == limits or topology.limits_epoch > epoch + 1:
        return False
    if present.policies.lifting:  # it hides what has expired, but a restore reads only the looser limit
        return False
    return not present.losses_under(limits, pool.now_s())


class _Session:
    """A `follow.Session` on a directory.

    Its calls on the file of changes run in order in one thread, and those on the full export in another.
    """

    def __init__(self, archive: Archive, found: Found) -> None:
        self._directory, self._routes, self._schedule = archive.directory, archive.routes, archive.schedule
        self._pool = archive.routes.pool
        self._threads = {CHANGES: ThreadPoolExecutor(1), FULL: ThreadPoolExecutor(1)}
        self._lines = bytearray()

        newest, saved = found.newest, found.saved
        self._stamps = Stamps(self._pool, newest.ended_ms / 1000 if newest else 0)
        lag_s = max(self._stamps.now_s() - newest.began_ms / 1000, 0) if newest else inf
        self.start = Start(saved.position if saved else None, lag_s)
        #: The full export that checkpoints now go with, and the last file that has got one of them.
        self._base = saved.base if saved else None
        self._last_number = found.number - 1 if saved else None
        self._epoch = self._pool.topology.epoch

        #: The checkpoint that a break lies after, if this session begins with one.
        self._before_break = None if saved else newest
        self._losses = KnownLosses(self._routes, newest.loss_names if newest else {})

        self._full, self._full_label = self._new_file(found.number, FULL)
        self._open_changes(found.number)

    @property
    def wants_copy(self) -> bool:
        if self._base is None:
            return True
        # If the clock has gone back, the export's own time lies ahead.
        return abs(self._stamps.now_s() - self._base.opened_ms / 1000) >= self._schedule.full_every_s

    async def write(self, events: list[Event], deleted: bool) -> None:
        self._lines += b"".join([export_line(event, deleted) for event in events])
        if len(self._lines) > MAX_BUFFERED_BYTES:
            await self._run(CHANGES, partial(self._changes.write, self._take_lines()))

    async def write_copy(self, sets: dict[bytes, list[bytes]], deleted: bool) -> None:
        if sets:
            await self._run(FULL, partial(self._full.write, export_lines(sets, deleted)))

    async def end_copy(self) -> None:
        if self.start.position is None:
            await self._look_for_a_loss()
        await self._run(CHANGES, partial(self._changes.commit, Footer()))  # so that its number is taken
        await self._run(FULL, self._full.finish)

    async def save(self, position: Position, sure_at: float | None, copied: bool) -> None:
        if not _still_fits(self._limits, self._epoch, self._pool):
            raise OutdatedError(f"the backup needs a full export: {_NEW_LIMITS}")
        self._epoch = self._pool.topology.epoch
        if copied:
            self._base = self._full_label
        old, lines = self._changes, self._take_lines()
        if self._needs_new_file():
            self._open_changes(self._label.number + 1)
        new = self._changes
        footer = Footer(position.text) if sure_at is None else self._checkpoint(position, sure_at)

        def commit() -> None:
            if new is not old:
                with closing(old):
                    old.finish()
            new.write(lines)
            new.commit(footer)

        await self._run(CHANGES, commit)
        self._last_number = self._label.number

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(CHECK_INTERVAL_S)
            if self._last_number is not None:
                try:
                    await in_own_thread(partial(self._directory.check, self._last_number))
                except (DamagedError, FileNotFoundError) as error:
                    raise OutdatedError(f"the newest checkpoint cannot be restored: {error}") from None
            await self.read_loss_names()

    async def read_loss_names(self) -> None:
        with suppress(UnavailableError):  # the earlier names serve, and the follower logs the outage
            await self._losses.read()

    async def close(self) -> None:
        """Close the files, once the calls under way have ended."""
        await self._run(CHANGES, self._changes.close)
        await self._run(FULL, self._full.close)
        for threads in self._threads.values():
            threads.shutdown()

    async def _look_for_a_loss(self) -> None:
        """Hold the checkpoint before the break, if the full export that has just been read may lack data."""
        before = self._before_break
        if before and await has_lost_data(self._routes, before.loss_names):
            mark = await asyncio.to_thread(self._directory.hold, before)
            moment = spell(before.ended_ms)
            log.warning("the farm lost data after %s: that moment is kept until you delete %s", moment, mark)
        await self._losses.read()

    def _checkpoint(self, position: Position, sure_at: float) -> Footer:
        losses = self._losses.confirm(sure_at)
        age_s = time.monotonic() - sure_at
        now_s = self._stamps.now_s()
        return Footer(position.text, int((now_s - age_s) * 1000), ceil(now_s * 1000), losses=losses)

    def _needs_new_file(self) -> bool:
        """Say whether the file of changes is due to be finished, or has a header that no longer holds."""
        assert self._base
        return (
            self._changes.size > MAX_FILE_BYTES
            or time.monotonic() - self._opened_at > MAX_FILE_AGE_S
            or self._limits != Retention.of(self._pool.topology)
            or self._label.base != self._base.number
        )

    def _run(self, kind: str, call: Callable[[], None]) -> asyncio.Future[None]:
        return asyncio.get_running_loop().run_in_executor(self._threads[kind], call)

    def _take_lines(self) -> bytes:
        lines, self._lines = bytes(self._lines), bytearray()
        return lines

    def _open_changes(self, number: int) -> None:
        self._limits, self._opened_at = Retention.of(self._pool.topology), time.monotonic()
        self._changes, self._label = self._new_file(number, CHANGES)

    def _new_file(self, number: int, kind: str) -> tuple[Appender, Label]:
        """Prepare a file, which its first write then makes."""
        topology = self._pool.topology
        base = self._base.number if self._base and kind == CHANGES else None
        label = Label(topology.farm, number, int(self._stamps.now_s() * 1000), base, Clocks.now(self._pool))
        header = Retention.of(topology).encode() | {"backup": msgspec.to_builtins(label)}
        return Appender(path_of(self._directory.path, number, kind, OPEN), header), label
