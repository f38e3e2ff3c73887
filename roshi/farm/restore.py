"""Copying whole keys, undecoded, to the replicas that have nothing of them.

This is several times faster than merging entries. Whatever it cannot do is left to the merge.
"""

from functools import partial

from roshi.cluster import keyspace
from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN
from roshi.farm.replicas import Replicas
from roshi.farm.versions import Digests
from roshi.pool.connections.link import Link

_NO_DUMP = (FOREIGN, UNKNOWN)
#: What a replica has of a key: nothing, sets that can be dumped, or something else.
_Holding = int
_NOTHING, _FIT, _UNFIT = range(3)


async def restore_missing(replicas: Replicas, digests: Digests) -> dict[Link, list[bytes]]:
    """Returns the keys that each replica took. Their digests there become those of their source."""
    restored: dict[Link, list[bytes]] = {}
    for (source, destinations), indexes in _missing(digests).items():
        places = {digests.keys[index]: index for index in indexes}
        keys, given = list(places), digests.found[source]
        while keys and (
            dumps := await replicas.each(partial(keyspace.dump, fence=replicas.fence, keys=keys), [source])
        ):
            count = len(dumps[source]) // 2
            covered, keys = keys[:count], keys[count:]
            if not covered:  # other jobs of its call have spent the budget
                continue
            restore = partial(keyspace.restore, fence=replicas.fence, keys=covered, dumps=dumps[source])
            if not (replies := await replicas.each(restore, destinations)):
                break
            for link, taken in replies.items():
                summary = digests.found[link]
                for index in map(places.__getitem__, taken):
                    summary.live[index], summary.deleted[index] = given.live[index], given.deleted[index]
                    replicas.changed += given.sizes[index]
                restored.setdefault(link, []).extend(taken)
    return restored


def _missing(digests: Digests) -> dict[tuple[Link, tuple[Link, ...]], list[int]]:
    """The indexes of the keys, by the replica that can give them and those that lack them."""
    links, summaries = list(digests.found), digests.found.values()
    skipped = digests.untidy | digests.floors.keys()
    holdings = (map(_holding, summary.live, summary.deleted) for summary in summaries)
    alike: dict[tuple[_Holding, ...], list[int]] = {}
    for index, (key, row) in enumerate(zip(digests.keys, zip(*holdings, strict=True), strict=False)):
        if key not in skipped:
            alike.setdefault(row, []).append(index)
    missing: dict[tuple[Link, tuple[Link, ...]], list[int]] = {}
    for row, indexes in alike.items():
        if _NOTHING in row and _FIT in row:
            lacking = tuple(link for link, holding in zip(links, row, strict=True) if holding == _NOTHING)
            missing.setdefault((links[row.index(_FIT)], lacking), []).extend(indexes)
    return missing


def _holding(live: bytes, deleted: bytes) -> _Holding:
    if live == deleted == ABSENT:
        return _NOTHING
    return _UNFIT if live in _NO_DUMP or deleted in _NO_DUMP else _FIT
