"""Reading the whole farm as one merged copy, tombstones included."""

from collections.abc import Callable
from functools import partial

from roshi.errors import InstanceError, UnavailableError
from roshi.events import Event, State, merge, new_event
from roshi.farm.disputes import Slot, lookups
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.versions import Digests, stretches
from roshi.walker.progress import Progress
from roshi.walker.scan import KeyScan, Pace

#: Takes some events, and whether they are tombstones.
Sink = Callable[[list[Event], bool], None]


async def export(routes: Routes, pace: Pace, progress: Progress, sink: Sink) -> None:
    """Any instance may be the only one with some event, so the failure of any one is an error."""

    async def read(keys: list[bytes]) -> None:
        progress.advance(await on_current_view(routes, partial(_read, keys, sink)), len(keys))

    key_scan = KeyScan(routes)
    progress.begin("export", await key_scan.size())
    await pace.run(key_scan.keys(), read)
    _require_all(key_scan.failures)


def _require_all(failures: dict[str, InstanceError]) -> None:
    if failures:
        raise UnavailableError(f"the export is incomplete: {'; '.join(map(str, failures.values()))}")


async def _read(keys: list[bytes], sink: Sink, view: View) -> int:
    sets = 0
    for route, part in view.split(keys).items():
        replicas = Replicas(route)
        digests = await Digests.take(replicas, part)
        _require_all(replicas.failures)
        sets += digests.sets
        versions = {deleted: digests.versions(deleted) for deleted in (True, False)}
        foreign = {key for key, _ in digests.foreign()}
        differing = {key for found in versions.values() for key in found if len(found[key]) > 1} - foreign
        settled: set[tuple[Slot, State]] = set()
        for deleted, found in versions.items():
            async for batch in stretches(replicas, found, deleted):
                agreed: list[Event] = []
                contested: list[Event] = []
                for key, stretch in batch.items():
                    entries = sorted(set().union(*(entries for _, entries in stretch)))
                    (contested if key in differing else agreed).extend(new_event((key, *e)) for e in entries)
                sink(agreed, deleted)
                for (key, member), state in await _winners(replicas, contested, deleted, settled):
                    sink([Event(key, state.score, member)], state.deleted)
                _require_all(replicas.failures)
    return sets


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
