"""Freeing what a key no longer needs. Only a walk does this, after it has made the replicas equal.

A tombstone must outlive every copy that it beats. So one goes only when all replicas were seen to
hold it, and an expired one only after the expired events have gone from them all.
"""

from collections.abc import Collection, Sequence
from functools import partial
from itertools import takewhile

from roshi.cluster import keyspace
from roshi.cluster.keyspace import Entry
from roshi.cluster.writes import Purge, entries_by_key, forget_job
from roshi.events import FLOOR, Event
from roshi.farm.replicas import Replicas
from roshi.farm.versions import Digests
from roshi.pool.connections.link import Link
from roshi.pool.topology.record import Topology

MAX_KEYS_PER_TRIM = 20
#: A key whose tombstones grow as fast as they are trimmed is left to the next walk after this many calls.
MAX_TRIMS = 1_000


def may_drop_tombstones(topology: Topology, failed: Collection[str]) -> bool:
    """A replica that failed, or a reshard's old copy, may hold what a tombstone beats."""
    return topology.change is None and not failed


def held_by_all(oldest: Sequence[list[Entry]]) -> list[Entry]:
    """The tombstones up to the first on which the replicas differ, given each one's oldest."""
    common = takewhile(lambda row: row.count(row[0]) == len(row), zip(*oldest, strict=False))
    return [row[0] for row in common if row[0][1] != FLOOR]


async def tidy(replicas: Replicas, digests: Digests, keys: list[bytes], *, expire: bool) -> int:
    """Returns how many entries went, over all replicas."""
    route, before = replicas.route, replicas.changed
    expiries = digests.expiries if expire else {}
    # The cap of a modulo farm is only the walker's own setting, and must not cost events.
    capped = bool(route.topology.epoch)
    await replicas.purge(
        {key: Purge(None, expiries.get(key), None, route.cap(key) if capped else None) for key in keys}
    )
    if may_drop_tombstones(route.topology, replicas.failures):
        await replicas.purge(
            {key: Purge(expired_tombstones=expiries[key]) for key in keys if key in expiries}
        )
    removed, replicas.changed = replicas.changed - before, before
    for at in range(0, len(keys), MAX_KEYS_PER_TRIM):
        removed += await _trim_tombstones(replicas, keys[at : at + MAX_KEYS_PER_TRIM])
    return removed


async def _trim_tombstones(replicas: Replicas, keys: list[bytes]) -> int:
    route, removed = replicas.route, 0
    for _ in range(MAX_TRIMS):
        found = await replicas.each(
            partial(keyspace.pieces, fence=replicas.fence, after=dict.fromkeys(keys), deleted=True)
        )
        if not may_drop_tombstones(route.topology, replicas.failures):
            break
        entries = entries_by_key(
            Event(key, *entry)
            for key, *pieces in zip(keys, *found.values(), strict=True)
            for entry in held_by_all([piece.entries for piece in pieces])
        )
        if not (keys := list(entries)):
            break
        job = forget_job(entries, list(map(route.cap, keys)))
        if not (
            count := sum((await replicas.each(partial(Link.run, job=job, fence=replicas.fence))).values())
        ):
            break
        removed += count
    return removed
