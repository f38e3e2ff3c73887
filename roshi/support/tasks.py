"""Work in the background: tasks with an owner, so that none fails unseen, deadlines, and blocking calls."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future
from threading import Thread
from typing import Any, TypeVar

log = logging.getLogger("roshi")

T = TypeVar("T")


async def together(parts: Iterable[Awaitable[T]]) -> list[T]:
    """Await the parts at once, and cancel the rest if one fails. A `TaskGroup` would wrap the error."""
    tasks = list(map(asyncio.ensure_future, parts))
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        await cancel(tasks)
        raise


async def cancel(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancel the tasks, and wait until they have all ended."""
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


class Tasks:
    """The owner of some background tasks. It logs their failures, and can cancel them all."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._done)
        return task

    async def cancel(self) -> None:
        await cancel(self._running)

    def _done(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


class Deadlines:
    """Calls each callback a fixed time after its `start`, unless it is stopped. All share one timer."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._due: dict[Callable[[], object], float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def start(self, callback: Callable[[], object]) -> None:
        self._due[callback] = time.monotonic() + self._delay_s
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._delay_s, self._expire)

    def stop(self, callback: Callable[[], object]) -> bool:
        """Take the callback off the list. Return False if it had been called or stopped already."""
        return self._due.pop(callback, None) is not None

    def _expire(self) -> None:
        self._timer = None
        for callback, due in list(self._due.items()):
            left_s = due - time.monotonic()
            if left_s > 0:
                if self._timer is None:  # a callback may have started one
                    self._timer = asyncio.get_running_loop().call_later(left_s, self._expire)
                break
            if self.stop(callback):
                callback()


def in_own_thread(call: Callable[[], T]) -> asyncio.Future[T]:
    """Make a blocking call that may never return, such as a read from a pipe or a name lookup.

    Unlike a thread of the event loop's pool, its own delays neither other calls nor the exit.
    """
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    waited = asyncio.wrap_future(outcome)
    waited.add_done_callback(_mark_as_seen)
    return waited


def _mark_as_seen(done: asyncio.Future[Any]) -> None:
    """Keep asyncio from logging the error of a call that nobody waits for any more."""
    if not done.cancelled():
        done.exception()
