"""Writing a stream of events to a farm, with so many batches in flight that distance does not bound it."""

import asyncio
import time
from collections import deque
from operator import itemgetter
from typing import Self

from roshi.backup.load import Loader
from roshi.events import Event
from roshi.support.tasks import cancel

#: Of events that wait or are in flight, each taken to hold so many bytes beside its key and member.
MAX_UNACKNOWLEDGED_BYTES, _EVENT_BYTES = 8 * 2**20, 128
MAX_BATCHES_IN_FLIGHT = 64
#: Events that come this soon after a batch has left share the next.
GATHER_S = 0.005

_key, _member = itemgetter(0), itemgetter(2)


class _Batch:
    """Events by whether they are deleted, and the task that sends them."""

    task: asyncio.Task[None]

    def __init__(self) -> None:
        self.events: dict[bool, list[Event]] = {True: [], False: []}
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
        """Returns once there was room for them. A tombstone whose member is FLOOR is a clear."""
        if not events:
            return
        size = sum(map(len, map(_key, events))) + sum(map(len, map(_member, events)))
        size += _EVENT_BYTES * len(events)
        if size > MAX_UNACKNOWLEDGED_BYTES // 4 and (half := len(events) // 2):
            await self.put(events[:half], deleted)
            await self.put(events[half:], deleted)
            return
        room = MAX_UNACKNOWLEDGED_BYTES - size  # a huge event has none, and goes alone
        batches = self._batches
        async with self._turn:
            while batches and (batches[0].task.done() or sum(batch.size for batch in batches) > room):
                await batches[0].acknowledged()
                batches.popleft()
            if not (batch := self._filling):
                batches.append(batch := _Batch())
                self._filling, batch.task = batch, asyncio.create_task(self._send(batch))
            batch.events[deleted] += events
            batch.size += size

    async def flush(self) -> None:
        """Returns once a quorum has acknowledged all that was put before the call."""
        for batch in list(self._batches):
            await batch.acknowledged()

    async def _send(self, batch: _Batch) -> None:
        await asyncio.sleep(self._left_at + GATHER_S - time.monotonic())
        if len(self._batches) > MAX_BATCHES_IN_FLIGHT:
            await self._batches[-1 - MAX_BATCHES_IN_FLIGHT].acknowledged()
        self._filling, self._left_at = None, time.monotonic()
        await self._loader.merge(batch.events[True], batch.events[False])
