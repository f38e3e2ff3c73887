"""Writing a stream of events to a farm, with so many batches in flight that distance does not bound it."""

import asyncio
import time
from collections import deque
from operator import itemgetter
from typing import Self

from roshi.backup.load import Loader
from roshi.events import Event
from roshi.support.tasks import cancel

#: The most memory of the events that wait or are in flight.
MAX_UNACKNOWLEDGED_BYTES = 8 * 2**20
#: What an event is taken to hold beside its key and member.
_EVENT_BYTES = 128
MAX_BATCHES_IN_FLIGHT = 64
#: Events that come this soon after a batch has left share the next.
GATHER_S = 0.005

_key, _member = itemgetter(0), itemgetter(2)


class _Batch:
    """Some events that leave together, and the task that sends them."""

    task: asyncio.Task[None]

    def __init__(self) -> None:
        self.tombstones: list[Event] = []
        self.inserts: list[Event] = []
        self.size = 0

    async def acknowledged(self) -> None:
        await asyncio.wait([self.task])  # which a cancelled caller leaves running
        self.task.result()


class Sender:
    """A queue of writes to a farm, for `async with`.

    Batches leave in order. One that fails stays in the queue, so every later call raises its error.
    """

    def __init__(self, loader: Loader) -> None:
        self._loader, self._turn = loader, asyncio.Lock()
        self._batches: deque[_Batch] = deque()
        #: The last batch, until it leaves, and when the one before it left.
        self._filling: _Batch | None = None
        self._left_at = 0.0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await cancel(batch.task for batch in self._batches)

    async def put(self, events: list[Event], deleted: bool) -> None:
        """Queue some events, once there is room for them. A tombstone whose member is FLOOR is a clear."""
        if not events:
            return
        size = sum(map(len, map(_key, events))) + sum(map(len, map(_member, events)))
        size += _EVENT_BYTES * len(events)
        if size > MAX_UNACKNOWLEDGED_BYTES // 4 and len(events) > 1:
            half = len(events) // 2
            await self.put(events[:half], deleted)
            await self.put(events[half:], deleted)
            return
        async with self._turn:
            await self._make_room(size)
            batch = self._filling or self._begin_batch()
            if deleted:
                batch.tombstones += events
            else:
                batch.inserts += events
            batch.size += size

    async def flush(self) -> None:
        """Wait until a quorum has acknowledged all that was put before the call."""
        for batch in list(self._batches):
            await batch.acknowledged()

    async def _make_room(self, size: int) -> None:
        """Drop the batches that are done, and wait for more if need be. A huge event waits for all."""
        batches = self._batches
        while batches:
            fits = size + sum(batch.size for batch in batches) <= MAX_UNACKNOWLEDGED_BYTES
            if fits and not batches[0].task.done():
                return
            await batches[0].acknowledged()
            batches.popleft()

    def _begin_batch(self) -> _Batch:
        batch = _Batch()
        batch.task = asyncio.create_task(self._send(batch))
        self._batches.append(batch)
        self._filling = batch
        return batch

    async def _send(self, batch: _Batch) -> None:
        await asyncio.sleep(self._left_at + GATHER_S - time.monotonic())
        if len(self._batches) > MAX_BATCHES_IN_FLIGHT:
            await self._batches[-1 - MAX_BATCHES_IN_FLIGHT].acknowledged()
        self._filling, self._left_at = None, time.monotonic()
        await self._loader.merge(batch.tombstones, batch.inserts)
