"""The barrier: reading the journals to their ends, once for all the requests that are waiting."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from roshi.cluster.news import keys_in
from roshi.errors import RoshiError
from roshi.farm.changes.journal import State
from roshi.farm.changes.reader import SURE, JournalReader
from roshi.farm.reading.strategies import SendAllReadAll, Strategy
from roshi.farm.routing.routes import Route, Routes
from roshi.support.tasks import Tasks

#: The bytes of entries that may be read beyond those that hits have paid for, and what a hit pays.
MAX_CREDIT_BYTES, CREDIT_BYTES_PER_HIT = 4 * 2**20, 1_000
#: A barrier can need an instance that a request could do without: one of other keys, or one in the place of a
#: journal that does not count. Such requests wait this long, and then read the replicas until it has ended.
MAX_WAIT_S = 0.05
#: Under load, a barrier waits for company for as long as the last one took, within these bounds.
#: Without that wait, a farm of 48 instances served a third fewer feeds.
MIN_GATHER_S, MAX_GATHER_S = 0.002, 0.01
_FOR_EVER_S = 3_600

#: Each request's answer and its keys. One with no keys waits for the barrier's end.
_Requests = list[tuple[asyncio.Future[bool], Sequence[bytes]]]


class Barrier:
    """It calls `drop` with the keys that changed, and `drop_all` when any may have.

    A request never joins a barrier that was sent before it arrived. The journals of `ignored` instances do
    not count. It waits for as many journals as the read strategy does for replicas: all, a quorum or one.
    """

    def __init__(
        self,
        routes: Routes,
        tasks: Tasks,
        drop: Callable[[Iterable[bytes]], None],
        drop_all: Callable[[], None],
        strategy: type[Strategy],
    ) -> None:
        self._routes, self._tasks, self._needs_quorum = routes, tasks, strategy.sees_all_writes
        self._patience_s = _FOR_EVER_S if strategy is SendAllReadAll else 0
        self._drop, self._drop_all = drop, drop_all
        self._loop = asyncio.get_running_loop()
        self._journals: JournalReader | None = None
        #: The requests that the barrier under way serves, and those that wait for the next.
        self._served: _Requests = []
        self._waiting: _Requests = []
        self._running = self._overdue = False
        self._timer: asyncio.TimerHandle | None = None
        #: The requests that were here when the last barrier ended, and when to stop waiting for as many.
        self._crowd, self._gather_until_s = 0, 0.0
        self._gathered = asyncio.Event()
        self.ignored: dict[str, float] = {}
        #: Below 0, the journals cost more than the cache saves.
        self.credit_bytes = MAX_CREDIT_BYTES

    def wait(self, keys: Sequence[bytes] = ()) -> asyncio.Future[bool]:
        """Whether every head that is left has all the writes that were acknowledged before this call."""
        self._waiting.append((future := self._loop.create_future(), keys))
        if self._overdue:
            self._hurry()
        elif not self._running:
            self._running = True
            self._tasks.start(self._run())
        elif len(self._waiting) >= self._crowd:
            self._gathered.set()
        return future

    async def _run(self) -> None:
        try:
            while self._waiting:
                await self._gather()
                self._served, self._waiting, sure, began_s = self._waiting, [], False, time.monotonic()
                try:
                    sure = await self._pass()
                except RoshiError:  # the journal was turned off
                    self._journals = None
                finally:
                    if self._timer:
                        self._timer.cancel()
                    self._timer, self._overdue = None, False
                    if not sure:
                        self._drop_all()
                    now_s, self._crowd = time.monotonic(), len(self._served) + len(self._waiting)
                    self._gather_until_s = now_s + min(max(now_s - began_s, MIN_GATHER_S), MAX_GATHER_S)
                    _answer(self._served, sure)
        finally:
            self._running = False

    async def _gather(self) -> None:
        """As in a group commit: a barrier costs the same for any number. A lone request never waits."""
        if len(self._waiting) < self._crowd and (left_s := self._gather_until_s - time.monotonic()) > 0:
            self._gathered.clear()
            timer = self._loop.call_later(left_s, self._gathered.set)
            await self._gathered.wait()
            timer.cancel()

    def _hurry(self) -> None:
        assert self._journals
        self._overdue = True
        self._journals.wake()

    def _release(self, silent: set[str]) -> None:
        """Lets the requests go whose keys can be read without these instances."""
        view = self._routes.current()

        @cache
        def is_readable(route: Route) -> bool:
            if self._needs_quorum:
                return route.readable_without(silent)
            return any(link.address not in silent for link, _ in route.readers())

        for requests in self._served, self._waiting:
            for future, keys in requests:
                if keys and not future.done() and all(map(is_readable, view.routes(keys))):
                    future.set_result(False)
            requests[:] = [request for request in requests if not request[0].done()]

    async def _pass(self) -> bool:
        journals = self._journals = self._journals or JournalReader(self._routes, None)
        journals.ignored, epoch = self.ignored, journals.epoch
        journals.check(self._patience_s)
        self.credit_bytes = min(self.credit_bytes, MAX_CREDIT_BYTES)
        while True:
            entries = await journals.read()
            for news in {entry.news for entry in entries}:
                self._drop(keys_in(news))
            self.credit_bytes -= sum([len(entry.news) for entry in entries])
            if self.credit_bytes < 0:
                self._journals = None
                return False
            everything = journals.owners(None)
            if not self._needs_quorum:
                everything = frozenset(tuple((1, found) for _, found in owners) for owners in everything)
            if journals.checked(everything):
                sure = journals.verdict(everything) == SURE
                return not journals.settle() and sure and journals.epoch == epoch
            if self._overdue:
                self._release(set(journals.in_state(State.BEHIND, State.UNPLACED)))
            elif not (self._timer or self._patience_s):
                self._timer = self._loop.call_later(MAX_WAIT_S, self._hurry)


def _answer(requests: _Requests, sure: bool) -> None:
    for future, _ in requests:
        if not future.done():
            future.set_result(sure)
    requests.clear()
