"""Read repair: members that replicas were seen to differ on, settled in the background."""

import asyncio
from collections.abc import Collection
from functools import partial

from roshi import metrics as names
from roshi.errors import UnavailableError
from roshi.events import Event, merge
from roshi.farm.backlog import Backlog
from roshi.farm.disputes import Slot, lookups
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Routes, View
from roshi.metrics import Metrics
from roshi.pool.connections.link import Link
from roshi.rate import Rate

MAX_QUEUED_MEMBERS = 100_000
MAX_QUEUED_BYTES = 16 * 2**20
MAX_MEMBERS_PER_BATCH = 500
#: Most disputes are writes still on their way. A short wait lets them land, and fills the batch.
GATHER_S = 0.02


class Repairs:
    """`rate` is None for no limit. A repair that is larger than the rate is done in parts."""

    def __init__(self, routes: Routes, metrics: Metrics, rate: Rate | None, *, enabled: bool) -> None:
        self._routes, self._cells, self._rate, self._enabled = routes, metrics.cells, rate, enabled
        self._queue = Backlog[Slot](MAX_QUEUED_MEMBERS, MAX_QUEUED_BYTES, lambda slot: sum(map(len, slot)))
        self._wanted = asyncio.Event()

    @property
    def busy(self) -> bool:
        return self._wanted.is_set()

    def request(self, slots: Collection[Slot]) -> None:
        self._cells[names.SELECT_REPAIR_NEEDED] += len(slots)
        if self._enabled and slots:
            self._cells[names.REPAIR_REQUESTS] += len(slots)
            self._cells[names.REPAIR_DISCARDED] += self._queue.add(slots)
            self._wanted.set()

    async def run(self) -> None:
        size = MAX_MEMBERS_PER_BATCH
        if self._rate:
            size = max(1, int(min(size, self._rate.per_s / 4)))
        while await self._wanted.wait():
            if len(self._queue) < size:
                await asyncio.sleep(GATHER_S)
            batch = self._queue.take(size)
            if self._rate:
                await self._rate.wait(len(batch))
            self._cells[names.REPAIR_CALLS] += 1
            try:
                for members in lookups(batch):
                    await on_current_view(self._routes, partial(self._repair, members))
            except UnavailableError:
                self._cells[names.REPAIR_FAILURES] += len(batch)
            if not self._queue:
                self._wanted.clear()

    async def _repair(self, members: dict[bytes, list[bytes]], view: View) -> None:
        for route, keys in view.split(members).items():
            replicas = Replicas(route)
            known = await replicas.look_up({key: members[key] for key in keys})
            offers: list[dict[Link, list[Event]]] = [{link: [] for link in known} for _ in (False, True)]
            wanted = [(key, member) for key in keys for member in members[key]]
            for slot in wanted:
                winner = merge(states[slot] for states in known.values())
                for link, states in known.items():
                    if winner and states[slot] != winner:
                        offers[winner.deleted][link].append(Event(slot[0], winner.score, slot[1]))
            for deleted in (True, False):
                await replicas.offer(offers[deleted], deleted)
            self._cells[names.REPAIR_WRITES] += replicas.changed
            self._cells[names.REPAIR_FAILURES] += len(wanted) * len(replicas.failures)
