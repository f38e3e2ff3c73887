"""This module says how a process knows that an instance has lost state. No I/O.

An instance can come back empty, from an old snapshot, or as a replica that was behind. It then lacks
writes that it acknowledged, and must count toward no read quorum until a walk has refilled it.

Why a loss shows:

1. Every script that writes raises the instance's *counter*, which is stored with the events. So a state
   that lacks a write has a lower counter than the reply to that write gave.
2. Every call carries the highest value that its process knows, and the fence compares. A lower counter
   is a *loss*. The instance stores that fact, so that all other processes learn it with their next reply.
3. A process that starts later knows no value. So each instance's counter is also kept by `PEERS` others.
4. A process that knows too low a value could raise the counter past the values that others know, and so
   hide the loss. Wherever it may have missed a restart, it therefore first makes the counter skip a
   range, a *gap*. The present state never had a value in a gap, so whoever knows one has proof of a loss.
"""

from collections.abc import Collection, Sequence
from enum import Enum, auto

#: How many other instances keep each instance's counter. It is fixed, so surveys grow only with the farm.
PEERS = 3


class Identity:
    """An identity is what a process knows of one instance. Its name holds at any address.

    The name is empty at epoch 0.
    `counter` is the highest value that its counter is known to have had. `lost` says that it has lost
    state, going by its last reply, and `lost_replies` counts the replies that said so.

    A call carries only the highest value, but a lower one may lie in a gap. So `unchecked` keeps values,
    by where they came from, until they are judged. `reporters` are the peers that gave one.
    """

    __slots__ = ("counter", "judged", "lost", "lost_replies", "name", "reporters", "unchecked")

    def __init__(self, name: str = "") -> None:
        self.name = name.encode()
        self.counter = self.lost_replies = 0
        self.lost = self.judged = False
        self.unchecked: dict[str, int] = {}
        self.reporters: set[str] = set()

    def hear(self, peer: str, counter: int) -> None:
        """Take in the value of this instance's counter that one of its peers keeps."""
        self.reporters.add(peer)
        self.unchecked.setdefault(peer, counter)
        if counter > self.counter:
            self.unchecked.setdefault("before a peer's", self.counter)
            self.counter = counter

    def observe(self, counter: int, lost: bool) -> None:
        """Take in what a reply of the instance itself has said."""
        if counter > self.counter:
            self.counter = counter
        self.lost = lost
        if lost:
            self.lost_replies += 1


class GapVerdict(Enum):
    """What a process must do about an instance's gaps."""

    NOTHING = auto()
    OPEN_GAP = auto()
    CONFIRM = auto()
    LOST = auto()


def judge(
    gaps: Collection[tuple[int, int]],
    values: Collection[int],
    *,
    unconfirmed: bool,
    waiting: bool,
    first: bool,
) -> GapVerdict:
    """Decide what a process does about a counter that has had these `values`. This may be its `first` visit.

    It is `waiting` until each of the instance's peers has given it a value. A gap that was opened
    meanwhile is `unconfirmed`, and is kept until then.
    """
    if any(start < value < end for start, end in gaps for value in values):
        return GapVerdict.LOST
    if not waiting:
        return GapVerdict.CONFIRM if unconfirmed else GapVerdict.NOTHING
    return GapVerdict.OPEN_GAP if first and not unconfirmed else GapVerdict.NOTHING


class Peers:
    """The peers say who keeps whose counter. Each instance keeps those of the next few in a ring.

    The `ring` lists (address, name). `kept_by` has the names whose counters an address keeps, and
    `keeping` the addresses that keep a name's counter.
    """

    def __init__(self, ring: Sequence[tuple[str, str]]) -> None:
        names = [name for _, name in ring]
        self.kept_by: dict[str, list[str]] = {}
        for index, (address, _) in enumerate(ring):
            following = names[index + 1 :] + names[:index]
            self.kept_by[address] = following[:PEERS]
        self.keeping: dict[str, list[str]] = {name: [] for name in names}
        for address, kept in self.kept_by.items():
            for name in kept:
                self.keeping[name].append(address)
