"""One worker's share of the reporting."""

import asyncio
import socket
import time
from collections import deque
from functools import partial
from typing import Any, Self

from roshi.farm.coordinator import Coordinator
from roshi.metrics.latencies import added
from roshi.pool.connections.node import Node
from roshi.pool.topology.record import Topology
from roshi.support.tasks import Tasks
from roshi.telemetry import balance, statsd
from roshi.telemetry.history import History
from roshi.telemetry.hotkeys import HotKeys, Rates, Spread, combine
from roshi.telemetry.load import Hot, Load, Traffic, hot_keys, load_on, spread
from roshi.telemetry.prometheus import Gauges, InstanceView, Snapshot
from roshi.telemetry.settings import TelemetrySettings
from roshi.telemetry.shared_memory import SharedMemory

INTERVAL_S = 1.0
_SNAPSHOTS_PER_WINDOW = 5


class Reporter:
    """One worker's reports, made from all the workers' notes. It posts its own once a second."""

    def __init__(
        self, settings: TelemetrySettings, memory: SharedMemory, slot: int, farm: Coordinator
    ) -> None:
        self._settings, self._memory, self._note = settings, memory, memory.notes[slot]
        self._farm, self._pool, self._metrics = farm, farm.pool, farm.metrics
        self._sent = list(self._metrics.cells)
        now_s, totals = time.monotonic(), memory.totals()
        self._snapshots = deque([(now_s, totals)], maxlen=_SNAPSHOTS_PER_WINDOW + 1)
        self.history = History(totals, now_s)
        self._reads, self._writes = HotKeys(now_s), HotKeys(now_s)
        self._spreads: tuple[Topology, Spread, Spread] | None = None
        self._sender: socket.socket | None = None
        self._answers = {"route": self._metrics.answers, "token": self._metrics.by_token}
        self._past_errors: dict[str, float] = {}
        self._past_calls: dict[str, list[float]] = {}
        if left := self._note.read():
            self._count_on_from(left)
        self._tasks = Tasks()

    def _count_on_from(self, left: Gauges) -> None:
        """Count on from where the dead worker stopped that this one replaces."""
        self._past_errors = {address: view["error.count"] for address, view in left["instances"].items()}
        self._past_calls = left["latencies"]["redis"]
        for label, rows in left["answers"].items():
            self._answers[label].update({(value, status): count for value, status, count in rows})
        for route, cells in left["latencies"]["route"].items():
            self._metrics.latencies[route].cells = cells

    async def __aenter__(self) -> Self:
        if self._settings.statsd:
            self._sender = statsd.connect(self._settings.statsd)
        self._tasks.start(self._run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.cancel()
        self._flush()
        if self._sender:
            self._sender.close()

    def render(self) -> bytes:
        notes, earlier = self._notes(), self._snapshots[0][1]
        return Snapshot(self._settings.namespace, self._memory.totals(), earlier, notes).render()

    def hot(self, *, base64: bool) -> Hot:
        return hot_keys(*_rates(self._notes(), "minute"), base64=base64)

    def load(self) -> Load:
        topology, notes = self._pool.topology, self._notes()
        load_from = partial(load_on, topology, self._spread(topology)[0])
        found = load_from(*_rates([note for note in notes if note["epoch"] == topology.epoch], "this_epoch"))
        minute = load_from(*_rates(notes, "minute"))
        found.last_minute = Traffic(minute.reads_per_s, minute.writes_per_s, minute.keys)
        found.faulty = [i.name for i in topology.instances.values() if self._pool.node(i.address).problem]
        found.advice = balance.advise(found)
        return found

    def _notes(self) -> list[Any]:
        self._post()
        return [found for note in self._memory.notes if (found := note.read())]

    async def _run(self) -> None:
        while True:
            self._post()
            self._flush()
            await asyncio.sleep(INTERVAL_S)
            now_s, totals = time.monotonic(), self._memory.totals()
            self.history.add(totals, now_s, time.time())
            if now_s - self._snapshots[-1][0] >= self._settings.window_s / _SNAPSHOTS_PER_WINDOW:
                self._snapshots.append((now_s, totals))

    def _spread(self, topology: Topology) -> tuple[Spread, Spread]:
        """Give the spread of reads and that of writes, which are made once for each topology."""
        if self._spreads is None or self._spreads[0] is not topology:
            self._spreads = topology, spread(topology, writes=False), spread(topology, writes=True)
        _, reads, writes = self._spreads
        return reads, writes

    def _post(self) -> None:
        pool, metrics, known = self._pool, self._metrics, self._pool.known
        if known:
            reads, writes = self._spread(known)
            self._reads.add(*metrics.keys_read.drain(), time.monotonic(), known.epoch, reads)
            self._writes.add(*metrics.events_written.drain(), time.monotonic(), known.epoch, writes)
        gauges = Gauges(
            epoch=known.epoch if known else None,
            resharding=bool(known and known.change),
            walked_at=pool.walked_at,
            journal_reach_s=min(pool.journal_reach_s.values(), default=None),
            watches=metrics.watches,
            access_problems=metrics.access_problems,
            cache_bytes=self._farm.cache.used_bytes if self._farm.cache else 0,
            instances={address: self._view(node) for address, node in pool.nodes.items()},
            answers={
                label: [(*answer, count) for answer, count in counts.items()]
                for label, counts in self._answers.items()
            },
            latencies={
                "route": {route: latencies.cells for route, latencies in metrics.latencies.items()},
                "redis": self._calls(),
            },
        )
        traffic = {
            "minute": [side.rates() for side in (self._reads, self._writes)],
            "this_epoch": [side.rates(this_epoch=True) for side in (self._reads, self._writes)],
        }
        self._note.write({**gauges, **traffic})

    def _view(self, node: Node) -> InstanceView:
        return {
            "up": node.fault is None,
            "writable": node.problem is None,
            "lost_state": node.lost,
            "wrong_identity": node.wrong_identity is not None,
            "error.count": self._past_errors.get(node.address, 0) + node.errors,
            "queue_depth": node.queued,
        }

    def _calls(self) -> dict[str, list[float]]:
        """Give the histogram of calls to each instance, with what a dead worker has left.

        Until the farm is found, all of that is kept, since Prometheus would read a dip as a reset.
        """
        past = self._past_calls
        calls = {} if self._pool.known else dict(past)
        for address, node in self._pool.nodes.items():
            cells = node.requests.latencies.cells
            calls[address] = added(cells, past[address]) if address in past else cells
        return calls

    def _flush(self) -> None:
        if self._sender:
            before, self._sent = self._sent, list(self._metrics.cells)
            gained = [now - then for now, then in zip(self._sent, before, strict=True)]
            statsd.send(self._sender, statsd.lines(self._settings, gained))


def _rates(notes: list[Any], span: str) -> tuple[Rates, Rates]:
    """Add up the reads and the writes of all these workers."""
    return combine([note[span][0] for note in notes]), combine([note[span][1] for note in notes])
