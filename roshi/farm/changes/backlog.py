"""Bringing the watchers that are behind up to the tail, with one reading of the journals for all of them.

A *round* takes every watcher that is waiting, and reads each journal from the earliest of their places. A
watcher takes part in a journal once the round passes its own place there: see `boarding.py`. If the round
gets to the end and has never passed that place, the journal is broken for this watcher alone.

Watchers that come meanwhile wait for the next round, which finds most entries in the `Stretch`. So the work
on Redis grows with the backlog, and not with the number of watchers.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import cache

from roshi.errors import RoshiError, UnavailableError
from roshi.farm.changes.audience import Audience, in_turns, unsure_among
from roshi.farm.changes.boarding import Boarding
from roshi.farm.changes.journal import State, Stretch
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import JournalReader, Verdict, with_addresses
from roshi.farm.changes.resolver import Resolver
from roshi.farm.changes.subscription import Batch, Subscription
from roshi.farm.reading.reader import Reader
from roshi.farm.routing.routes import Routes
from roshi.pool.journal.stream import Place, id_of
from roshi.support.tasks import Tasks

MAX_ROUNDS_AT_ONCE = 4
#: Watchers that are further behind than this have rounds of their own, so that they hold up no others.
FAR_BEHIND_S = 120
#: The stretch is emptied this long after a round began to fill it.
STRETCH_LIFE_S = 30
#: After each step, a round rests for this share of the time that the step took, so that requests come first.
REST_SHARE, MIN_REST_S, MAX_REST_S = 0.25, 0.001, 0.1
#: A check waits this long for the journals that it could do without, so that a position has them all.
WAIT_FOR_ALL_S = 0.25
#: The tail stands still during a round's last check. So that check waits for a shorter time, and is made
#: only after one that took less than `QUICK_CHECK_S`.
LAST_WAIT_FOR_ALL_S, QUICK_CHECK_S = 0.02, 0.5


class Round:
    """One reading of the journals, for watchers whose positions differ only in their places."""

    def __init__(
        self, routes: Routes, reader: Reader, stretch: Stretch, subscriptions: list[Subscription]
    ) -> None:
        self.audience = Audience(Resolver(routes, reader))
        self._routes, self._stretch, self._subscriptions = routes, stretch, subscriptions

    async def catch_up(self) -> None:
        """Read until the watchers are close behind the tail. Those that it cannot be sure for are ended."""
        self._journals = JournalReader(self._routes, await self._seat(), stretch=self._stretch)
        while self.audience.watchers:
            began_at = time.monotonic()
            await self._check()
            while self.audience.watchers and self._admit_stragglers():
                await self._check()
            await self._judge()
            sure = Batch([], self._journals.position, sure_at=began_at)
            for watcher in self.audience.timed_watchers():
                watcher.put(sure)
            if time.monotonic() - began_at < QUICK_CHECK_S:
                return

    async def finish(self, tail: Position) -> list[Subscription]:
        """Read up to the position at which the tail waits, and return the watchers that got there."""
        journals = self._journals
        limits = {mark.address: id_of(mark.place) for mark in tail.marks if mark.place}
        journals.check(LAST_WAIT_FOR_ALL_S)
        while self.audience.watchers:
            entries = await journals.read()
            owed = [e for e in entries if e.address not in limits or id_of(e.place) <= limits[e.address]]
            # They carry no position, since the reader has passed entries that only the tail will give.
            await self.audience.hand_out(owed, lambda watcher: None)
            if journals.checked(journals.owners(None)):
                await self._judge(keep_position=True)
                break
        return list(self.audience.watchers)

    async def _seat(self) -> Position:
        """Take the watchers in, and return the position to read from."""
        first = self._subscriptions[0].start
        assert first
        marks = with_addresses(first.marks, self._routes.current().topology)
        addresses = [mark.address for mark in marks if mark.address]
        boarding = self._boarding = Boarding(self.audience.resolver, addresses)
        async for watchers in in_turns(self._subscriptions):
            for watcher in watchers:
                assert watcher.start
                pairs = zip(marks, watcher.start.marks, strict=True)
                since = boarding.seat(
                    watcher, {mark.address: own.place for mark, own in pairs if mark.address}
                )
                if not watcher.ended:
                    self.audience.add(watcher, since)
        earliest = [m._replace(place=boarding.start(m.address)) if m.address else m for m in marks]
        return replace(first, marks=tuple(earliest))

    async def _check(self) -> None:
        """Read the journals to their ends, and hand the changes out step by step."""
        journals = self._journals
        journals.check(WAIT_FOR_ALL_S)
        while self.audience.watchers:
            entries = await journals.read()
            if entries:
                began_at = time.thread_time()
                self._boarding.pass_entries(entries)
                await self.audience.hand_out(entries, self._positions())
                rest_s = min(REST_SHARE * (time.thread_time() - began_at), MAX_REST_S)
                await asyncio.sleep(rest_s if rest_s >= MIN_REST_S else 0)
            self._skip_breaks()
            everything = journals.owners(None)
            if journals.checked(everything) and journals.checked(everything, self._boarding.journals_apart()):
                return

    def _skip_breaks(self) -> None:
        """Go on after a break if some watcher's place lies beyond it."""
        broken = self._journals.broken
        for address, journal in self._journals.in_state(State.CANDIDATE).items():
            if address not in broken:
                continue
            if place := self._boarding.start_after_break(address, broken[address], journal.after_break):
                del broken[address]
                journal.start_at(place)

    def _admit_stragglers(self) -> bool:
        """Let all watchers take part in the journals that were read to their ends. Say whether some did not.

        Those journals are broken for them. So it takes another check, in which the other journals vouch for
        all that came before this moment.
        """
        return self._boarding.admit_stragglers(self._journals.in_state(State.AT_END, State.CANDIDATE))

    def _positions(self) -> Callable[[Subscription], Position]:
        """Return a function that gives each watcher's position as of now."""
        common = self._journals.position
        assert common

        @cache
        def position_with(*own: tuple[str, Place | None]) -> Position:
            places: dict[str | None, Place | None] = dict(own)
            marks = [mark._replace(place=places.get(mark.address, mark.place)) for mark in common.marks]
            return replace(common, marks=tuple(marks))

        return lambda watcher: position_with(*self._boarding.apart(watcher).items())

    async def _judge(self, *, keep_position: bool = False) -> None:
        """End the watchers that the check is not sure for, and settle it. The others are then all in step."""
        journals, position_of = self._journals, self._positions()
        # A place that the round has not passed may yet be found in a journal that did not answer.
        unfinished = journals.in_state(State.BEHIND, State.FAILED)
        by_case = defaultdict(list)
        for watcher in self.audience.watchers:
            apart = self._boarding.apart(watcher)
            without_place = tuple(
                address for address in apart if not apart[address] or address not in unfinished
            )
            with_lost_place = tuple(address for address in without_place if apart[address])
            by_case[without_place, with_lost_place].append(watcher)
        unsure: dict[Subscription, Verdict] = {}
        for (without, broken), watchers in by_case.items():
            unsure |= unsure_among(watchers, journals, have_read=True, without=without, broken=broken)
        journals.settle()
        async for part in in_turns(unsure.items()):
            for watcher, verdict in part:
                self.audience.end(watcher, verdict, None if keep_position else position_of(watcher))
        self._boarding.board_all()


class Backlogs:
    """The rounds of a process. `join_tail` returns once the tail has taken a round's watchers over."""

    def __init__(
        self, routes: Routes, reader: Reader, tasks: Tasks, join_tail: Callable[[Round], Awaitable[None]]
    ) -> None:
        self._routes, self._reader, self._tasks, self._join_tail = routes, reader, tasks, join_tail
        #: The subscriptions that wait for a round. Those in one queue can share it.
        self._queues: dict[tuple[object, ...], set[Subscription]] = {}
        self._rounds: set[Round] = set()
        self._turns = asyncio.Semaphore(MAX_ROUNDS_AT_ONCE)
        self._stretch = Stretch()
        self._emptying: asyncio.Task[None] | None = None

    def add(self, subscription: Subscription, tail: Position) -> None:
        start = subscription.start
        assert start
        is_far = tail.time_ms - start.time_ms > FAR_BEHIND_S * 1000
        instances = tuple([(mark.tag, mark.address) for mark in start.marks])
        kind = (start.farm, start.epoch, start.layout, start.spare, instances, is_far)
        if kind not in self._queues:
            self._queues[kind] = set()
            self._tasks.start(self._serve(kind))
        self._queues[kind].add(subscription)

    def remove(self, subscription: Subscription) -> None:
        for queue in self._queues.values():
            queue.discard(subscription)
        for running in self._rounds:
            running.audience.remove(subscription)

    async def _serve(self, kind: tuple[object, ...]) -> None:
        queue = self._queues[kind]
        try:
            while queue:
                async with self._turns:
                    subscriptions = list(queue)
                    queue.clear()
                    if subscriptions:
                        await self._run_round(subscriptions)
        finally:
            del self._queues[kind]
            for subscription in queue:
                subscription.cancel()

    async def _run_round(self, subscriptions: list[Subscription]) -> None:
        if self._emptying is None:
            self._emptying = self._tasks.start(self._empty_stretch())
        running = Round(self._routes, self._reader, self._stretch, subscriptions)
        self._rounds.add(running)
        error: RoshiError = UnavailableError("the journals could not be read")
        try:
            await running.catch_up()
            if running.audience.watchers:
                await self._join_tail(running)
        except RoshiError as raised:
            error = raised
        finally:
            self._rounds.remove(running)
            for subscription in running.audience.watchers:
                subscription.cancel(error)

    async def _empty_stretch(self) -> None:
        while True:
            await asyncio.sleep(STRETCH_LIFE_S)
            self._stretch.clear()
            if not self._rounds:
                self._emptying = None
                return
