"""One worker's share of the reporting."""

import asyncio
import time
from collections import deque
from typing import Self

from roshi.pool.pool import Pool
from roshi.tasks import Tasks
from roshi.telemetry import statsd
from roshi.telemetry.prometheus import Gauges, Snapshot
from roshi.telemetry.settings import TelemetrySettings
from roshi.telemetry.shared_memory import SharedMemory

INTERVAL_S = 1.0
_SNAPSHOTS_PER_WINDOW = 5


class Reporter:
    def __init__(self, settings: TelemetrySettings, memory: SharedMemory, slot: int, pool: Pool) -> None:
        self._settings, self._memory, self._slot, self._pool = settings, memory, slot, pool
        self._row = memory.shared(slot).metrics or []
        self._sent = list(self._row)
        self._history = deque([(time.monotonic(), memory.totals())], maxlen=_SNAPSHOTS_PER_WINDOW + 1)
        self._sender = statsd.connect(settings.statsd) if settings.statsd else None
        # A replacement for a dead worker counts on from where that one stopped.
        inherited = (memory.note(slot) or {"instances": {}})["instances"]
        self._past_errors = {address: errors for address, (_, errors, _) in inherited.items()}
        self._tasks = Tasks()

    async def __aenter__(self) -> Self:
        self._tasks.start(self._run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.cancel()
        self._flush()
        if self._sender:
            self._sender.close()

    def render(self) -> bytes:
        self._post()
        notes = filter(None, map(self._memory.note, range(self._memory.slots)))
        return Snapshot(
            self._settings.namespace, self._memory.totals(), self._history[0][1], list(notes)
        ).render()

    async def _run(self) -> None:
        while True:
            self._post()
            self._flush()
            if time.monotonic() - self._history[-1][0] >= self._settings.window_s / _SNAPSHOTS_PER_WINDOW:
                self._history.append((time.monotonic(), self._memory.totals()))
            await asyncio.sleep(INTERVAL_S)

    def _post(self) -> None:
        pool = self._pool
        instances = {
            address: (
                node.requests.fault is None,
                self._past_errors.get(address, 0) + node.requests.errors + node.bulk.errors,
                node.queued,
            )
            for address, node in pool.nodes.items()
        }
        epoch = pool.known.epoch if pool.known else 0
        self._memory.post(self._slot, Gauges(epoch=epoch, walked_at=pool.walked_at, instances=instances))

    def _flush(self) -> None:
        if self._sender:
            before, self._sent = self._sent, list(self._row)
            gained = [now - then for now, then in zip(self._sent, before, strict=True)]
            statsd.send(self._sender, statsd.lines(self._settings, gained))
