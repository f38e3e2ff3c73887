"""Writing an import. It uses the bulk connections, and goes as fast as the slowest replica."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress
from operator import itemgetter, not_

from roshi.backup.source import MAX_BATCH_BYTES
from roshi.errors import InputError, InstanceError, QuorumError, WrongTypeError
from roshi.events import FLOOR, Event
from roshi.farm.admission import first_expired, too_far_ahead, unexpired
from roshi.farm.repair.replicas import Replicas
from roshi.farm.routing.retry import explain, on_current_view
from roshi.farm.routing.routes import Route, Routes, View
from roshi.files import OPS, Batch, ReadReport
from roshi.files.lines import at_line
from roshi.support.tasks import together


@dataclass
class Loader:
    """Writes batches to a farm, and counts what became of their rows. Warnings go to `report`.

    `counts` has the inserts, deletes and clears that were written, and the rows that were kept out, as
    `below_floor` and `expired`. `missed` names instances that lack part of what a quorum has. `trimmed`
    tells of `max_size`. With `skip_foreign`, a key whose name holds another type is left out, and is no
    error: `foreign` is the latest of them. Unless `bounded`, tombstones may pass their hard bound.
    `relayed` says that the rows come from another farm's journal, and may go back there.
    """

    routes: Routes
    report: ReadReport = field(default_factory=ReadReport)
    skip_foreign: bool = False
    bounded: bool = True
    relayed: bool = False
    foreign: bytes | None = None
    inserts_below_floor: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    longest_key: int = 0
    longest_member: int = 0
    trimmed: bool = False
    missed: dict[str, InstanceError] = field(default_factory=dict)

    @property
    def written(self) -> int:
        return sum(self.counts[op] for op in OPS)

    async def load(self, batch: Batch) -> None:
        """A row that the farm refuses raises InputError, once the rows before it are written."""
        pool, refused = self.routes.pool, self._first_refused(batch)
        events = batch.events[: refused[0]] if refused else batch.events
        tombstones, is_insert = list(compress(events, batch.deleted)), list(map(not_, batch.deleted))
        await self._write_op("clear", [event for event in tombstones if event[2] == FLOOR])
        await self._write_op("delete", [event for event in tombstones if event[2] != FLOOR])
        inserts, policies, now_s = list(compress(events, is_insert)), pool.topology.policies, pool.now_s()
        young = unexpired(inserts, policies, lambda: now_s)
        if len(young) < len(inserts) and (expired := first_expired(inserts, policies, now_s)):
            self.counts["expired"] += len(inserts) - len(young)
            line = list(compress(batch.lines, is_insert))[expired[0]]
            self.report.warn("expired", line, f"this event and others like it are not stored: {expired[1]}")
        await self._write_op("insert", young)
        if refused:
            raise at_line(batch.lines[refused[0]], refused[1])

    async def merge(self, tombstones: list[Event], inserts: list[Event]) -> None:
        """Writes what a farm has held, in one round trip. The caller must see to it that it fits a queue.

        Each instance is sent the tombstones first, since they make room in a full key.
        """
        pool = self.routes.pool
        young = unexpired(inserts, pool.topology.policies, pool.now_s)
        self.counts["expired"] += len(inserts) - len(young)
        clears, deletes = [e for e in tombstones if e[2] == FLOOR], [e for e in tombstones if e[2] != FLOOR]
        await together(map(self._write_op, ("clear", "delete", "insert"), (clears, deletes, young)))

    def _first_refused(self, batch: Batch) -> tuple[int, str] | None:
        pool = self.routes.pool
        if not pool.topology.epoch and FLOOR in (members := list(map(itemgetter(2), batch.events))):
            try:
                pool.topology.require_stored("a clear")
            except InputError as error:
                return members.index(FLOOR), str(error)
        ahead = too_far_ahead(batch.events, pool.topology.policies, pool.latest_now_s())
        if ahead and batch.export:  # a farm held it, so a backup must bring it back
            message = f"this event and others like it are restored as they were, although {ahead[1]}"
            self.report.warn("ahead", batch.lines[ahead[0]], message)
            return None
        return ahead

    async def _write_op(self, op: str, events: list[Event]) -> None:
        if not events:
            return
        by_key: dict[bytes, list[Event]] = defaultdict(list)
        for event in events:
            by_key[event[0]].append(event)
        self.longest_key = max(self.longest_key, key_bytes := max(map(len, by_key)))
        self.longest_member = max(
            self.longest_member, member_bytes := max(map(len, map(itemgetter(2), events)))
        )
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
            self.trimmed |= replicas.trimmed > 0
            self.missed.update(replicas.failures)
            below_floor += max(replicas.below_floor.values(), default=0)

        writes = [write(route, keys) for route, keys in view.split(by_key).items()]
        for failure in await asyncio.gather(*writes, return_exceptions=True):
            if failure is not None:
                raise failure
        return below_floor
