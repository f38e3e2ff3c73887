"""Reading the whole farm as one merged copy, tombstones included."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from roshi.backup.coverage import JobCoverage
from roshi.cluster.keyspace import ABSENT, FOREIGN, Entry
from roshi.events import FLOOR, Event, State, Window, merge, new_event
from roshi.farm.coordinator import Coordinator
from roshi.farm.repair.disputes import Slot, lookups
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.versions import Digests, Stretch, stretches
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.scanning.pace import Pace, Pages
from roshi.scanning.progress import Progress
from roshi.scanning.scan import KeyScan, listed_keys

#: Takes the rows of some sets by key, and whether they are tombstones. Rows are member, score, member and so
#: on, all as bytes. A floor is a tombstone whose member is FLOOR. The export waits while its sink does.
Sink = Callable[[dict[bytes, list[bytes]], bool], Awaitable[None]]


class Scope(NamedTuple):
    """What to export: the keys with a prefix or, if there are any, only the listed ones."""

    prefix: bytes = b""
    keys: tuple[bytes, ...] = ()
    allow_degraded: bool = False


EVERYTHING = Scope()


async def export(
    routes: Routes, pace: Pace, progress: Progress, sink: Sink, scope: Scope = EVERYTHING
) -> JobCoverage:
    coverage = JobCoverage(routes, allow_degraded=scope.allow_degraded, keys=scope.keys)

    async def read(keys: list[bytes]) -> None:
        progress.advance(await on_current_view(routes, partial(_read, keys, sink, coverage)), len(keys))

    await pace.run(_keys(routes, scope, coverage, progress, "export"), read)
    return coverage


async def list_keys(
    farm: Coordinator,
    pace: Pace,
    progress: Progress,
    sink: Callable[[list[bytes]], Awaitable[None]],
    scope: Scope,
) -> JobCoverage:
    """The keys of which a read would show an event."""
    coverage = JobCoverage(farm.routes, allow_degraded=scope.allow_degraded)

    async def read(keys: list[bytes]) -> None:
        pages, degraded, unavailable = await farm.reader.select(keys, Window(), 0, 1)
        coverage.note({}, whole=not (degraded or unavailable))
        await sink([key for key, page in pages.items() if page])
        progress.advance(len(keys), len(keys))

    await pace.run(_keys(farm.routes, scope, coverage, progress, "keys"), read)
    return coverage


async def holds_keys(routes: Routes) -> bool:
    """Say whether a farm holds any event, tombstone or floor."""
    coverage = JobCoverage(routes, allow_degraded=False)
    async with aclosing(_keys(routes, EVERYTHING, coverage, Progress(), "scan")) as pages:
        async for keys in pages:
            if keys:
                return True
    return False


async def _keys(routes: Routes, scope: Scope, coverage: JobCoverage, progress: Progress, label: str) -> Pages:
    scan = KeyScan(routes, prefix=scope.prefix)
    progress.begin(label, None if scope.keys or scope.prefix else await scan.size())
    async for keys in listed_keys(scope.keys) if scope.keys else scan.keys():
        yield keys
    coverage.note(scan.failures)


async def _read(keys: list[bytes], sink: Sink, coverage: JobCoverage, view: View) -> int:
    sets = 0
    for route, part in view.split(keys).items():
        replicas = Replicas(route)
        digests = await Digests.take(replicas, part)
        coverage.note(replicas.failures)
        sets += digests.sets
        await sink({key: _rows([(floor, FLOOR)]) for key, floor in digests.floors.items()}, True)
        coverage.note_foreign(foreign := _drop_foreign(digests))
        versions = {deleted: digests.versions(deleted) for deleted in (True, False)}
        differing = {key for found in versions.values() for key in found if len(found[key]) > 1} - foreign
        bounded = digests.floors.keys() | digests.expiries.keys()
        settled: set[tuple[Slot, State]] = set()
        for deleted, found in versions.items():
            async for batch in stretches(replicas, found, deleted):
                agreed: dict[bytes, list[bytes]] = {}
                contested: list[Event] = []
                for key, stretch in batch.items():
                    bound, rows = digests.bound(key, deleted), [piece.rows for _, piece in stretch]
                    # A replica holds one state of a member, so entries that all have are beyond dispute.
                    alike = (
                        len(rows) == len(found[key]) and rows.count(rows[0]) == len(rows) if rows else False
                    )
                    if key in differing and not alike:
                        contested += [new_event((key, *entry)) for entry in _above(bound, stretch)]
                    elif not alike or key in bounded:
                        agreed[key] = _rows(_above(bound, stretch))
                    else:
                        agreed[key] = stretch[0][1].rows
                await sink(agreed, deleted)
                for (key, member), state in await _winners(replicas, contested, deleted, settled):
                    if state.score > digests.bound(key, state.deleted):
                        await sink({key: _rows([(state.score, member)])}, state.deleted)
                coverage.note(replicas.failures)
    return sets


def _drop_foreign(digests: Digests) -> set[bytes]:
    """Takes a value of another type for no set, so that its key's other set is read. Returns those keys.

    Their members cannot be looked up, so every version of theirs goes out, and an import merges them.
    """
    keys = digests.foreign()
    for summary in digests.found.values() if keys else ():
        for found in (summary.live, summary.deleted):
            found[:] = [ABSENT if digest == FOREIGN else digest for digest in found]
    return keys


def _above(bound: float, stretch: Stretch) -> list[Entry]:
    return sorted({entry for _, piece in stretch for entry in piece.entries if entry[0] > bound})


def _rows(entries: list[Entry]) -> list[bytes]:
    return [value for score, member in entries for value in (member, b"%r" % score)]


async def _winners(
    replicas: Replicas, events: list[Event], deleted: bool, settled: set[tuple[Slot, State]]
) -> list[tuple[Slot, State]]:
    """The best state of each event's member, which may be newer than any piece that we will read.

    A member with several states is met several times, so its winner is noted in `settled`.
    """
    known: dict[Slot, set[State | None]] = {}
    for key, score, member in events:
        known.setdefault((key, member), {None}).add(State(score, deleted))
    for members in lookups(known):
        for found in (await replicas.look_up(members)).values():
            for slot, state in found.items():
                known[slot].add(state)
    winners = [
        (slot, best)
        for slot, states in known.items()
        if (best := merge(states)) and (slot, best) not in settled
    ]
    settled.update(winner for winner in winners if len(known[winner[0]] - {None}) > 1)
    return winners
