"""Quorum writes: send to every cluster, answer once enough have it, remember who missed it."""

import asyncio
import time
from typing import Any

from roshi.cluster.writes import MAX_EVENTS_PER_JOB, Entries, entries_by_key, write_job
from roshi.errors import (
    FencedError,
    InstanceError,
    OverloadedError,
    QuorumError,
    StaleError,
    UnavailableError,
)
from roshi.events import Event
from roshi.farm.failures import any_of, explain, halves
from roshi.farm.hints import Hints
from roshi.farm.routes import MAX_ATTEMPTS, Route, Routes, View
from roshi.metrics import DELETE, INSERT, Metrics

#: How long a write that only lacks a reshard's new owner waits for that instance to come back.
JOINING_GRACE_S = 3.0


class _Tally:
    """Counts one job's acknowledgements. It lives on after `done`, until the slowest has replied."""

    __slots__ = ("_failed", "_good", "_hints", "done", "errors", "keys", "route")

    def __init__(self, route: Route, keys: list[bytes], hints: Hints, done: asyncio.Future[bool]) -> None:
        self.route, self.keys, self._hints, self.done = route, keys, hints, done
        self.errors: list[InstanceError] = []
        self._good = self._failed = 0

    def receive(self, bit: int, reply: Any) -> None:
        if type(reply) is list:
            self._good = good = self._good | bit
            if self.route.written[good] and not self.done.done():
                self.done.set_result(True)
            return
        self._failed |= bit
        self.errors.append(reply)
        self._hints.remember(reply, self.keys)
        self.give_up_if(isinstance(reply, StaleError))

    def give_up_if(self, stale: bool = False) -> None:
        if (stale or not self.route.written[self.route.everyone & ~self._failed]) and not self.done.done():
            self.done.set_result(False)


class Writer:
    def __init__(self, routes: Routes, hints: Hints, metrics: Metrics) -> None:
        self._routes, self._hints, self._metrics = routes, hints, metrics
        self._future = asyncio.get_running_loop().create_future

    async def write(self, events: list[Event], deleted: bool) -> None:
        """Large batches go in waves, between which other requests have their turn.

        One key's failure stops no other key, and the first failure is raised at the end.
        """
        started_ns = time.perf_counter_ns()
        failure: UnavailableError | None = None
        for at in range(0, len(events), MAX_EVENTS_PER_JOB):
            entries = entries_by_key(events[at : at + MAX_EVENTS_PER_JOB])
            latest = await self._write(entries, list(entries), deleted)
            failure = failure or latest
            if isinstance(latest, OverloadedError):
                break
        metrics, names = self._metrics, DELETE if deleted else INSERT
        elapsed_ns = time.perf_counter_ns() - started_ns
        metrics.cells[names.calls] += 1
        metrics.cells[names.records] += len(events)
        metrics.time(names.call_duration, elapsed_ns)
        metrics.time(names.record_duration, elapsed_ns / (len(events) or 1))
        if failure:
            metrics.cells[names.quorum_failures] += 1
            raise failure

    async def _write(self, entries: Entries, keys: list[bytes], deleted: bool) -> UnavailableError | None:
        failure, attempts, patience = None, 0, None
        while keys:
            view = self._routes.current()
            tallies = [self._send(route, part, entries, deleted) for route, part in view.split(keys).items()]
            failed = []
            for tally in tallies:
                if not await tally.done:
                    failed.append(tally)
            if not failed:
                break
            keys, attempts = [], attempts + 1
            patience = patience or time.monotonic() + JOINING_GRACE_S
            moved = await self._moved(view, failed)
            for tally in failed:
                if parts := halves(tally.keys, tally.errors):
                    for part in parts:
                        latest = await self._write(entries, part, deleted)
                        failure = failure or latest
                elif _worth_retrying(tally, moved, attempts, patience):
                    keys += tally.keys
                else:
                    failure = failure or explain(QuorumError, "no write quorum", tally.keys[0], tally.errors)
        return failure

    async def _moved(self, view: View, failed: list[_Tally]) -> bool:
        return not all(halves(t.keys, t.errors) for t in failed) and await self._routes.changed_since(view)

    def _send(self, route: Route, keys: list[bytes], entries: Entries, deleted: bool) -> _Tally:
        job, fence = write_job(keys, entries, deleted, route.max_size), route.fence
        tally = _Tally(route, keys, self._hints, self._future())
        receive = tally.receive
        for link, bit in route.writers:
            link.submit(job, fence, receive, bit)
        if not route.written[route.everyone]:
            tally.give_up_if()
        return tally


def _worth_retrying(tally: _Tally, moved: bool, attempts: int, patience: float) -> bool:
    if (moved or any_of(FencedError, tally.errors)) and attempts < MAX_ATTEMPTS:
        return True
    waits_for_joiner = bool(tally.errors) and all(e.address in tally.route.joining for e in tally.errors)
    return (moved or waits_for_joiner) and time.monotonic() < patience
