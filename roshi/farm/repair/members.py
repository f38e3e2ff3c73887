"""Read repair: members that replicas were seen to differ on, settled in the background.

Where writing those members does not help, or a read cannot name them, the whole key is synchronised.
"""

import asyncio
from collections.abc import Collection
from functools import cache, partial
from math import inf

from roshi import metrics as names
from roshi.errors import UnavailableError
from roshi.events import FLOOR, Event
from roshi.farm.repair.copying import Offers
from roshi.farm.repair.disputes import Slot, States, differing, floors_in, lookups, winners, with_floors
from roshi.farm.repair.keys import Backlog, KeyRepairs
from roshi.farm.repair.replicas import Replicas
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.metrics import Metrics
from roshi.pool.connections.link import Link
from roshi.support.rate import Rate

MAX_QUEUED_MEMBERS = 100_000
MAX_QUEUED_BYTES = 16 * 2**20
MAX_MEMBERS_PER_BATCH = 500
#: Most disputes are writes still on their way. A short wait lets them land, and fills the batch.
GATHER_S = 0.02


class Repairs:
    """Members that wait for their repair. `rate` is None for no limit, and `keys` is for whole keys."""

    def __init__(self, routes: Routes, metrics: Metrics, rate: Rate | None, *, enabled: bool) -> None:
        self._routes, self._cells, self._rate, self._enabled = routes, metrics.cells, rate, enabled
        self._queue = Backlog[Slot](MAX_QUEUED_MEMBERS, MAX_QUEUED_BYTES, lambda slot: sum(map(len, slot)))
        self._wanted = asyncio.Event()
        self.keys = KeyRepairs(routes, metrics, rate, enabled=enabled)

    @property
    def busy(self) -> bool:
        return self._wanted.is_set() or self.keys.busy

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
            await self._repair_members(self._queue.take(size))
            if not self._queue:
                self._wanted.clear()

    async def _repair_members(self, batch: list[Slot]) -> None:
        if self._rate:
            await self._rate.wait(len(batch))
        self._cells[names.REPAIR_CALLS] += 1
        try:
            for members in lookups(batch):
                await on_current_view(self._routes, partial(self._repair, members))
        except UnavailableError:
            self._cells[names.REPAIR_FAILURES] += len(batch)

    async def _repair(self, members: dict[bytes, list[bytes]], view: View) -> None:
        for route, keys in view.split(members).items():
            replicas, wanted = Replicas(route), with_floors({key: members[key] for key in keys})
            if known := await replicas.look_up(wanted):
                for (deleted, news), offers in sorted(_offers(replicas, known).items(), reverse=True):
                    await replicas.offer(offers, deleted, news=news)
            # A full key drops what is older than all it has. Then the replica that still holds such an
            # entry is the one that is behind, on newer entries that no read may ever name.
            if replicas.trimmed and (known := await replicas.look_up(wanted)):
                for key in {key for key, _ in differing(list(known.values()), view.expiries(keys))}:
                    self.keys.request(key)
            self._cells[names.REPAIR_WRITES] += replicas.changed
            self._cells[names.TOMBSTONES_DROPPED] += replicas.tombstones_dropped
            count = sum(len(members[key]) for key in keys)
            self._cells[names.REPAIR_FAILURES] += count * len(replicas.failures)


def _offers(replicas: Replicas, known: dict[Link, States]) -> dict[tuple[bool, bool], Offers]:
    """List what each replica lacks, by whether it is deleted and news. A floor stands for all below it."""
    best, is_news = winners(list(known.values())), cache(replicas.is_news)
    floors = floors_in(best)
    offers: dict[tuple[bool, bool], Offers] = {}
    for link, states in known.items():
        lacking = set()
        for (key, member), winner in best.items():
            if winner and member != FLOOR and winner.score <= floors.get(key, -inf):
                if states[key, member]:  # also where it has the floor: its clear may have been cut off
                    lacking.add((key, FLOOR))
            elif states[key, member] != winner:
                lacking.add((key, member))
        for slot in sorted(lacking):
            winner = best[slot]
            assert winner
            news = is_news(tuple(holder for holder, held in known.items() if held[slot] == winner))
            events = offers.setdefault((winner.deleted, news), {}).setdefault(link, [])
            events.append(Event(slot[0], winner.score, slot[1]))
    return offers
