"""Quorum writes: send to every cluster, answer once enough have it, remember who missed it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from operator import itemgetter

from roshi.cluster.writes import Entries, Purge, entries_by_key, portions, purge_job, write_job
from roshi.errors import InputError, InstanceError, QueueFullError, QuorumError
from roshi.events import FLOOR, Event, new_event
from roshi.farm.admission import refuse_reserved, too_far_ahead, unexpired_entries
from roshi.farm.repair.keys import KeyRepairs
from roshi.farm.routing.batching import Batches
from roshi.farm.routing.retry import Retry, any_of, explain
from roshi.farm.routing.routes import Route, Routes
from roshi.farm.writing.calls import CallContext, ClearCall, DeleteCall, WriteCall
from roshi.metrics import DELETE, INSERT, Metrics, WriteCells

#: This many scores are checked against the policies before other requests have their turn.
MAX_CHECKS_PER_TURN = 5_000

#: The keys that missed their quorum, with the errors that say why.
Failures = dict[bytes, list[InstanceError]]
#: Sends the entries of some keys to their route.
_Send = Callable[[Entries, Route, list[bytes]], WriteCall]
_key = itemgetter(0)


class Writer:
    def __init__(self, routes: Routes, repairs: KeyRepairs, metrics: Metrics) -> None:
        self._routes, self._metrics = routes, metrics
        self._context = CallContext(asyncio.get_running_loop().create_future, repairs.hint, metrics.cells)
        self._batches = Batches[Event, Failures](routes, self._write)

    async def write(self, events: list[Event], deleted: bool) -> None:
        """One key's failure stops no other key, and the first failure is raised at the end."""
        started_ns = time.perf_counter_ns()
        failures = await self._batches.run(events[0][0] if len(events) == 1 else None, events, deleted)
        self._conclude(DELETE if deleted else INSERT, events, failures, started_ns)

    def _write(self, events: list[Event], _: int, deleted: bool) -> Awaitable[Failures]:
        refuse_reserved(events)
        return self._until_quorum(events, partial(self._send, deleted))

    async def clear(self, floors: list[tuple[bytes, float]]) -> None:
        """Raise each key's floor. It counts as a delete in the metrics."""
        started_ns = time.perf_counter_ns()
        if not self._routes.current().topology.epoch:
            await self._routes.pool.refresh()  # it may have been upgraded since the last survey
        self._routes.current().topology.require_stored("clearing a key")
        events = [new_event((key, score, FLOOR)) for key, score in floors]
        self._conclude(DELETE, events, await self._until_quorum(events, self._send_floors), started_ns)

    def _conclude(self, names: WriteCells, events: list[Event], failures: Failures, started_ns: int) -> None:
        """Counts a request, and raises its first failure. `failures` may be those of its whole batch."""
        metrics, elapsed_ns = self._metrics, time.perf_counter_ns() - started_ns
        metrics.cells[names.calls] += 1
        metrics.cells[names.records] += len(events)
        metrics.events_written.see(events)
        metrics.time(names.call_duration, elapsed_ns)
        metrics.time(names.record_duration, elapsed_ns / (len(events) or 1))
        if failures and (key := next(filter(failures.__contains__, map(_key, events)), None)) is not None:
            metrics.cells[names.quorum_failures] += 1
            raise explain(QuorumError, "no write quorum", key, failures[key])

    async def _until_quorum(self, events: list[Event], send: _Send) -> Failures:
        """It goes a portion at a time, between which other requests have their turn."""
        routes, failures = self._routes, Failures()
        if routes.current().topology.policies:
            await self._refuse_far_ahead(events)
        #: The calls so far, until one of them is known to be stored.
        unsure: list[WriteCall] | None = []
        for portion in portions(events):
            entries = entries_by_key(portion)
            retry, parts, errors = Retry(routes), [[*entries]], []
            while parts:
                view, failed = routes.current(), []
                calls = [send(entries, *part) for keys in parts for part in view.split(keys).items()]
                for call in calls:
                    if not await call.done:
                        failed.append(call)
                if not failed:
                    unsure = None
                    break
                parts, given_up = await retry.triage(view, failed)
                if unsure is not None:
                    unsure = await self._admit_again(events, unsure + calls, retry.moved)
                failures |= {key: call.errors for call in given_up for key in call.keys}
                errors += [error for call in given_up for error in call.errors]
            if errors and any_of(QueueFullError, errors):
                return dict.fromkeys(map(_key, events), errors)
        return failures

    async def _refuse_far_ahead(self, events: list[Event]) -> None:
        pool = self._routes.pool
        for at in range(0, len(events), MAX_CHECKS_PER_TURN):
            if at:
                await asyncio.sleep(0)
            part = events[at : at + MAX_CHECKS_PER_TURN]
            if too_far_ahead(part, pool.topology.policies, pool.latest_now_s()):
                await pool.refresh()  # a refusal passes no fence, and the policy may just have changed
                if refused := too_far_ahead(part, pool.topology.policies, pool.latest_now_s()):
                    noun = "item" if part[0].member == FLOOR else "event"
                    raise InputError(f"{noun} {at + refused[0]}: {refused[1]}")

    def _send(self, deleted: bool, entries: Entries, route: Route, keys: list[bytes]) -> WriteCall:
        # A key whose events have all expired is sent too: only the fence shows that the policy holds.
        # Just after a farm's first policy, our clock is not yet compared, and must not cost an event.
        if (expiries := route.expiries(keys)) and self._routes.pool.clock_offset_s is not None:
            entries = {key: unexpired_entries(entries[key], expiries.get(key)) for key in keys}
        job = write_job(keys, entries, deleted, route.caps(keys))
        return (DeleteCall if deleted else WriteCall)(self._context, route, keys, job).send()

    def _send_floors(self, entries: Entries, route: Route, keys: list[bytes]) -> WriteCall:
        purges = {key: Purge(floor=max(map(float, entries[key][::2])), news=True) for key in keys}
        return ClearCall(self._context, route, keys, purge_job(purges)).send()

    async def _admit_again(
        self, events: list[Event], calls: list[WriteCall], moved: bool
    ) -> list[WriteCall] | None:
        """A policy that the fence brings to light refuses a request only if none of its `calls` is stored.

        A request that a replica has taken began before the policy was in place, and is carried out.
        Returns the calls, unless it has found that.
        """
        try:
            if moved:
                await self._refuse_far_ahead(events)
        except InputError as refusal:
            if all([await call.fenced_off() for call in calls]):
                raise
            if any(call.good for call in calls):
                return None
            raise QuorumError(f"a new policy stopped this write, which may still land: {refusal}") from None
        return calls
