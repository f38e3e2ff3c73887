"""What the tail and one watcher share: the keys that it wants, and the batches that wait for it."""

import asyncio
from collections.abc import Collection
from typing import Any, NamedTuple

from roshi.errors import RoshiError
from roshi.events import Change
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import Verdict

#: A watcher that leaves more than this untaken has fallen behind, and goes on from the journals.
MAX_WAITING_BYTES = 4 * 2**20
_BYTES_PER_CHANGE, _BYTES_PER_BATCH = 128, 1024


class Selector(NamedTuple):
    """Some keys, or else all that begin with a prefix. A prefix that is `timed` hears of each sure check."""

    keys: Collection[bytes] | None
    prefix: bytes = b""
    timed: bool = False


class Batch:
    """Changes, and the position after them if that is known. Watchers of the same changes share one.

    So whoever sends it keeps its text in `rendered`. From the tail, one with a `verdict` begins or ends a
    subscription. One with `sure_at` has no changes: the batches before it had every write that was
    acknowledged before that time, by the monotonic clock, or what has overtaken that write.
    """

    __slots__ = ("changes", "looked_up_at", "position", "rendered", "size", "sure_at", "verdict")

    def __init__(
        self,
        changes: list[Change],
        position: Position | None,
        verdict: Verdict | None = None,
        sure_at: float | None = None,
        looked_up_at: float = 0.0,
    ) -> None:
        self.changes, self.position, self.verdict, self.sure_at = changes, position, verdict, sure_at
        #: From the tail: when the lookup of its changes began, by the monotonic clock.
        self.looked_up_at = looked_up_at
        self.rendered: dict[Any, bytes] = {}
        self.size = _BYTES_PER_BATCH + sum([_BYTES_PER_CHANGE + len(c.member or b"") for c in changes])


class Subscription:
    """It gets the changes of the tail's steps from `since` on. The tail never waits for it."""

    __slots__ = ("_batches", "_size", "_waiter", "behind", "error", "selector", "since")

    def __init__(self, selector: Selector) -> None:
        self.selector, self.since, self._size, self.behind = selector, 0, 0, False
        self.error: RoshiError | None = None
        self._batches: list[Batch] = []
        self._waiter: asyncio.Future[None] | None = None

    @property
    def waiting(self) -> bool:
        return bool(self._batches)

    def put(self, batch: Batch) -> None:
        if self._size > MAX_WAITING_BYTES:
            self._batches, self.behind = [], True
        elif not self.behind:
            self._batches.append(batch)
            self._size += batch.size
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def fail(self, error: RoshiError) -> None:
        self.error = error
        self.put(Batch([], None))

    async def take(self) -> Batch | None:
        """None once it has fallen behind."""
        if not (self._batches or self.behind):
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        if self.error:
            raise self.error
        if self.behind:
            return None
        self._size -= (batch := self._batches.pop(0)).size
        return batch
