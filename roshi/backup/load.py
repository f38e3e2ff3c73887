"""Writing an import. It uses the bulk connections, and goes as fast as the slowest replica."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress
from operator import itemgetter, not_

from roshi.backup.source import MAX_BATCH_BYTES
from roshi.errors import InstanceError, QuorumError, WrongTypeError
from roshi.events import FLOOR, Event
from roshi.farm.admission import unexpired
from roshi.farm.repair.replicas import Replicas
from roshi.farm.routing.retry import explain, on_current_view
from roshi.farm.routing.routes import Route, Routes, View
from roshi.files import OPS, Batch
from roshi.support.tasks import together


@dataclass
class Loader:
    """Writes batches to a farm, and counts what became of their rows.

    `counts` has the inserts, deletes and clears that were written, and the rows that were kept out, as
    `below_floor` and `expired`. `missed` names instances that lack part of what a quorum has. `dropped`
    counts what a max size pushed out. With `skip_foreign`, a key whose name holds another type is left
    out, and is no error: `foreign` is the latest of them. Unless `bounded`, tombstones may pass their
    hard bound. `relayed` says that the rows come from another farm's journal, and may go back there.
    """

    routes: Routes
    skip_foreign: bool = False
    bounded: bool = True
    relayed: bool = False
    foreign: bytes | None = None
    inserts_below_floor: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    dropped: int = 0
    missed: dict[str, InstanceError] = field(default_factory=dict)

    @property
    def written(self) -> int:
        return sum(self.counts[op] for op in OPS)

    async def load(self, batch: Batch) -> None:
        pool, tombstones = self.routes.pool, list(compress(batch.events, batch.deleted))
        await self._write_op("clear", [event for event in tombstones if event[2] == FLOOR])
        await self._write_op("delete", [event for event in tombstones if event[2] != FLOOR])
        inserts = list(compress(batch.events, map(not_, batch.deleted)))
        young = unexpired(inserts, pool.topology.policies, pool.now_s)
        self.counts["expired"] += len(inserts) - len(young)
        await self._write_op("insert", young)

    async def merge(self, tombstones: list[Event], inserts: list[Event]) -> None:
        """Writes what a farm has held, in one round trip. The caller must see to it that it fits a queue.

        Each instance is sent the tombstones first, since they make room in a full key.
        """
        pool = self.routes.pool
        young = unexpired(inserts, pool.topology.policies, pool.now_s)
        self.counts["expired"] += len(inserts) - len(young)
        clears, deletes = [e for e in tombstones if e[2] == FLOOR], [e for e in tombstones if e[2] != FLOOR]
        await together(map(self._write_op, ("clear", "delete", "insert"), (clears, deletes, young)))

    async def _write_op(self, op: str, events: list[Event]) -> None:
        if not events:
            return
        by_key: dict[bytes, list[Event]] = defaultdict(list)
        for event in events:
            by_key[event[0]].append(event)
        key_bytes, member_bytes = max(map(len, by_key)), max(map(len, map(itemgetter(2), events)))
        if key_bytes + member_bytes > MAX_BATCH_BYTES and (half := len(events) // 2):
            await self._write_op(op, events[:half])  # a huge event may fill a link's queue, so it goes alone
            await self._write_op(op, events[half:])
            return
        for same_key in by_key.values():  # Redis finds the place of an older event in a small set at once
            same_key.sort(key=itemgetter(1), reverse=True)
        below_floor = await on_current_view(self.routes, partial(self._write, by_key, op != "insert"))
        self.counts.update({op: len(events) - below_floor, "below_floor": below_floor})
        self.inserts_below_floor += below_floor if op == "insert" else 0

    async def _write(self, by_key: dict[bytes, list[Event]], deleted: bool, view: View) -> int:
        """Returns how many a floor kept out."""
        below_floor = 0

        async def write(route: Route, keys: list[bytes]) -> None:
            nonlocal below_floor
            replicas, part = Replicas(route), list(chain.from_iterable(map(by_key.__getitem__, keys)))
            offers = dict.fromkeys(replicas.links, part)
            await replicas.offer(
                offers, deleted, pipelined=True, bounded=self.bounded, news=True, relayed=self.relayed
            )
            if not route.writable_without(replicas.failures):
                foreign = {at for at, error in replicas.failures.items() if isinstance(error, WrongTypeError)}
                if self.skip_foreign and foreign:
                    if half := len(keys) // 2:  # it fails its whole job, and halving finds it
                        await together([write(route, keys[:half]), write(route, keys[half:])])
                        return
                    if route.writable_without(replicas.failures.keys() - foreign):
                        self.foreign = keys[0]
                        return
                raise explain(QuorumError, "no write quorum", keys[0], [*replicas.failures.values()])
            self.dropped += max(replicas.trimmed_on.values(), default=0)
            self.missed.update(replicas.failures)
            below_floor += max(replicas.below_floor.values(), default=0)

        writes = [write(route, keys) for route, keys in view.split(by_key).items()]
        for failure in await asyncio.gather(*writes, return_exceptions=True):
            if failure is not None:
                raise failure
        return below_floor
