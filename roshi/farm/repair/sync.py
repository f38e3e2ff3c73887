"""Making whole keys equal on all their replicas. The walker, the mover and hints all use this.

Digests show which sets may differ, and only those are read. Each replica is offered the entries
that it lacks: floors first and then tombstones, so that nothing deleted shows even for a moment.
"""

import asyncio
import heapq
from collections.abc import Collection, MutableSequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache

from roshi import metrics
from roshi.cluster.tombstones import may_drop_tombstones
from roshi.cluster.writes import Purge
from roshi.errors import FullError, InstanceError
from roshi.farm.repair.copying import Offers, keys_behind, offers, restore_missing
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.trimming import trim
from roshi.farm.repair.versions import Difference, Digests, stretches
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.pool.connections.link import Link

#: At the size cap, an entry that is beaten later can first push a good one off. Another round
#: brings that back from a replica that kept it.
MAX_ROUNDS = 4
MAX_LARGEST_KEYS = 5


class Mode(Enum):
    COMPARE = auto()  # change nothing
    REPAIR = auto()
    MOVE = auto()  # repair for a reshard, which drops no tombstone
    TRIM = auto()  # repair, then bring the sets back to their caps
    EXPIRE = auto()  # that, and remove what has expired


@dataclass
class Outcome:
    """What was found. `unchecked` keys had a replica that failed, and `foreign` ones are of another type.

    `behind` has, by address, the keys of which an instance lacked a write. `largest` is (events, key).
    """

    divergent: set[bytes] = field(default_factory=set)
    unchecked: set[bytes] = field(default_factory=set)
    unrepaired: set[bytes] = field(default_factory=set)
    foreign: set[bytes] = field(default_factory=set)
    failures: dict[str, InstanceError] = field(default_factory=dict)
    behind: dict[str, set[bytes]] = field(default_factory=dict)
    largest: list[tuple[int, bytes]] = field(default_factory=list)
    written: int = 0
    removed: int = 0
    tombstones_dropped: int = 0
    sets: int = 0

    def note_lacking(self, keys: Collection[bytes], *, repaired: bool) -> None:
        """Note that a replica lacked entries of these keys. It is not behind if it held better ones."""
        self.divergent.update(keys)
        if not repaired:
            self.unrepaired.update(keys)

    def note_behind(self, link: Link, keys: Collection[bytes]) -> None:
        if keys:
            self.behind.setdefault(link.address, set()).update(keys)

    def record(self, cells: MutableSequence[float]) -> None:
        """Count it in the metrics, as one batch of repairs."""
        if self.divergent:
            cells[metrics.REPAIR_CALLS] += 1
        cells[metrics.REPAIR_WRITES] += self.written
        cells[metrics.REPAIR_FAILURES] += len(self.unrepaired)
        cells[metrics.TOMBSTONES_DROPPED] += self.tombstones_dropped


async def synchronise(routes: Routes, keys: list[bytes], mode: Mode = Mode.REPAIR) -> Outcome:
    """Compare these keys on all their replicas, and do what the mode allows about the differences."""
    outcome = Outcome()

    async def in_view(view: View) -> None:
        parts = [_Sync(Replicas(route), outcome, mode).run(part) for route, part in view.split(keys).items()]
        for result in await asyncio.gather(*parts, return_exceptions=True):
            if result is not None:
                raise result

    await on_current_view(routes, in_view)
    return outcome


class _Sync:
    """The synchronisation of some keys that have the same replicas."""

    def __init__(self, replicas: Replicas, outcome: Outcome, mode: Mode) -> None:
        self._replicas, self._outcome, self._mode = replicas, outcome, mode
        self._is_news = cache(replicas.is_news)
        self._writes = mode is not Mode.COMPARE
        self._trims = mode in (Mode.TRIM, Mode.EXPIRE)

    async def run(self, keys: list[bytes]) -> None:
        digests = await Digests.take(self._replicas, keys)
        foreign = digests.foreign()
        self._note_found(digests, foreign)
        merged = await self._make_equal(digests, foreign)
        if self._trims:
            await self._trim(digests, merged, foreign)
        self._note_done(keys)

    def _note_found(self, digests: Digests, foreign: set[bytes]) -> None:
        outcome = self._outcome
        outcome.foreign |= foreign
        outcome.sets += digests.sets
        if digests.found:
            sizes = max((summary.sizes for summary in digests.found.values()), key=sum)
            outcome.largest += heapq.nlargest(MAX_LARGEST_KEYS, zip(sizes, digests.keys, strict=True))

    def _note_done(self, keys: list[bytes]) -> None:
        replicas, outcome = self._replicas, self._outcome
        outcome.written += replicas.changed
        outcome.tombstones_dropped += replicas.tombstones_dropped
        if replicas.failures:
            outcome.unchecked.update(keys)
        for address, error in replicas.failures.items():
            if address not in outcome.failures or not isinstance(error, FullError):  # keep the graver one
                outcome.failures[address] = error

    async def _make_equal(self, digests: Digests, foreign: set[bytes]) -> set[bytes]:
        """Merge the replicas, again if events fell off meanwhile. Return the keys that differed."""
        replicas = self._replicas
        merged: set[bytes] = set()
        for _ in range(MAX_ROUNDS):
            await self._raise_floors(digests, foreign)
            differing = await self._merge(digests)
            merged |= differing
            if not (differing and replicas.trimmed):
                break
            purges = {key: Purge(max_size=replicas.route.cap(key)) for key in differing - foreign}
            await replicas.purge(purges)
            digests = await Digests.take(replicas, list(differing))
        return merged

    async def _trim(self, digests: Digests, merged: set[bytes], foreign: set[bytes]) -> None:
        """Trim the keys that were over a limit, or that the merge has taken over one."""
        over_limit = set(digests.over_limit)
        if merged:
            over_limit |= (await Digests.take(self._replicas, list(merged))).over_limit
        if keys := list(over_limit - foreign):
            removed = await trim(self._replicas, digests, keys, expire=self._mode is Mode.EXPIRE)
            self._outcome.removed += removed

    @property
    def _bounded(self) -> bool:
        """Whether the hard bound applies. A walk that will trim by the rule has no need of it."""
        if self._mode is Mode.MOVE:
            return False
        return not (
            self._trims and may_drop_tombstones(self._replicas.route.topology, self._replicas.failures)
        )

    def _repaired(self, link: Link) -> bool:
        return self._writes and link.address not in self._replicas.failures

    async def _raise_floors(self, digests: Digests, foreign: set[bytes]) -> None:
        """Give every replica each key's highest floor, and finish a clear that was cut short."""
        lower: dict[Link, set[bytes]] = {link: set() for link in digests.found}
        purges = {}
        for key, floor in digests.floors.items():
            if key in foreign:
                continue
            holders = tuple(link for link, found in digests.found.items() if found.floors.get(key) == floor)
            lacking, is_cut_short = lower.keys() - holders, key in digests.over_limit
            if lacking and not is_cut_short and self._is_news(holders) and self._can_wait(lacking):
                self._outcome.note_lacking([key], repaired=False)
                continue
            for link in lacking:
                lower[link].add(key)
            if lacking or is_cut_short:
                purges[key] = Purge(floor=floor, news=self._is_news(holders))
        if self._writes:
            await self._replicas.purge(purges)
        for link, keys in lower.items():
            self._outcome.note_lacking(keys, repaired=self._repaired(link))
            self._outcome.note_behind(link, keys)

    async def _merge(self, digests: Digests) -> set[bytes]:
        """Give each replica what it lacks. Return the keys of which single entries were offered."""
        differing: set[bytes] = set()
        if self._writes and not digests.all_equal:
            for link, keys in (await restore_missing(self._replicas, digests, self._is_news)).items():
                self._outcome.note_lacking(keys, repaired=True)
                self._outcome.note_behind(link, keys)
        if not digests.all_equal:
            for deleted in (True, False):
                self._replicas.trimmed = 0  # only events that fall off call for another round
                differing |= await self._merge_sets(digests, deleted)
        return differing

    async def _merge_sets(self, digests: Digests, deleted: bool) -> set[bytes]:
        versions = {key: found for key, found in digests.versions(deleted).items() if len(found) > 1}
        differing: set[bytes] = set()
        async for batch in stretches(self._replicas, versions, deleted):
            by_news: dict[bool, list[Difference]] = {}
            for key, stretch in batch.items():
                for difference in stretch.differences(digests.bound(key, deleted)):
                    news = self._is_news(difference.holders)
                    if news and self._can_wait(difference.lacking):
                        self._outcome.note_lacking([key], repaired=False)
                        continue
                    by_news.setdefault(news, []).append(difference)
                    differing.add(key)
            for news, differences in by_news.items():
                await self._offer(offers(differences), deleted, news)
        return differing

    def _can_wait(self, lacking: Collection[Link]) -> bool:
        """Say whether an entry can wait until all replicas answer, as no replica that is read lacks it.

        A replica that has failed may hold it too, and then it is no news. To copy it now would send watchers
        old events again. A reshard goes on only once it has compared its keys on all of their replicas.
        """
        route = self._replicas.route
        some_have_failed = len(self._replicas.links) < len(route.nodes)
        return some_have_failed and all(link.address in route.unread for link in lacking)

    async def _offer(self, lacking: Offers, deleted: bool, news: bool) -> None:
        for link, events in lacking.items():
            self._outcome.note_behind(link, await keys_behind(self._replicas, link, events, deleted))
        if self._writes:
            await self._replicas.offer(lacking, deleted, bounded=self._bounded, news=news)
        for link, events in lacking.items():
            self._outcome.note_lacking({event.key for event in events}, repaired=self._repaired(link))
