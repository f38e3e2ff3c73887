"""These rules say what a reshard may delete. No I/O.

A source's copy of a key goes only when the data itself, compared just before, shows that each of its
destinations holds all that the copy adds. No counter, lease or earlier pass stands in for that.
"""

from collections.abc import Collection, Mapping

from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN
from roshi.pool.placement.layout import Layout
from roshi.pool.topology.routing import Cell, owners

#: The digests of a key's live set and of its tombstones, on one instance.
Copy = tuple[bytes, bytes]


def destinations(before: Layout, after: Layout, dead: Collection[str], cell: Cell, source: str) -> set[str]:
    """Return who must hold a cell's keys before the source gives them up.

    These are its successors in its own cluster, so that the farm keeps as many copies as it had. Where
    the cluster goes, or they are dead, the quorums are made by all the other owners.
    """
    home = next(cluster.id for cluster in before.clusters if source in cluster.addresses.values())
    successors = set(after.by_id[home].owners(*cell)) if home in after.by_id else set()
    return successors.difference(dead) or owners(after, cell).difference(dead)


def sets_lacking(source: Copy, destination: Copy) -> list[bool]:
    """Return the source's sets that may add to the destination's. True, the tombstones, comes first."""
    return [
        deleted
        for deleted in (True, False)
        if source[deleted] not in (ABSENT, FOREIGN)
        and (source[deleted] == UNKNOWN or source[deleted] != destination[deleted])
    ]


def may_delete(required: Collection[str], holding: Collection[str]) -> bool:
    """Whether a copy may go. The `holding` were just seen to have it, or have just acknowledged it."""
    return bool(required) and set(required) <= set(holding)


def is_obsolete(owners: Mapping[str, Copy], lost: Collection[str]) -> bool:
    """Whether the events of a leftover, on an instance that is about to get the key, are dropped unmerged.

    It dates from before the reshard, and tombstones that beat them may have been trimmed since. But if
    the key's owners have nothing of it, or one has lost state, the leftover may be the best copy left.
    """
    return owners.keys().isdisjoint(lost) and any(copy != (ABSENT, ABSENT) for copy in owners.values())
