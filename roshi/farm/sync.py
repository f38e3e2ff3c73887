"""Making whole keys equal on all their replicas. The walker, the mover and hints all use this.

Digests show which sets may differ, and only those are read. Each replica is offered the entries
that it lacks, tombstones first, so that nothing deleted shows even for a moment.
"""

import asyncio
from dataclasses import dataclass, field
from functools import partial

from roshi.cluster.writes import trim_job
from roshi.errors import FullError, InstanceError
from roshi.events import Event, new_event
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.versions import Digests, stretches
from roshi.pool.connections.link import Link

#: At the size cap, an entry that is beaten later can first push a good one off. Another round
#: brings that back from a replica that kept it.
MAX_ROUNDS = 4


@dataclass
class Outcome:
    """`unchecked` keys had a replica that failed; `foreign` ones have another type in their place."""

    divergent: set[bytes] = field(default_factory=set)
    unchecked: set[bytes] = field(default_factory=set)
    unrepaired: set[bytes] = field(default_factory=set)
    foreign: set[bytes] = field(default_factory=set)
    failures: dict[str, InstanceError] = field(default_factory=dict)
    written: int = 0
    sets: int = 0


async def synchronise(routes: Routes, keys: list[bytes], *, dry_run: bool = False) -> Outcome:
    outcome = Outcome()
    await on_current_view(routes, partial(_synchronise, keys, outcome, dry_run))
    return outcome


async def _synchronise(keys: list[bytes], outcome: Outcome, dry_run: bool, view: View) -> None:
    parts = [_settle(Replicas(route), part, outcome, dry_run) for route, part in view.split(keys).items()]
    for result in await asyncio.gather(*parts, return_exceptions=True):
        if result is not None:
            raise result


async def _settle(replicas: Replicas, keys: list[bytes], outcome: Outcome, dry_run: bool) -> None:
    suspects = keys
    for _ in range(MAX_ROUNDS):
        digests = await Digests.take(replicas, suspects)
        outcome.foreign.update(key for key, _ in digests.foreign())
        outcome.sets += digests.sets if suspects is keys else 0
        if digests.all_equal:
            break
        replicas.trimmed, differing = 0, set[bytes]()
        for deleted in (True, False):
            differing |= await _exchange(replicas, digests, deleted, outcome, dry_run)
        outcome.divergent |= differing
        if not replicas.trimmed:
            break
        suspects = list(differing)
        await replicas.each(
            partial(Link.run, job=trim_job(suspects, replicas.route.max_size), fence=replicas.fence)
        )
    outcome.written += replicas.changed
    if replicas.failures:
        for address, error in replicas.failures.items():
            if not isinstance(error, FullError) or address not in outcome.failures:  # keep the graver one
                outcome.failures[address] = error
        outcome.unchecked.update(keys)


async def _exchange(
    replicas: Replicas, digests: Digests, deleted: bool, outcome: Outcome, dry_run: bool
) -> set[bytes]:
    """Returns the keys whose sets of this kind really differ."""
    versions = {key: found for key, found in digests.versions(deleted).items() if len(found) > 1}
    differing = set()
    async for batch in stretches(replicas, versions, deleted):
        offers: dict[Link, list[Event]] = {}
        for key, stretch in batch.items():
            union = set().union(*(entries for _, entries in stretch))
            for version, entries in stretch:
                if lacking := union - entries:
                    differing.add(key)
                    # Newest first, because Redis finds that place in a small set at once.
                    events = [new_event((key, *entry)) for entry in sorted(lacking, reverse=True)]
                    for link in version.links:
                        offers.setdefault(link, []).extend(events)
        if not dry_run:
            await replicas.offer(offers, deleted)
        for link, events in offers.items():
            if dry_run or link.address in replicas.failures:
                outcome.unrepaired.update(event.key for event in events)
    return differing
