"""Quorum writes: send to every cluster, answer once enough have it, and remember who missed it."""

import asyncio
import time
from dataclasses import dataclass, field

from roshi.cluster.writes import (
    Entries,
    Purge,
    entries_by_key,
    highest_score,
    portions,
    purge_job,
    write_job,
)
from roshi.errors import InputError, QueueFullError, QuorumError
from roshi.events import FLOOR, Event, new_event
from roshi.farm.admission import refuse_reserved, too_far_ahead, unexpired, unexpired_entries
from roshi.farm.repair.keys import KeyRepairs
from roshi.farm.routing.batches import MAX_BYTES_PER_REQUEST, Batches
from roshi.farm.routing.retry import Retry, any_of
from roshi.farm.routing.routes import Route, Routes, View, never
from roshi.farm.writing.outcome import CLEARS, DELETES, INSERTS, Mode, Outcome
from roshi.farm.writing.singles import Singles, Written
from roshi.farm.writing.tallies import ClearTally, DeleteTally, WriteTally
from roshi.metrics import DELETE, INSERT, Metrics, WriteCells
from roshi.pool.fence.script import Job
from roshi.pool.placement.layout import NO_MAX_SIZE

#: This many scores are checked against the policies before other requests have their turn.
MAX_CHECKS_PER_TURN = 5_000


@dataclass(slots=True)
class _Write:
    """One request's events, on the general path.

    A policy that the fence brings to light refuses the request only if no replica has taken any of it.
    For as long as that may be so, it `can_be_refused`, and `sent` has all its jobs.
    """

    mode: Mode
    events: list[Event]
    can_be_refused: bool
    sent: list[WriteTally] = field(default_factory=list)
    outcome: Outcome = field(default_factory=Outcome)


class Writer:
    """Writes events to a quorum of their replicas. One key's failure stops no other key."""

    def __init__(self, routes: Routes, batches: Batches, repairs: KeyRepairs, metrics: Metrics) -> None:
        self._routes, self._batches, self._hint, self._metrics = routes, batches, repairs.hint, metrics

    async def write(self, events: list[Event], deleted: bool) -> Outcome:
        """Serve a request to insert or delete. The first failure is raised at the end."""
        started_ns, mode = time.perf_counter_ns(), DELETES if deleted else INSERTS
        refuse_reserved(events)
        view = self._routes.current()
        if _can_share(events, view, deleted):
            route = view.route(events[0].key)
            written: Written = await self._batches.join(Singles, route, (mode, self._send_job), events)
            outcome = written.outcome_of(events[0]) or await self._after_batch(written, events, mode, view)
        else:
            outcome = await self.store(events, mode)
        self._conclude(DELETE if deleted else INSERT, events, outcome, started_ns)
        return outcome

    async def clear(self, floors: list[tuple[bytes, float]]) -> None:
        """Serve a request to raise each key's floor. It counts as a delete in the metrics."""
        started_ns = time.perf_counter_ns()
        if not self._routes.current().topology.epoch:
            await self._routes.pool.refresh()  # it may have been upgraded since the last survey
        self._routes.current().topology.require_stored("clearing a key")
        events = [new_event((key, score, FLOOR)) for key, score in floors]
        self._conclude(DELETE, events, await self.store(events, CLEARS), started_ns)

    async def store(self, events: list[Event], mode: Mode) -> Outcome:
        """Send the events in jobs of their own."""
        if self._routes.current().topology.policies and not mode.bulk:
            await self._refuse_far_ahead(events, mode)
        return await self._send_portions(_Write(mode, events, can_be_refused=not mode.bulk))

    async def _after_batch(self, written: Written, events: list[Event], mode: Mode, view: View) -> Outcome:
        """Go on with an event whose batch missed its quorum, or that some replica refused in it."""
        write = _Write(mode, events, can_be_refused=not written.has_quorum)
        if written.has_quorum:
            await self._send_portions(write)
        else:
            await self._send_again(write, entries_by_key(events), view, [written.tally])
        if not write.outcome.failures:  # a repeat pushes nothing more out
            write.outcome.dropped = max(write.outcome.dropped, written.dropped_by(events[0]))
        return write.outcome

    async def _send_portions(self, write: _Write) -> Outcome:
        """Send a portion at a time. Only one that misses a quorum goes to `_send_again`."""
        outcome = write.outcome
        for portion in portions(write.events):
            view, entries = self._routes.current(), entries_by_key(portion)
            sent = [
                self._send(write.mode, entries, route, keys) for route, keys in view.split(entries).items()
            ]
            if await _count_quorums(sent, write):
                continue
            await self._send_again(write, entries, view, sent)
            if full := next((e for e in outcome.failures.values() if any_of(QueueFullError, e)), None):
                outcome.failures = {event.key: full for event in write.events}
                break  # more portions would only add to the load
        return outcome

    async def _send_again(self, write: _Write, entries: Entries, view: View, sent: list[WriteTally]) -> None:
        """Repeat the failed ones among the jobs that were `sent` by a view, for as long as that can help."""
        retry = Retry(self._routes)
        while failed := [tally for tally in sent if not tally.complete]:
            parts, given_up = await retry.triage(view, failed)
            if write.can_be_refused:
                write.sent += sent
                if retry.moved:
                    await self._hold_to_new_policies(write)
            # A batch's tally also has the keys of other requests.
            for tally in given_up:
                write.outcome.failures |= dict.fromkeys(entries.keys() & tally.keys, tally.errors)
            view, sent = self._routes.current(), []
            for part in parts:
                own = [key for key in dict.fromkeys(part) if key in entries]
                sent += [
                    self._send(write.mode, entries, route, keys) for route, keys in view.split(own).items()
                ]
            if sent:
                await _count_quorums(sent, write)

    def _send(self, mode: Mode, entries: Entries, route: Route, keys: list[bytes]) -> WriteTally:
        """Make the job for one route's keys, and send it."""
        deleted, floors, _, bounded, relayed = mode
        expired = 0
        if floors:
            job = purge_job({key: Purge(floor=highest_score(entries[key]), news=True) for key in keys})
        elif deleted:  # an expired delete is stored too: its event may live on in a backup or a region
            job = write_job(
                keys, entries, True, route.caps(keys) if bounded else NO_MAX_SIZE, relayed=relayed
            )
        else:
            if route.policies:
                entries, expired = self._without_expired(entries, route, keys)
            job = write_job(keys, entries, False, route.caps(keys))
        return self._send_job(route, keys, job, mode, expired)

    def _send_job(
        self, route: Route, keys: list[bytes], job: Job, mode: Mode, expired: int = 0
    ) -> WriteTally:
        enough = never if mode.bulk else route.written
        if mode.floors:
            tally: WriteTally = ClearTally(route, keys, job, enough)
        elif mode.deleted:
            tally = DeleteTally(route, keys, job, enough)
            tally.cells = self._metrics.cells
        else:
            tally = WriteTally(route, keys, job, enough)
        tally.start(route.bulk_writers() if mode.bulk else route.writers, self._hint, expired)
        return tally

    def _without_expired(self, entries: Entries, route: Route, keys: list[bytes]) -> tuple[Entries, int]:
        """Return the keys' entries that have not expired, and how many have.

        A key whose events have all expired is still sent, since only the fence shows that the policy holds.
        """
        expiries = route.expiries(keys)
        if not expiries:
            return entries, 0
        young = {key: unexpired_entries(entries[key], expiries.get(key)) for key in keys}
        return young, sum(len(entries[key]) - len(young[key]) for key in keys) // 2

    def _conclude(self, names: WriteCells, events: list[Event], outcome: Outcome, started_ns: int) -> None:
        """Count a request, and raise its first failure."""
        metrics, elapsed_ns = self._metrics, time.perf_counter_ns() - started_ns
        metrics.cells[names.calls] += 1
        metrics.cells[names.records] += len(events)
        metrics.events_written.see(events)
        metrics.time(names.call_duration, elapsed_ns)
        metrics.time(names.record_duration, elapsed_ns / (len(events) or 1))
        if outcome.failures:
            metrics.cells[names.quorum_failures] += 1
            outcome.raise_first_failure(events)

    async def _refuse_far_ahead(self, events: list[Event], mode: Mode) -> None:
        pool, inserts = self._routes.pool, not mode.deleted
        for at in range(0, len(events), MAX_CHECKS_PER_TURN):
            if at:
                await asyncio.sleep(0)
            part = events[at : at + MAX_CHECKS_PER_TURN]
            if too_far_ahead(part, pool.topology.policies, pool.latest_now_s(), inserts=inserts):
                await pool.refresh()  # a refusal passes no fence, and the policy may just have changed
                if refused := too_far_ahead(
                    part, pool.topology.policies, pool.latest_now_s(), inserts=inserts
                ):
                    index, cause = refused
                    noun = "item" if part[0].member == FLOOR else "event"
                    raise InputError(f"{noun} {at + index}: {cause}")

    async def _hold_to_new_policies(self, write: _Write) -> None:
        """Refuse a request that a new policy forbids, unless a replica has taken some of it.

        Such a request began before the policy was in place, and is carried out.
        """
        try:
            await self._refuse_far_ahead(write.events, write.mode)
        except InputError as refusal:
            if all([await tally.fenced_off() for tally in write.sent]):
                raise
            if not any(tally.reached_a_replica for tally in write.sent):
                raise QuorumError(
                    f"a new policy stopped this write, which may still land: {refusal}"
                ) from None
            write.can_be_refused = False


def _can_share(events: list[Event], view: View, deleted: bool) -> bool:
    """Say whether a request is one small event, which its key's policy takes as it is."""
    if len(events) != 1 or len(events[0].member) > MAX_BYTES_PER_REQUEST:
        return False
    if not (policies := view.topology.policies):
        return True
    if too_far_ahead(events, policies, view.pool.latest_now_s(), inserts=not deleted):
        return False
    return deleted or bool(unexpired(events, policies, view.now_s))


async def _count_quorums(sent: list[WriteTally], write: _Write) -> bool:
    """Wait for some jobs, count those that have their quorum, and say whether all have."""
    have_all = True
    for tally in sent:
        await tally.decided()
        if tally.complete:
            write.outcome.add(tally)
            write.can_be_refused = False
        else:
            have_all = False
    return have_all
