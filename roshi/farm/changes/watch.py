"""One watcher's changes.

The promise: a client that waits for `ready`, reads, and then applies each change as it comes ends up with
what a read gives, or is told `reset`. A batch's position never lies past a change that has yet to come.

A watch outlasts its subscriptions. When one ends, as for a slow client or in an outage, the next starts from
the last position that the watcher was given.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterable, Iterator

from roshi.events import Change, Op
from roshi.farm.changes import tail as tail_module
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import SURE, Kind, Verdict
from roshi.farm.changes.subscription import Batch, Selector, Subscription
from roshi.farm.changes.tail import Tail

#: A watcher that no subscription serves is sent a heartbeat this often.
HEARTBEAT_S = 10.0


class Watch:
    """A watch of fixed keys or of a prefix. With a `reset`, it begins by sending one, for that reason."""

    __slots__ = ("_beat_at", "_position", "_reset", "_selector", "_subscription", "_tail", "_told")

    def __init__(
        self, tail: Tail, selector: Selector, position: Position | None, reset: str | None = None
    ) -> None:
        self._tail, self._selector, self._position = tail, selector, position
        #: The last of `ready` and `degraded` that was sent, and the reason of a `reset` that is owed.
        self._told: Op | None = None
        self._reset = reset
        self._beat_at = 0.0
        self._subscription: Subscription | None = None

    async def batches(self) -> AsyncGenerator[Batch, None]:
        """Give batches until the journal is turned off or the farm is closed. An empty one is a heartbeat."""
        while True:
            is_degraded = False
            with self._tail.subscribe(self._selector, self._position) as self._subscription:
                while batch := await self._subscription.take():
                    self._position = batch.position or self._position
                    if batch.verdict:
                        is_degraded = batch.verdict.kind is Kind.DEGRADED
                    for told in self._tell(batch):
                        yield told
                        del told
                    del batch  # or an idle watch would keep its last batch, and the text of that
            if is_degraded:
                await asyncio.sleep(tail_module.CHECK_INTERVAL_S)

    def beat(self) -> None:
        """Make it give a heartbeat now."""
        if self._subscription:
            self._subscription.put(Batch([], None))

    def _tell(self, batch: Batch) -> Iterable[Batch]:
        if batch.verdict:
            return self._signals(batch.verdict)
        return [batch if batch.changes or batch.position else Batch([], self._position)]

    def _signals(self, verdict: Verdict) -> Iterator[Batch]:
        """Tell the watcher of a verdict.

        A reset is sent only once the watch has begun anew, so that the client's read misses nothing.
        """
        if verdict.kind is Kind.RESET:
            self._position, self._reset, self._told = None, verdict.reason, None
        elif verdict == SURE:
            if (reason := self._reset) is not None:
                self._reset = self._told = None
                yield signal("reset", self._position, reason)
            if self._told != "ready":
                self._told = "ready"
                yield signal("ready", self._position)
        elif self._told != "degraded":
            self._told, self._beat_at = "degraded", time.monotonic()
            if self._reset is not None:  # it stays owed, since a read may now be degraded too
                yield signal("reset", None, self._reset)
            yield signal("degraded", self._position, verdict.reason)
        elif time.monotonic() - self._beat_at > HEARTBEAT_S:
            self._beat_at = time.monotonic()
            yield Batch([], self._position)


def signal(op: Op, position: Position | None, reason: str | None = None) -> Batch:
    """Make the batch of a `ready`, a `degraded` or a `reset`."""
    return Batch([Change(op, reason=reason)], position)
