"""Reading the whole farm as one merged copy, tombstones included."""

from collections.abc import Callable
from functools import partial

from roshi.errors import InstanceError, UnavailableError
from roshi.events import Event, State, merge, new_event
from roshi.farm.disputes import lookups, slots
from roshi.farm.holders import Holders, on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.versions import Digests, stretches
from roshi.walker.progress import Progress
from roshi.walker.sweep import Pace, Sweep

#: Takes some events, and whether they are tombstones.
Sink = Callable[[list[Event], bool], None]


async def export(routes: Routes, pace: Pace, progress: Progress, sink: Sink) -> None:
    """Any instance may be the only one with some event, so the failure of any one is an error."""

    async def read(keys: list[bytes]) -> None:
        progress.advance(await on_current_view(routes, partial(_read, keys, sink)), len(keys))

    sweep = Sweep(routes)
    progress.begin("export", await sweep.size())
    await pace.run(sweep.keys(), read)
    _require_all(sweep.failures)


def _require_all(failures: dict[str, InstanceError]) -> None:
    if failures:
        raise UnavailableError(f"the export is incomplete: {'; '.join(map(str, failures.values()))}")


async def _read(keys: list[bytes], sink: Sink, view: View) -> int:
    sets = 0
    for route, part in view.split(keys).items():
        holders = Holders(route)
        digests = await Digests.take(holders, part)
        _require_all(holders.failures)
        sets += digests.sets
        versions = {deleted: digests.versions(deleted) for deleted in (True, False)}
        foreign = {key for key, _ in digests.foreign()}
        differing = {key for found in versions.values() for key in found if len(found[key]) > 1} - foreign
        for deleted, found in versions.items():
            async for batch in stretches(holders, found, deleted):
                agreed: list[Event] = []
                contested: list[Event] = []
                for key, stretch in batch.items():
                    entries = sorted(set().union(*(entries for _, entries in stretch)))
                    (contested if key in differing else agreed).extend(
                        new_event((key, *entry)) for entry in entries
                    )
                agreed += await _winners(holders, contested, deleted)
                _require_all(holders.failures)
                sink(agreed, deleted)
    return sets


async def _winners(holders: Holders, events: list[Event], deleted: bool) -> list[Event]:
    """The events that no holder has something better than."""
    best: dict[tuple[bytes, bytes], State | None] = {}
    for members in lookups(slots(events)):
        for states in (await holders.look_up(members)).values():
            for slot, state in states.items():
                best[slot] = merge((best.get(slot), state))
    return [e for e in events if (best.get((e.key, e.member)) or (e.score, deleted)) <= (e.score, deleted)]
