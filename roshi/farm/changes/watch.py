"""One watcher's changes.

The promise: a client that waits for `ready`, reads, and then applies each change as it comes ends up with
what a read gives, or is told `reset`. A batch's position never lies past a change that has yet to come.

A watcher is either caught up, and is handed the tail's batches, or behind, and reads the journals for itself
at its own pace. It subscribes before it reads its backlog, so that nothing falls between the two.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing

from roshi.errors import UnavailableError
from roshi.events import Change, Op
from roshi.farm.changes import tail as shared
from roshi.farm.changes.overlap import Overlap
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import SURE, JournalReader, Kind, Verdict
from roshi.farm.changes.resolver import Resolver
from roshi.farm.changes.subscription import Batch, Selector, Subscription
from roshi.farm.changes.tail import Tail
from roshi.farm.routing.retry import explain

#: A watcher that waits is sent a heartbeat this often.
HEARTBEAT_S = 10.0


class Watch:
    """`batches()` goes on for ever, unless the journal is turned off or the farm is closed."""

    __slots__ = ("_beat_at", "_position", "_reset", "_selector", "_tail", "_told")

    def __init__(
        self, tail: Tail, selector: Selector, position: Position | None, reset: str | None = None
    ) -> None:
        self._tail, self._selector, self._position = tail, selector, position
        #: The last of `ready` and `degraded` that was sent, and the reason of a `reset` that is owed.
        self._told: Op | None = None
        self._reset = reset
        self._beat_at = 0.0

    async def batches(self) -> AsyncGenerator[Batch, None]:
        while True:
            with self._tail.subscribe(self._selector) as subscription:
                overlap = None
                while (start := await subscription.take()) and start.verdict != SURE:
                    for batch in self._wait(start.verdict) if start.verdict else [Batch([], self._position)]:
                        yield batch
                if start and self._position:
                    resolver = Resolver(self._tail.routes, self._tail.reader)
                    async with aclosing(self._backlog(resolver, subscription)) as backlog:
                        async for batch in backlog:
                            yield batch
                    overlap = Overlap(resolver)
                    del resolver  # or an idle watch would keep all that it remembers
                if not start or subscription.behind:
                    continue
                self._position = self._position or start.position
                for batch in self._announce():
                    yield batch
                batch = start  # or each idle watch would keep its `ready`, and the text of that
                while (live := await subscription.take()) and not live.verdict:
                    self._position = live.position or self._position
                    if overlap and not live.sure_at:
                        live = overlap.cut_from(live)
                        overlap = None if overlap.is_over and not subscription.waiting else overlap
                    yield live
            if live and live.verdict:
                self._position = live.position
                for batch in self._wait(live.verdict):
                    yield batch

    def _announce(self) -> Iterator[Batch]:
        """A reset comes only once the watch has begun anew, so that the client's read leaves no gap."""
        if (reason := self._reset) is not None:
            self._reset = self._told = None
            yield signal("reset", self._position, reason)
        if self._told != "ready":
            self._told = "ready"
            yield signal("ready", self._position)

    def _wait(self, verdict: Verdict) -> Iterator[Batch]:
        if verdict.kind is Kind.RESET:
            self._position, self._reset, self._told = None, verdict.reason, None
        elif self._told != "degraded":
            self._told, self._beat_at = "degraded", time.monotonic()
            if self._reset is not None:  # it stays owed, since a read may now be degraded too
                yield signal("reset", None, self._reset)
            yield signal("degraded", self._position, verdict.reason)
        elif time.monotonic() - self._beat_at > HEARTBEAT_S:
            self._beat_at = time.monotonic()
            yield Batch([], self._position)

    async def _backlog(self, resolver: Resolver, subscription: Subscription) -> AsyncGenerator[Batch, None]:
        """The changes since the position. If it cannot be sure of them, it gives the subscription up."""
        (keys, prefix, timed), turns = self._selector, self._tail.backlogs
        wanted = (lambda key: key.startswith(prefix)) if keys is None else set(keys).__contains__
        journals, verdict = JournalReader(self._tail.routes, self._position), None
        began_at = time.monotonic()
        journals.check(shared.PATIENCE_S)
        while verdict is None:
            while not await _acquire(turns):
                yield Batch([], self._position)
            try:
                entries = await journals.read()
                changes, _, doubtful, _ = await resolver.resolve(entries, wanted)
            finally:
                turns.release()
            for key, errors in doubtful.items():
                verdict = Verdict(
                    Kind.DEGRADED, str(explain(UnavailableError, "no read quorum", key, errors))
                )
            if entries and not doubtful:
                self._position = journals.position
                yield Batch(changes, self._position)
            if not doubtful and journals.checked(owners := journals.owners(keys)):
                verdict = journals.verdict(owners)
        if verdict == SURE:
            journals.settle()
            self._position = journals.position
            if timed:
                yield Batch([], self._position, sure_at=began_at)
            return
        subscription.behind = True
        for batch in self._wait(verdict):
            yield batch
        if verdict.kind is Kind.DEGRADED:
            await asyncio.sleep(shared.CHECK_INTERVAL_S)


async def _acquire(turns: asyncio.Semaphore) -> bool:
    """False when a heartbeat is due."""
    try:
        async with asyncio.timeout(HEARTBEAT_S):
            return await turns.acquire()
    except TimeoutError:
        return False


def signal(op: Op, position: Position | None, reason: str | None = None) -> Batch:
    return Batch([Change(op, reason=reason)], position)
