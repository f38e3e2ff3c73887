"""Keeping a destination up to date: copy everything once, and follow the journal.

A copy begins once the watch is ready, so every write is in the copy or in the changes. Merging needs no
order, so the changes flow on beside the copy, and the journal need not reach back as long as a copy takes.

A copy is no snapshot: a member that is deleted meanwhile can be missing from it altogether. So it counts only
with the changes up to a check that began after its end. Until then, a new destination gets no position.

    WAITING --the watch is ready--> RUNNING --all keys were read--> ENDED --a later check is sure--> COUNTS

After any failure, the follower starts a new session from what the destination has saved.
All times here are by the monotonic clock, so that no step of the machine's clock changes their order.
"""

import asyncio
import logging
import time
from contextlib import AbstractAsyncContextManager, aclosing, suppress
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple, Protocol

from roshi.backup.export import Scope, export
from roshi.errors import BusyError, ConfigError, InputError, RoshiError, UnavailableError
from roshi.events import FLOOR, Change, Event, new_event
from roshi.farm.changes.feed_watch import open_watch
from roshi.farm.changes.position import Position
from roshi.farm.coordinator import Coordinator
from roshi.farm.reading.lists import FeedLimits
from roshi.pool.pool import Pool
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.support.tasks import cancel
from roshi.support.text import plural, quoted

log = logging.getLogger("roshi")

#: In a backlog, which has no checks, the position is saved this often.
SAVE_INTERVAL_S = 1.0
RETRY_S = 0.5
#: After a copy that did not come to count, the next waits twice as long as that one did, up to this.
MAX_COPY_DELAY_S = 60.0
#: A run that is to end gives up on a trouble that has lasted this long.
ONCE_TIMEOUT_S = 30.0
#: A trouble that lasts is logged this often.
LOG_INTERVAL_S = 60.0


class Start(NamedTuple):
    """Where a destination goes on, and its lag if it knows that. Without a position it needs a copy."""

    position: Position | None = None
    lag_s: float | None = None


class Session(Protocol):
    """A destination, from one start to the next failure."""

    start: Start

    @property
    def wants_copy(self) -> bool:
        """Whether a copy is due. If one comes due after the start, the destination gets a new session."""

    async def write(self, events: list[Event], deleted: bool) -> None:
        """Take changes. A floor is a tombstone whose member is FLOOR."""

    async def write_copy(self, sets: dict[bytes, list[bytes]], deleted: bool) -> None:
        """Take a part of the copy, as an export's sink does."""

    async def end_copy(self) -> None: ...

    async def save(self, position: Position, sure_at: float | None, copied: bool) -> None:
        """Make all that was written durable, and then the position.

        With `sure_at`, it has every write that was acknowledged before then. `copied` says that this
        session's copy counts.
        """

    async def keep_checking(self) -> None:
        """Look at the destination from time to time, and raise once the session must end."""


class Destination(Protocol):
    def session(self, *, anew: bool) -> AbstractAsyncContextManager[Session]:
        """Begin a session. `anew` gives up the position that was saved."""


class ReplacedError(UnavailableError):
    """Another farm answers at the addresses of the one that was opened."""


class GaveUpError(UnavailableError):
    """A run that is to end has had troubles for too long."""


class OutdatedError(RoshiError):
    """What a session has built on no longer holds. The next session can begin at once, and sets it right."""


class RefusedError(RoshiError):
    """Going on would lose events, so nothing is written until an operator has acted."""


def require_same_farm(pool: Pool) -> None:
    if all(pool.node(address).wrong_identity for address in pool.topology.instances):
        raise ReplacedError(f"another farm has taken the place of the one at {min(pool.topology.instances)}")


@dataclass
class Lag:
    """How far a destination is behind. It has every write that was acknowledged before `sure_at`."""

    sure_at: float
    copies: int = 0
    #: Whether the follower waits for an operator, after a `RefusedError`.
    stopped: bool = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.sure_at


class Copy(Enum):
    """The state of a session's copy."""

    NOT_NEEDED = auto()
    WAITING = auto()
    RUNNING = auto()
    ENDED = auto()
    COUNTS = auto()


class End(Enum):
    """Why a session ended, if not by an error."""

    BREAK = auto()  # the journals no longer have all the changes since the position
    COPY_DUE = auto()
    DONE = auto()  # a run that is to end has caught up


class Follower:
    """Runs one session after another, and keeps what outlasts them: the lag, and the trouble at hand.

    With `once`, `run` returns when the destination has all that was acknowledged before the call.
    """

    def __init__(
        self, source: Coordinator, prefix: bytes, progress: Progress, lag: Lag, *, once: bool
    ) -> None:
        self.source, self.prefix, self.once = source, prefix, once
        self.progress, self.lag = progress, lag
        self._copy_delay_s = 0.0
        self._troubled_since: float | None = None
        self._logged_at = -inf

    async def run(self, destination: Destination) -> None:
        end: End | None = None
        while end is not End.DONE:
            began_at = time.monotonic()  # a lag is taken later than this, and so is never understated
            try:
                async with destination.session(anew=end is End.BREAK) as session:
                    end = None
                    self.lag.stopped = False
                    if session.start.lag_s is not None:
                        self.lag.sure_at = began_at - session.start.lag_s
                    end = await _Attempt(self, session).run()
            except (BusyError, ConfigError, GaveUpError, InputError, ReplacedError):
                raise
            except OutdatedError as error:
                self.note_trouble(str(error), always_log=True)
            except RefusedError as error:
                if self.once:
                    raise
                self.note_trouble(f"stopped: {error}", always_log=not self.lag.stopped)
                self.lag.stopped = True
                await asyncio.sleep(RETRY_S)
            except (RoshiError, OSError) as error:
                self.note_trouble(f"waiting to try again: {error}")
                await asyncio.sleep(RETRY_S)

    async def wait_before_copy(self) -> None:
        """Back off, so that copies which keep failing do not keep the source busy."""
        await asyncio.sleep(self._copy_delay_s)
        self._copy_delay_s = min(max(2 * self._copy_delay_s, RETRY_S), MAX_COPY_DELAY_S)

    def note_caught_up(self) -> None:
        if self._copy_delay_s or self._troubled_since is not None:
            log.info("caught up")
        self._copy_delay_s = 0.0
        self._troubled_since = None
        self._logged_at = -inf

    def note_trouble(self, message: str, *, always_log: bool = False) -> None:
        """Log a trouble, or raise if a run that is to end has had troubles for too long."""
        require_same_farm(self.source.pool)
        now = time.monotonic()
        if self._troubled_since is None:
            self._troubled_since = now
        if self.once and now - self._troubled_since >= ONCE_TIMEOUT_S:
            raise GaveUpError(f"gave up after {ONCE_TIMEOUT_S:g} s of {message}")
        if always_log or now - self._logged_at >= LOG_INTERVAL_S:
            self._logged_at = now
            log.warning("%s", message)


class _Attempt:
    """The work of one session. Following, copying and saving run side by side."""

    def __init__(self, follower: Follower, session: Session) -> None:
        self._follower, self._source, self._session = follower, follower.source, session
        needs_copy = session.start.position is None or session.wants_copy
        self._copy = Copy.WAITING if needs_copy else Copy.NOT_NEEDED
        self._copy_ended_at = inf
        #: The session has been given all changes up to this position, and all that were acknowledged
        #: before this time.
        self._position = session.start.position
        self._sure_at: float | None = None
        #: Why the source cannot say what has changed, while it cannot.
        self._degraded: str | None = None
        self._ready, self._checked = asyncio.Event(), asyncio.Event()

    async def run(self) -> End:
        following, saving = asyncio.create_task(self._follow()), asyncio.create_task(self._keep_saving())
        tasks: set[asyncio.Task[object]] = {following, saving}
        tasks.add(asyncio.create_task(self._session.keep_checking()))
        if self._copy is Copy.WAITING:
            tasks.add(asyncio.create_task(self._make_copy()))
        try:
            while not (following.done() or saving.done()):
                ended, tasks = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in ended:
                    task.result()
            return following.result() if following.done() else saving.result()
        finally:
            await cancel(tasks)

    async def _follow(self) -> End:
        """Hand the source's changes to the session, until there is a break in them."""
        prefix = self._follower.prefix
        batches, _ = await open_watch(self._source.tail, prefix, self._position, FeedLimits(), timed=True)
        async with aclosing(batches):
            async for batch in batches:
                match batch.changes:
                    case [Change(op="reset", reason=reason), *_]:
                        message = f"changes may be missing, so all is copied again: {reason}"
                        self._follower.note_trouble(message, always_log=True)
                        break
                    case [Change(op="degraded", reason=reason), *_]:
                        self._degraded = reason
                    case [Change(op="ready"), *_]:
                        self._degraded = None
                        self._ready.set()
                    case [_, *_]:
                        await self._write(batch.changes)
                if batch.position:
                    self._position = batch.position
                if batch.sure_at is not None:
                    self._note_sure(batch.sure_at)
        return End.BREAK

    async def _write(self, changes: list[Change]) -> None:
        tombstones, inserts = [], []
        for op, key, score, member, _, _ in changes:
            event = new_event((key, score, FLOOR if op == "clear" else member))  # type: ignore[arg-type]
            if op == "insert":
                inserts.append(event)
            else:
                tombstones.append(event)
        await self._session.write(tombstones, True)
        await self._session.write(inserts, False)

    def _note_sure(self, sure_at: float) -> None:
        self._sure_at, self._degraded = sure_at, None
        if self._copy is Copy.ENDED and sure_at >= self._copy_ended_at:
            self._copy = Copy.COUNTS
        self._checked.set()

    async def _make_copy(self) -> None:
        follower, prefix = self._follower, self._follower.prefix
        await self._ready.wait()
        await follower.wait_before_copy()
        self._copy = Copy.RUNNING
        follower.lag.copies += 1
        log.info("copying all keys%s", f" under {quoted(prefix)}" if prefix else "")
        sink = self._session.write_copy
        coverage = await export(self._source.routes, Pace(), follower.progress, sink, Scope(prefix))
        await self._session.end_copy()
        follower.progress.end()
        if coverage.foreign_keys:
            count, first = plural(coverage.foreign_keys, "key"), quoted(coverage.first_foreign)
            log.warning("another type lies under a name of %s, such as %s", count, first)
        self._copy, self._copy_ended_at = Copy.ENDED, time.monotonic()
        self._source.tail.check_soon()

    async def _keep_saving(self) -> End:
        """Save the position after each sure check, and from time to time in a backlog."""
        follower, session = self._follower, self._session
        saved_position = session.start.position
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(SAVE_INTERVAL_S):
                    await self._checked.wait()
            # Following goes on during the save, so what is saved is taken now.
            sure_at = self._sure_at if self._checked.is_set() else None
            position, copy = self._position, self._copy
            self._checked.clear()
            if self._degraded is not None:
                follower.note_trouble(f"waiting for the source to say what has changed: {self._degraded}")
            awaits_first_copy = session.start.position is None and copy is not Copy.COUNTS
            if position is None or awaits_first_copy or (sure_at is None and position == saved_position):
                continue
            await session.save(position, sure_at, copy is Copy.COUNTS)
            saved_position = position
            if sure_at is None:
                continue
            follower.lag.sure_at = sure_at
            if copy in (Copy.NOT_NEEDED, Copy.COUNTS):
                follower.note_caught_up()
                if follower.once:
                    return End.DONE
                if session.wants_copy:
                    return End.COPY_DUE
