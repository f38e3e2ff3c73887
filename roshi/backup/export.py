"""Reading the whole farm as one merged copy, tombstones included.

For each batch of keys, the replicas' sets are compared in stretches. What all of them hold goes out as it
is. Any other entry may be beaten by one elsewhere, so its member is looked up, and the winner goes out.
"""

from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import aclosing
from functools import partial
from math import inf
from typing import NamedTuple

from roshi.cluster.keyspace import Entry
from roshi.errors import InstanceError, UnavailableError
from roshi.events import FLOOR, State, Window, merge
from roshi.farm.coordinator import Coordinator
from roshi.farm.repair.disputes import Slot, lookups
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.versions import Digests, Stretch, stretches
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.scanning.pace import Pace, Pages
from roshi.scanning.progress import Progress
from roshi.scanning.scan import KeyScan, listed_keys

#: A member with several states is met once for each, so a batch remembers the winners that it has exported.
#: Past this many, a winner may be exported twice, which changes nothing in an import.
MAX_REMEMBERED_WINNERS = 10_000

#: Takes the rows of some sets by key, and whether they are tombstones. Rows are member, score, member and so
#: on, all as bytes. A floor is a tombstone whose member is FLOOR. The export waits while its sink does.
Sink = Callable[[dict[bytes, list[bytes]], bool], Awaitable[None]]


class Scope(NamedTuple):
    """What to export: the keys with a prefix or, if there are any, only the listed ones."""

    prefix: bytes = b""
    keys: tuple[bytes, ...] = ()
    allow_degraded: bool = False


EVERYTHING = Scope()


class IncompleteError(UnavailableError):
    """A job over the farm has found keys with no read quorum."""


class JobCoverage:
    """Whether a job over the farm has seen every acknowledged write, and what it could not read."""

    def __init__(self, routes: Routes, scope: Scope) -> None:
        self._routes, self._scope = routes, scope
        self.whole = True
        #: Each instance that failed or lost state meanwhile, and why.
        self.missing: dict[str, str] = {}
        #: How many keys had a value of another type under one of their two names, and the first of them.
        self.foreign_keys = 0
        self.first_foreign = b""
        # An instance may lose its state and be refilled between two looks, which only this count shows.
        self._lost_replies = {
            node.identity: node.identity.lost_replies for node in routes.pool.nodes.values()
        }
        #: The view and the number of missing instances for which the quorums were last counted.
        self._counted: tuple[View, int] | None = None

    def note(self, failures: Mapping[str, InstanceError], *, whole: bool = True) -> None:
        """Take in some failures. It raises once a key is left with no read quorum, unless that is allowed."""
        view = self._routes.current()
        for address, error in failures.items():
            self.missing[address] = error.cause
        for address in view.topology.instances:
            identity = view.pool.node(address).identity
            if identity.lost or identity.lost_replies > self._lost_replies.get(identity, 0):
                self.missing.setdefault(address, "it has lost state")
        if self._counted != (view, len(self.missing)):
            self._counted = view, len(self.missing)
            routes = view.split(self._scope.keys) if self._scope.keys else view.all_routes
            whole = whole and all(route.readable_without(self.missing) for route in routes)
        self.whole = self.whole and whole
        if not self.whole and not self._scope.allow_degraded:
            raise IncompleteError(
                f"the result is incomplete, since some keys have no read quorum: {self.causes()}"
            )

    def note_foreign(self, keys: Collection[bytes]) -> None:
        if keys and not self.foreign_keys:
            self.first_foreign = min(keys)
        self.foreign_keys += len(keys)

    def causes(self) -> str:
        causes = (f"{address}: {cause}" for address, cause in self.missing.items())
        return "; ".join(causes) or "too few replicas answered"


async def export(
    routes: Routes, pace: Pace, progress: Progress, sink: Sink, scope: Scope = EVERYTHING
) -> JobCoverage:
    """Give the sink every event, tombstone and floor of the scope. It is no snapshot of one moment."""
    coverage = JobCoverage(routes, scope)

    async def export_in(keys: list[bytes], view: View) -> int:
        sets = 0
        for route, part in view.split(keys).items():
            replicas = Replicas(route)
            digests = await Digests.take(replicas, part)
            await _RouteExport(replicas, digests, sink, coverage).run()
            sets += digests.sets
        return sets

    async def export_batch(keys: list[bytes]) -> None:
        sets = await on_current_view(routes, partial(export_in, keys))
        progress.advance(sets, len(keys))

    await pace.run(_keys(routes, scope, coverage, progress, "export"), export_batch)
    return coverage


async def list_keys(
    farm: Coordinator,
    pace: Pace,
    progress: Progress,
    sink: Callable[[list[bytes]], Awaitable[None]],
    scope: Scope,
) -> JobCoverage:
    """Give the sink the keys of which a read would show an event."""
    coverage = JobCoverage(farm.routes, scope)

    async def read(keys: list[bytes]) -> None:
        pages, degraded, unavailable = await farm.reader.select(keys, Window(), 0, 1)
        coverage.note({}, whole=not (degraded or unavailable))
        await sink([key for key, page in pages.items() if page])
        progress.advance(len(keys), len(keys))

    await pace.run(_keys(farm.routes, scope, coverage, progress, "keys"), read)
    return coverage


async def holds_keys(routes: Routes) -> bool:
    """Say whether a farm holds any event, tombstone or floor."""
    coverage = JobCoverage(routes, EVERYTHING)
    async with aclosing(_keys(routes, EVERYTHING, coverage, Progress(), "scan")) as pages:
        async for keys in pages:
            if keys:
                return True
    return False


async def _keys(routes: Routes, scope: Scope, coverage: JobCoverage, progress: Progress, label: str) -> Pages:
    scan = KeyScan(routes, prefix=scope.prefix)
    progress.begin(label, None if scope.keys or scope.prefix else await scan.size())
    async with aclosing(listed_keys(scope.keys) if scope.keys else scan.keys()) as pages:
        async for keys in pages:
            yield keys
    coverage.note(scan.failures)


class _RouteExport:
    """The export of some keys that have the same replicas."""

    def __init__(self, replicas: Replicas, digests: Digests, sink: Sink, coverage: JobCoverage) -> None:
        self._replicas, self._digests, self._sink, self._coverage = replicas, digests, sink, coverage
        self._foreign = digests.foreign()
        self._winners_given: set[tuple[Slot, State]] = set()

    async def run(self) -> None:
        """Give the floors, then the tombstones, then the events, so that no import shows what is deleted."""
        digests = self._digests
        self._coverage.note(self._replicas.failures)
        self._coverage.note_foreign(self._foreign)
        if self._foreign:
            digests.take_foreign_for_absent()  # so that the other set of such a key is read
        await self._sink({key: _rows([(floor, FLOOR)]) for key, floor in digests.floors.items()}, True)
        for deleted in (True, False):
            async for batch in stretches(self._replicas, digests.versions(deleted), deleted):
                await self._give(batch, deleted)
                self._coverage.note(self._replicas.failures)

    async def _give(self, batch: dict[bytes, Stretch], deleted: bool) -> None:
        agreed: dict[bytes, list[bytes]] = {}
        disputed: dict[Slot, set[State]] = {}
        for key, stretch in batch.items():
            bound = self._digests.bound(key, deleted)
            if bound == -inf and (rows := stretch.equal_rows()) is not None:
                agreed[key] = rows
                continue
            # A replica holds one state of a member, so an entry that all of them have is beyond dispute.
            entries = stretch.common(bound)
            differing = [difference.entry for difference in stretch.differences(bound)]
            if key in self._foreign:  # it cannot be looked up, so all goes out, and an import merges it
                entries += differing
            else:
                for score, member in differing:
                    disputed.setdefault((key, member), set()).add(State(score, deleted))
            agreed[key] = _rows(entries)
        await self._sink(agreed, deleted)
        if disputed:
            await self._give_winners(disputed)

    async def _give_winners(self, states: dict[Slot, set[State]]) -> None:
        """Give the best state of each of these members. It may be newer than any that is yet to be read."""
        for members in lookups(states):
            for found in (await self._replicas.look_up(members)).values():
                for slot, state in found.items():
                    if state:
                        states[slot].add(state)
        tombstones: dict[bytes, list[bytes]] = {}
        events: dict[bytes, list[bytes]] = {}
        for slot, rivals in states.items():
            (key, member), winner = slot, merge(rivals)
            assert winner
            if (
                winner.score <= self._digests.bound(key, winner.deleted)
                or (slot, winner) in self._winners_given
            ):
                continue
            if len(rivals) > 1 and len(self._winners_given) < MAX_REMEMBERED_WINNERS:
                self._winners_given.add((slot, winner))
            sets = tombstones if winner.deleted else events
            sets.setdefault(key, []).extend(_rows([(winner.score, member)]))
        await self._sink(tombstones, True)
        await self._sink(events, False)


def _rows(entries: list[Entry]) -> list[bytes]:
    return [value for score, member in entries for value in (member, b"%r" % score)]
