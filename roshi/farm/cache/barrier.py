"""The barrier: reading the journals to their ends, once for all the requests that are waiting.

| state            | what happens                                            | next state         |
|------------------|---------------------------------------------------------|--------------------|
| IDLE             | a request comes                                         | GATHERING          |
| GATHERING        | as many wait as did last time, or the time for it is up | READING            |
| READING          | the journals take longer than `MAX_WAIT_S`              | OVERDUE            |
| READING, OVERDUE | the check ends, and its requests are answered           | GATHERING, or IDLE |

A request that comes during a check waits for the next, since a write may have been acknowledged in between.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

from roshi.cluster.reads import keys_in
from roshi.errors import RoshiError
from roshi.farm.changes import journal
from roshi.farm.changes.coverage import with_quorum
from roshi.farm.changes.reader import SURE, JournalReader
from roshi.farm.reading.strategies import SendAllReadAll, Strategy
from roshi.farm.routing.routes import Route, Routes
from roshi.support.tasks import Tasks

#: The cache pays only while it saves more than the journals cost. So barriers may read this many bytes of
#: entries, and each hit adds to that, up to the same bound.
MAX_BUDGET_BYTES, BUDGET_BYTES_PER_HIT = 4 * 2**20, 1_000
#: A barrier can need an instance that a request could do without: one of other keys, or one that stands in
#: for a journal that does not count. Such a request waits this long, and then reads the replicas.
MAX_WAIT_S = 0.05
#: A barrier costs a call to every instance, so under load it pays to let more requests share it. It waits
#: for them for as long as the last barrier took, within these bounds.
MIN_GATHER_S, MAX_GATHER_S = 0.002, 0.01
_FOR_EVER_S = 3_600


class _State(Enum):
    IDLE = auto()
    GATHERING = auto()
    READING = auto()
    #: It still reads, but lets each request go that can do without the instances which have yet to answer.
    OVERDUE = auto()


class _Request(NamedTuple):
    """A request that waits for a barrier. One with no keys waits to the end, however long that takes."""

    is_sure: asyncio.Future[bool]
    keys: Sequence[bytes]


class Barrier:
    """The barriers of one cache. It calls `drop` with the keys that changed, and `drop_all` if any may have.

    It waits for as many journals as the read strategy does for replicas: all, a quorum or one.
    """

    def __init__(
        self,
        routes: Routes,
        tasks: Tasks,
        drop: Callable[[Iterable[bytes]], None],
        drop_all: Callable[[], None],
        strategy: type[Strategy],
    ) -> None:
        self._routes, self._tasks, self._drop, self._drop_all = routes, tasks, drop, drop_all
        self._needs_quorum, self._needs_all = strategy.sees_all_writes, strategy is SendAllReadAll
        self._loop = asyncio.get_running_loop()
        self._state = _State.IDLE
        self._journals: JournalReader | None = None
        #: The requests that the check under way serves, and those that wait for the next.
        self._served: list[_Request] = []
        self._waiting: list[_Request] = []
        #: How many requests the next check waits for, until when, and the event that ends the wait.
        self._expected, self._gather_until_s = 0, 0.0
        self._gathered = asyncio.Event()
        #: The instances whose journals do not count, each with the time until which that is so.
        self.ignored: dict[str, float] = {}
        #: Below 0, the journals have cost more than the cache has saved.
        self.budget_bytes = MAX_BUDGET_BYTES

    def wait(self, keys: Sequence[bytes] = ()) -> asyncio.Future[bool]:
        """Find out whether each head that is left has every write that was acknowledged before this call."""
        request = _Request(self._loop.create_future(), keys)
        self._waiting.append(request)
        if self._state is _State.IDLE:
            self._state = _State.GATHERING
            self._tasks.start(self._run())
        elif self._state is _State.GATHERING and len(self._waiting) >= self._expected:
            self._gathered.set()
        elif self._state is _State.OVERDUE:
            assert self._journals
            self._journals.wake()
        return request.is_sure

    async def _run(self) -> None:
        try:
            while self._waiting:
                await self._gather()
                await self._serve()
        finally:
            self._state = _State.IDLE

    async def _gather(self) -> None:
        """Wait for more requests, as a group commit does. A lone request never waits."""
        self._state = _State.GATHERING
        left_s = self._gather_until_s - time.monotonic()
        if len(self._waiting) < self._expected and left_s > 0:
            self._gathered.clear()
            timer = self._loop.call_later(left_s, self._gathered.set)
            await self._gathered.wait()
            timer.cancel()

    async def _serve(self) -> None:
        """Make one check for the requests that are waiting now, and answer them."""
        self._state = _State.READING
        self._served, self._waiting = self._waiting, []
        is_sure, began_s = False, time.monotonic()
        timer = self._loop.call_later(MAX_WAIT_S, self._become_overdue)
        try:
            is_sure = await self._check()
        except RoshiError:  # the journal was turned off
            self._journals = None
        finally:
            timer.cancel()
            if not is_sure:
                self._drop_all()
            now_s = time.monotonic()
            self._expected = len(self._served) + len(self._waiting)
            self._gather_until_s = now_s + min(max(now_s - began_s, MIN_GATHER_S), MAX_GATHER_S)
            for request in self._served:
                if not request.is_sure.done():
                    request.is_sure.set_result(is_sure)
            self._served = []

    async def _check(self) -> bool:
        """Drop the heads that the journals name, and say whether the others are sure to be up to date."""
        if self._journals is None:
            self._journals = JournalReader(self._routes, None)
            self._journals.ignored = self.ignored
        journals, epoch_before = self._journals, self._journals.epoch
        journals.check(_FOR_EVER_S if self._needs_all else 0)
        self.budget_bytes = min(self.budget_bytes, MAX_BUDGET_BYTES)
        while True:
            entries = await journals.read()
            for news in {entry.news for entry in entries}:
                self._drop(keys_in(news))
            self.budget_bytes -= sum([len(entry.news) for entry in entries])
            if self.budget_bytes < 0:
                self._journals = None
                return False
            owners = journals.owners(None) if self._needs_quorum else with_quorum(journals.owners(None), 1)
            if journals.checked(owners):
                break
            if self._state is _State.OVERDUE:
                self._let_go(set(journals.in_state(journal.State.BEHIND, journal.State.UNPLACED)))
        verdict = journals.verdict(owners)
        was_broken = journals.settle()
        return verdict == SURE and not was_broken and journals.epoch == epoch_before

    def _become_overdue(self) -> None:
        if self._journals and not self._needs_all:
            self._state = _State.OVERDUE
            self._journals.wake()

    def _let_go(self, silent: set[str]) -> None:
        """Send the requests to the replicas whose keys can be read without these instances."""
        view = self._routes.current()

        @cache
        def is_readable(route: Route) -> bool:
            if self._needs_quorum:
                return route.readable_without(silent)
            return any(link.address not in silent for link, _ in route.readers())

        for is_sure, keys in [*self._served, *self._waiting]:
            if keys and not is_sure.done() and all(map(is_readable, view.routes(keys))):
                is_sure.set_result(False)
        self._served = [request for request in self._served if not request.is_sure.done()]
        self._waiting = [request for request in self._waiting if not request.is_sure.done()]
