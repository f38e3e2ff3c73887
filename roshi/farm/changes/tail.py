"""Following the journals once, for all of a process's watchers. It runs only while there are any.

A subscription goes through these steps:

1. It *waits* for a check that is sure of its keys, and is told of each check that is not.
2. If it has a position to start from, it is *behind*, and a round of `backlog.py` serves it.
3. It is *live*: it is told that the check was sure, and then gets the changes as they come.

A check that is not sure of its keys ends it. The tail stands still while it takes a round's watchers over. So
nothing falls between the two, and no watcher gets an older state after a newer one.
"""

import asyncio
import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager

from roshi.errors import RoshiError, UnavailableError
from roshi.farm.changes import backlog
from roshi.farm.changes.audience import Audience, in_turns, unsure_among
from roshi.farm.changes.backlog import Backlogs, Round
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import SURE, JournalReader, Kind, Verdict
from roshi.farm.changes.resolver import Resolver
from roshi.farm.changes.subscription import Batch, Budget, Selector, Subscription
from roshi.farm.reading.reader import Reader
from roshi.farm.routing.routes import Routes
from roshi.support.tasks import Tasks

CHECK_INTERVAL_S = 1.0
#: A watcher gets a heartbeat at every so many checks.
CHECKS_PER_HEARTBEAT = 10
#: So many watches may read their lists at once, so that thousands of them leave room for requests.
MAX_LIST_READS = 32


class Tail:
    """What a process's watchers subscribe to."""

    def __init__(self, routes: Routes, reader: Reader, tasks: Tasks) -> None:
        self.routes, self.reader, self._tasks = routes, reader, tasks
        self.budget = Budget()
        self.list_reads = asyncio.Semaphore(MAX_LIST_READS)
        self._run: _Run | None = None

    @contextmanager
    def subscribe(self, selector: Selector, start: Position | None) -> Iterator[Subscription]:
        if self._run is None or self._run.has_ended:
            self._run = _Run(self.routes, self.reader)
            self._tasks.start(self._follow(self._run))
        run, subscription = self._run, Subscription(selector, start, self.budget)
        run.add(subscription)
        try:
            yield subscription
        finally:
            run.remove(subscription)
            subscription.cancel()

    def check_soon(self) -> None:
        """Begin a check without waiting for the next tick."""
        if self._run:
            self._run.check_soon()

    async def _follow(self, run: "_Run") -> None:
        try:
            await run.follow()
        finally:
            if self._run is run:
                self._run = None


class _Run:
    """The tail's work from a process's first watcher until it has none."""

    def __init__(self, routes: Routes, reader: Reader) -> None:
        self.has_ended = False
        self._tasks = Tasks()
        self._journals = JournalReader(routes, None, self._tasks)
        self._backlogs = Backlogs(routes, reader, self._tasks, self._join)
        self._live = Audience(Resolver(routes, reader))
        self._waiting: set[Subscription] = set()
        #: The rounds that wait to be taken over, each with the event that says that it was.
        self._joining: dict[Round, asyncio.Event] = {}
        #: All subscriptions, each with the tick at which it gets its heartbeats.
        self._all: dict[Subscription, int] = {}
        self._next_tick = itertools.cycle(range(CHECKS_PER_HEARTBEAT))
        #: The position up to which the live subscriptions have been given their changes.
        self._position: Position | None = None
        self._check_is_due = False

    def add(self, subscription: Subscription) -> None:
        self._all[subscription] = next(self._next_tick)
        self._waiting.add(subscription)
        self.check_soon()

    def remove(self, subscription: Subscription) -> None:
        del self._all[subscription]
        self._waiting.discard(subscription)
        self._backlogs.remove(subscription)
        self._live.remove(subscription)

    def check_soon(self) -> None:
        self._check_is_due = True
        self._journals.wake()

    async def follow(self) -> None:
        self._tasks.start(self._tick())
        error: RoshiError = UnavailableError("the farm was closed")
        try:
            while self._all:
                if self._check_is_due:
                    await self._check()
                else:
                    await self._step()
        except RoshiError as raised:
            error = raised
        finally:
            self.has_ended = True
            for subscription in self._all:
                subscription.cancel(error)
            await self._tasks.cancel()

    async def _step(self) -> None:
        if entries := await self._journals.read():
            position = self._journals.position
            await self._live.hand_out(entries, lambda watcher: position)
            self._position = position
            await asyncio.sleep(0)  # so that the watchers send before the journals are asked for more

    async def _check(self) -> None:
        """Read the journals to their ends, and then let in those that were waiting when that began."""
        journals, began_at = self._journals, time.monotonic()
        waiting, joining = list(self._waiting), list(self._joining)
        self._check_is_due = False
        journals.check(backlog.WAIT_FOR_ALL_S)
        await self._step()
        while not journals.checked(journals.owners(None)):
            await self._step()

        newcomers = waiting + [watcher for ended in joining for watcher in ended.audience.watchers]
        verdicts = unsure_among(newcomers, journals, have_read=False)
        unsure = unsure_among(self._live.watchers, journals, have_read=True)
        before = journals.position
        may_improve = journals.settle()
        position = journals.position
        assert position
        async for part in in_turns(unsure.items()):
            for watcher, verdict in part:
                self._live.end(watcher, verdict, before)
        self._position = position

        await self._let_in(waiting, verdicts, may_improve)
        for ended in joining:
            await self._take_over(ended, verdicts)
        for watcher in self._live.timed_watchers():
            watcher.put(Batch([], position, sure_at=began_at))

    async def _let_in(
        self, waiting: list[Subscription], unsure: dict[Subscription, Verdict], may_improve: bool
    ) -> None:
        assert self._position
        fresh = []
        async for part in in_turns(waiting):
            for subscription in self._waiting.intersection(part):
                if subscription in unsure and may_improve:
                    self._check_is_due = True
                elif subscription in unsure:
                    subscription.put(Batch([], None, Verdict(Kind.DEGRADED, unsure[subscription].reason)))
                elif subscription.start:
                    self._waiting.remove(subscription)
                    self._backlogs.add(subscription, self._position)
                else:
                    self._waiting.remove(subscription)
                    fresh.append(subscription)
        await self._make_live(fresh)

    async def _join(self, ended: Round) -> None:
        self._joining[ended] = taken_over = asyncio.Event()
        self.check_soon()
        await taken_over.wait()

    async def _take_over(self, ended: Round, unsure: dict[Subscription, Verdict]) -> None:
        assert self._position
        for watcher in ended.audience.watchers & unsure.keys():
            ended.audience.end(watcher, Verdict(Kind.DEGRADED, unsure[watcher].reason), None)
        await self._make_live(await ended.finish(self._position))
        self._live.resolver.memory.add_overlap(ended.audience.resolver.memory)
        ended.audience.watchers.clear()
        self._joining.pop(ended).set()

    async def _make_live(self, subscriptions: list[Subscription]) -> None:
        if not subscriptions:
            return
        assert self._position
        addresses = [mark.address for mark in self._position.marks if mark.address]
        since: dict[str, float] = dict.fromkeys(addresses, self._live.resolver.serial)
        self._live.resolver.all_since |= since
        sure = Batch([], self._position, SURE)
        async for part in in_turns(subscriptions):
            for subscription in part:
                subscription.put(sure)
                if not subscription.ended:
                    self._live.add(subscription, since)

    async def _tick(self) -> None:
        """Ask for checks, and send each tick's share of the heartbeats."""
        for tick in itertools.cycle(range(CHECKS_PER_HEARTBEAT)):
            await asyncio.sleep(CHECK_INTERVAL_S)
            self.check_soon()
            self._live.resolver.memory.end_old_overlaps()
            live, not_live = Batch([], self._position), Batch([], None)
            for subscription, its_tick in self._all.items():
                if its_tick == tick:
                    subscription.put(live if subscription in self._live.watchers else not_live)
