"""The queue in which an `AsyncClient`'s requests wait for a connection.

aiohttp's own cannot tell a wait for a turn from a server that is silent. With a semaphore, 1,000 calls
at once ran at 0.7 to 0.8 of the rate of 100: requests then end in one wave and begin in the next, which
keeps the garbage collector busy. Here a task that has ended one request begins the next at once.
"""

import asyncio
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Backlog(Generic[T]):
    """First come, first served. All wait equally long, so one timer, for the first, is enough."""

    def __init__(self, at_once: int, timeout_s: float) -> None:
        self._free, self._timeout_s = at_once, timeout_s
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[float, asyncio.Future[T | None], Callable[[], Awaitable[T]]]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._workers: set[asyncio.Task[None]] = set()

    async def run(self, work: Callable[[], Awaitable[T]]) -> T | None:
        """None if its turn did not come in time. Work that is cancelled while it waits never begins."""
        if self._free:
            self._free -= 1
            try:
                return await work()
            finally:
                self._pass_on()
        result: asyncio.Future[T | None] = self._loop.create_future()
        self._waiting.append((self._loop.time() + self._timeout_s, result, work))
        if self._timer is None:
            self._expire()
        return await result

    def _pass_on(self) -> None:
        while self._waiting and self._waiting[0][1].done():
            self._waiting.popleft()
        if not self._waiting:
            self._free += 1
            return
        # It works for many callers, so it must not carry the context variables of this one.
        worker = self._loop.create_task(self._work(), context=contextvars.Context())
        self._workers.add(worker)
        worker.add_done_callback(self._retire)

    def _retire(self, worker: asyncio.Task[None]) -> None:
        self._workers.discard(worker)
        self._pass_on()

    async def _work(self) -> None:
        while self._waiting:
            _, result, work = self._waiting.popleft()
            if result.done():
                continue
            try:
                outcome = await work()
                if not result.done():
                    result.set_result(outcome)
            except Exception as error:
                if not result.done():
                    result.set_exception(error)
            finally:
                if not result.done():  # so this task was cancelled
                    result.cancel()

    def _expire(self) -> None:
        waiting, now = self._waiting, self._loop.time()
        while waiting and waiting[0][0] <= now:
            if not (result := waiting.popleft()[1]).done():
                result.set_result(None)
        self._timer = self._loop.call_at(waiting[0][0], self._expire) if waiting else None
