"""What waits for a watcher: its batches, within one budget of memory for all watchers. No I/O."""

import asyncio
from collections.abc import Collection
from typing import Any, NamedTuple

from roshi.errors import RoshiError
from roshi.events import Change
from roshi.farm.changes.memory import Memory, Serials
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import Verdict

#: A watcher that leaves more than this untaken gets no more. It goes on from the journals, once it has room.
MAX_WAITING_BYTES = 8 * 2**20
#: The most that may wait for all the watchers of a process.
MAX_BYTES_OF_ALL = 48 * 2**20
#: What Python takes for a change and its text beside their names, for a batch, and to put one in a queue.
_BYTES_PER_CHANGE, _BYTES_PER_BATCH, _BYTES_PER_HOLDER = 300, 1024, 16


class Selector(NamedTuple):
    """What a watcher wants: some keys, or else all that begin with a prefix.

    A watcher that is `timed` copies the farm. It hears of each sure check, and its batches can be large.
    """

    keys: Collection[bytes] | None
    prefix: bytes = b""
    timed: bool = False


class Batch:
    """Some changes, and the position after them if that is known.

    Watchers of the same changes share a batch, so whoever sends it keeps its text in `rendered`. A batch with
    a `verdict` or with `sure_at` has no changes. `sure_at` is a time by the monotonic clock: the batches
    before had every write that was acknowledged before that time, or what has overtaken that write.
    """

    __slots__ = ("changes", "holders", "position", "rendered", "size", "sure_at", "verdict")

    def __init__(
        self,
        changes: list[Change],
        position: Position | None,
        verdict: Verdict | None = None,
        sure_at: float | None = None,
    ) -> None:
        self.changes, self.position, self.verdict, self.sure_at = changes, position, verdict, sure_at
        self.rendered: dict[Any, bytes] = {}
        self.size = _BYTES_PER_BATCH + sum(sizes_of(changes))
        #: How many subscriptions it waits in.
        self.holders = 0


def sizes_of(changes: list[Change]) -> list[int]:
    """Return the bytes that each change takes, with its text."""
    return [_BYTES_PER_CHANGE + 2 * (len(c.key or b"") + len(c.member or b"")) for c in changes]


class Budget:
    """The memory of all the batches that wait. A batch that is shared counts once."""

    def __init__(self) -> None:
        self.used_bytes = 0
        #: The subscriptions that batches wait in. The first has gone longest without taking one.
        self.holders: dict[Subscription, None] = {}

    def charge(self, batch: Batch) -> None:
        self.used_bytes += _BYTES_PER_HOLDER if batch.holders else _BYTES_PER_HOLDER + batch.size
        batch.holders += 1

    def refund(self, batch: Batch) -> None:
        batch.holders -= 1
        self.used_bytes -= _BYTES_PER_HOLDER if batch.holders else _BYTES_PER_HOLDER + batch.size

    def make_room(self) -> None:
        while self.used_bytes > MAX_BYTES_OF_ALL:
            next(iter(self.holders)).cancel()


class Subscription:
    """One watcher's queue of batches, from a `start` on. Whoever fills it never waits for it.

    Once it has `ended`, it takes no more. Its watcher then subscribes anew, from its last position.
    """

    __slots__ = ("_batches", "_budget", "_error", "_size", "_waiter", "ended", "selector", "since", "start")

    def __init__(self, selector: Selector, start: Position | None, budget: Budget) -> None:
        self.selector, self.start, self._budget = selector, start, budget
        #: It takes part in what follows these serials: those of its round, if any, and of the tail.
        self.since: dict[Memory, Serials] = {}
        self.ended = False
        self._error: RoshiError | None = None
        self._batches: list[Batch] = []
        self._size = 0
        self._waiter: asyncio.Future[None] | None = None

    def put(self, *batches: Batch) -> None:
        self._budget.make_room()
        if self._size > MAX_WAITING_BYTES:
            self.ended = True
        if self.ended:
            return
        for batch in batches:
            self._batches.append(batch)
            self._size += batch.size
            self._budget.charge(batch)
            self._budget.holders[self] = None
        self._wake()

    def end(self, last: Batch) -> None:
        self.put(last)
        self.ended = True

    def cancel(self, error: RoshiError | None = None) -> None:
        """End it, and drop the batches that wait. With an error, its watch ends too."""
        for batch in self._batches:
            self._budget.refund(batch)
        self._budget.holders.pop(self, None)
        self._batches, self._size, self.ended = [], 0, True
        self._error = self._error or error
        self._wake()

    async def take(self) -> Batch | None:
        """Wait for the next batch. After the last one, it gives None."""
        while not (self._batches or self.ended):
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        if self._error:
            raise self._error
        if not self._batches:
            return None
        batch = self._batches.pop(0)
        self._size -= batch.size
        self._budget.refund(batch)
        del self._budget.holders[self]
        if self._batches:
            self._budget.holders[self] = None
        return batch

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
