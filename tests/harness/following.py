"""Replications and backups inside the test's process."""

import asyncio
import contextlib
import time
from unittest import mock

from roshi.backup import follow
from roshi.backup.follow import Follower, Lag
from roshi.scanning.progress import Progress
from tests.harness.waiting import eventually

QUICK = {
    "roshi.farm.changes.tail.CHECK_INTERVAL_S": 0.02,
    "roshi.backup.follow.SAVE_INTERVAL_S": 0.02,
    "roshi.backup.archive.writer.CHECK_INTERVAL_S": 0.05,
    "roshi.backup.replication.target.CHECK_INTERVAL_S": 0.05,
    "roshi.backup.follow.RETRY_S": 0.01,
    "roshi.backup.follow.MAX_COPY_DELAY_S": 0.02,
}


class Running:
    """Use it with `async with`. With `once`, leaving the block waits for its end."""

    def __init__(self, source, destination, prefix=b"", *, once=False):
        self.lag, self._once, self.destination = Lag(0), once, destination
        self.source = source
        self._follower = Follower(source, prefix, Progress(), self.lag, once=once)

    async def __aenter__(self):
        self.task = asyncio.create_task(self._follower.run(self))
        return self

    async def __aexit__(self, failure, *_):
        if failure or not self._once:
            self.task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self.task
        else:
            await asyncio.wait_for(self.task, 10)

    @contextlib.asynccontextmanager
    async def session(self, *, anew):
        """It stands in for the destination, to know the session that is under way."""
        async with self.destination.session(anew=anew) as self.current:
            yield self.current

    async def until(self, condition):
        await eventually(lambda: self.task.result() if self.task.done() else condition(), 10)

    async def caught_up(self):
        now = time.monotonic()
        await self.until(lambda: self.lag.sure_at > now)

    async def sure_checks(self, count=2):
        """Waits until so many checks of the source have begun and ended, whether or not it saves them."""
        note_sure, times = follow._Attempt._note_sure, [time.monotonic()]

        def noting(attempt, sure_at):
            note_sure(attempt, sure_at)
            if sure_at > times[-1]:
                times.append(time.monotonic())

        with mock.patch.object(follow._Attempt, "_note_sure", noting):
            await self.until(lambda: len(times) > count)


@contextlib.asynccontextmanager
async def no_saves(running, monkeypatch):
    """The follower goes on following, and saves nothing until the block ends."""
    session, go_on, reached = running.current, asyncio.Event(), asyncio.Event()
    save = session.save

    async def late(*arguments):
        await save(*arguments)
        reached.set()
        await go_on.wait()

    with monkeypatch.context() as patch:
        patch.setattr(session, "save", late)
        await reached.wait()
        try:
            yield
        finally:
            go_on.set()


def pause_copies(monkeypatch, module):
    """Returns two events. A copy sets the first when it has read all, and ends once the second is set."""
    export, reached, go_on = module.export, asyncio.Event(), asyncio.Event()

    async def slow(*arguments):
        coverage = await export(*arguments)
        reached.set()
        await go_on.wait()
        return coverage

    monkeypatch.setattr(module, "export", slow)
    return reached, go_on
