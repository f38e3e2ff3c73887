"""A watcher as the promise describes it, for histories in one process."""

import asyncio
from contextlib import aclosing

from roshi.farm.changes.feed_watch import open_watch
from roshi.farm.changes.position import Position
from roshi.farm.reading.lists import FeedLimits
from roshi.feeds import Feed
from tests.harness.waiting import eventually

SIGNALS = ("ready", "degraded", "reset")


class Watcher:
    """Use it with `async with`. It applies each change to `events`, with no merge rule of its own.

    `log` has all messages as tuples, and `reading` can be cleared to make it stop after the next of them.
    """

    def __init__(self, server, watched, position=None, events=()):
        self._tail, self.position, self.events = server.coordinator.tail, position, dict(events)
        self._watched = Feed(watched) if isinstance(watched, list) else watched
        self.log, self.reading = [], asyncio.Event()
        self.heartbeats = 0
        self.reading.set()

    async def __aenter__(self):
        start = self.position and Position.parse(self.position)
        batches, _ = await open_watch(self._tail, self._watched, start, FeedLimits())
        self.task = asyncio.create_task(self._run(batches))
        await self.until(lambda: self.signals)
        return self

    async def __aexit__(self, *_):
        self.task.cancel()
        await asyncio.gather(self.task, return_exceptions=True)

    @property
    def signals(self):
        return [op for op, *_ in self.log if op in SIGNALS]

    @property
    def changes(self):
        return [message for message in self.log if message[0] not in SIGNALS]

    async def until(self, condition, timeout_s=10):
        await eventually(lambda: self.task.result() if self.task.done() else condition(), timeout_s)

    async def _run(self, batches):
        async with aclosing(batches):
            async for batch in batches:
                self.heartbeats += not batch.changes
                for op, key, score, member, _, reason in batch.changes:
                    self.log.append((op, reason) if op in SIGNALS else (op, key, score, member))
                    self._apply(op, key, score, member)
                self.position = batch.position.text if batch.position else self.position
                if batch.changes:
                    await self.reading.wait()

    def _apply(self, op, key, score, member):
        if op == "insert":
            self.events[key, member] = score
        elif op == "delete":
            self.events.pop((key, member), None)
        elif op == "clear":
            self.events = {slot: at for slot, at in self.events.items() if slot[0] != key or at > score}
