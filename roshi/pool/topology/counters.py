"""Which instances keep whose counter, and what their values prove. No I/O.

A process that starts after a loss can tell it only from the values that the instance's peers keep.
While those are down, its own calls would raise the fallen counter past their values, and hide the loss
for good. So it first makes the counter skip a range, the gap. Whoever knows a value in the gap, now or
later, has it from a state that is lost.
"""

from collections.abc import Collection, Mapping
from enum import Enum, auto
from itertools import zip_longest

from roshi.pool.topology.record import Topology
from roshi.pool.topology.trust import Records

#: How many other instances keep each instance's counter. It is fixed, so surveys grow only with the farm.
PEERS = 3
#: More calls than an instance serves between two snapshots, and yet room for 2**29 gaps in Lua's numbers.
GAP_SIZE = 2**24


class Peers:
    """`kept_by` has the names whose counters an address keeps: the next in a ring that mixes the clusters.

    `keeping` has the addresses that keep a name's.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology, members = topology, topology.instances
        rows = (
            row for layout in topology.layouts for row in zip_longest(*(c.instances for c in layout.clusters))
        )
        addresses = dict.fromkeys(i.address for row in rows for i in row if i and i.address in members)
        names = [members[address].name for address in addresses]
        count = min(PEERS, len(names) - 1)
        self.kept_by = {address: (names * 2)[at + 1 : at + 1 + count] for at, address in enumerate(addresses)}
        self.keeping: dict[str, list[str]] = {name: [] for name in names}
        for address, kept in self.kept_by.items():
            for name in kept:
                self.keeping[name].append(address)


class Verdict(Enum):
    NOTHING = auto()
    OPEN_GAP = auto()
    CLOSE_GAP = auto()
    LOST = auto()


def judge(found: Records, reported: Mapping[str, int], peers: Collection[str], *, first: bool) -> Verdict:
    """What to do about an instance's counter. Only on its `first` visit has a process nothing to go by."""
    all_reported = all(address in reported for address in peers)
    if not found.gap:
        return Verdict.OPEN_GAP if first and found.counter and not all_reported else Verdict.NOTHING
    if any(found.gap[0] < value < found.gap[1] for value in reported.values()):
        return Verdict.LOST
    return Verdict.CLOSE_GAP if all_reported else Verdict.NOTHING
