"""Copying whole keys, undecoded, to the replicas that have nothing of them.

This is several times faster than merging entries. Whatever it cannot do is left to the merge.
"""

from functools import partial

from roshi.cluster import keyspace
from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN
from roshi.farm.replicas import Replicas
from roshi.farm.versions import Digests
from roshi.pool.connections.link import Link

_UNFIT = {FOREIGN, UNKNOWN}


async def restore_missing(replicas: Replicas, digests: Digests) -> dict[Link, list[bytes]]:
    """Returns the keys that each replica took. Their digests there become those of their source."""
    restored: dict[Link, list[bytes]] = {}
    for (source, destinations), indexes in _missing(digests).items():
        places = {digests.keys[index]: index for index in indexes}
        keys, given = list(places), digests.found[source]
        while keys and (
            dumps := await replicas.each(partial(keyspace.dump, fence=replicas.fence, keys=keys), [source])
        ):
            restore = partial(keyspace.restore, fence=replicas.fence, keys=keys, dumps=dumps[source])
            if not (replies := await replicas.each(restore, destinations)):
                break
            for link, (_, taken) in replies.items():
                summary = digests.found[link]
                for index in map(places.__getitem__, taken):
                    summary.live[index], summary.deleted[index] = given.live[index], given.deleted[index]
                    replicas.changed += given.sizes[index]
                restored.setdefault(link, []).extend(taken)
            keys = keys[min(covered for covered, _ in replies.values()) :]
    return restored


def _missing(digests: Digests) -> dict[tuple[Link, tuple[Link, ...]], list[int]]:
    """The indexes of the keys, by the replica that can give them and those that lack them."""
    links = list(digests.found)
    missing: dict[tuple[Link, tuple[Link, ...]], list[int]] = {}
    rows = zip(
        *(zip(summary.live, summary.deleted, strict=True) for summary in digests.found.values()), strict=True
    )
    nothing, skipped = (ABSENT, ABSENT), digests.untidy | digests.floors.keys()
    for index, row in enumerate(rows):
        if nothing in row and digests.keys[index] not in skipped:
            for source, pair in zip(links, row, strict=True):
                if pair != nothing and _UNFIT.isdisjoint(pair):
                    lacking = tuple(
                        [link for link, other in zip(links, row, strict=True) if other == nothing]
                    )
                    missing.setdefault((source, lacking), []).append(index)
                    break
    return missing
