"""This module says when a tombstone or a floor may go. No I/O.

A key with no limits keeps them all. Under a max size or a max age, one goes only
when every replica has just been seen not to need it.

A replica needs a tombstone for as long as it may hold an event that the tombstone beats. Events spread
only from one replica to another, so once none holds that event, no repair can bring it back. The same
is true of a floor. Nothing that one instance knows can stand in for looking at them all: not the
tombstone's age, and not a limit, which may be lifted again. So:

- Only a walk removes them (`may_drop_tombstones`). It removes those that every replica holds
  (`held_by_all`), and the expired ones once every replica has removed its expired events.
- A copy takes them all along, expired or not (`copied_above`). That covers repair, refills, reshards and
  exports. An old copy is deleted only after that: see `reshard/deletion.py`.
- A newer write to the member, or a higher floor, takes one's place. It beats all that the old one did, though
  an event does so only until it falls off a full key.

The one exception is the hard bound (`tombstone_bound`), which keeps memory finite where no walk runs.
There a write removes no more tombstones than it adds, the oldest first, and reports how many. A reshard's
copies pass the bound, since they end. So do a restore's, and those of a walk that may then trim.
"""

from collections.abc import Collection, Sequence

from roshi.events import FLOOR
from roshi.pool.topology.record import Topology

#: Writes let a key's tombstones grow to twice its cap, and by at least this many more than it.
MIN_SPARE_TOMBSTONES = 1_000


def may_drop_tombstones(topology: Topology, failed: Collection[str]) -> bool:
    """Say whether every replica was seen. One that failed was not, nor was a reshard's old copy."""
    return topology.change is None and not failed


def held_by_all(oldest: Sequence[list[tuple[float, bytes]]]) -> list[tuple[float, bytes]]:
    """Return the tombstones up to the first on which the replicas differ, given each replica's oldest."""
    common = []
    for copies in zip(*oldest, strict=False):
        if len(set(copies)) > 1:
            break
        score, member = copies[0]
        if member != FLOOR:
            common.append((score, member))
    return common


def copied_above(floor: float, expiry: float, deleted: bool) -> float:
    """Return the score above which a copy takes a key's events, or its tombstones."""
    return floor if deleted else max(floor, expiry)


def tombstone_bound(max_size: int) -> int:
    """Return the most tombstones that writes leave in a key with this max size."""
    return max_size + max(max_size, MIN_SPARE_TOMBSTONES)
