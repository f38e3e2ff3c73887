"""Freeing what a key no longer needs. Only a walk does this, after it has made the replicas equal.

`cluster/tombstones.py` says why that is safe.
"""

from functools import partial

from roshi.cluster import keyspace
from roshi.cluster.tombstones import held_by_all, may_drop_tombstones
from roshi.cluster.writes import Purge, entries_by_key, forget_job
from roshi.events import Event
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.versions import Digests

MAX_KEYS_PER_TRIM = 20
#: A key whose tombstones grow as fast as they are trimmed is left to the next walk after this many calls.
MAX_TRIMS = 1_000


async def trim(replicas: Replicas, digests: Digests, keys: list[bytes], *, expire: bool) -> int:
    """Bring keys back within their limits, and return how many entries went, over all replicas."""
    route, before = replicas.route, replicas.changed
    expiries = digests.expiries if expire else {}
    # The cap of a modulo farm is only the walker's own setting, and must not cost events.
    capped = bool(route.topology.epoch)
    await replicas.purge(
        {
            key: Purge(expired_events=expiries.get(key), max_size=route.cap(key) if capped else None)
            for key in keys
        }
    )
    if may_drop_tombstones(route.topology, replicas.failures):
        await replicas.purge(
            {key: Purge(expired_tombstones=expiries[key]) for key in keys if key in expiries}
        )
    removed = replicas.changed - before
    replicas.changed = before  # which counts repairs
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
        held = [
            Event(key, *entry)
            for key, *pieces in zip(keys, *found.values(), strict=True)
            for entry in held_by_all([piece.entries for piece in pieces])
        ]
        entries = entries_by_key(held)
        if not (keys := list(entries)):
            break
        job = forget_job(entries, list(map(route.cap, keys)))
        if not (count := sum((await replicas.run(job)).values())):
            break
        removed += count
    return removed
