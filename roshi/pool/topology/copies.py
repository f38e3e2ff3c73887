"""Which instances hold a whole copy of a key, and so when one that lost state is refilled. No I/O."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from roshi.pool.topology.record import Step, Topology
from roshi.pool.topology.routing import Cell, Grid, owners


class Copies(NamedTuple):
    """The living instances that have to do with some keys, by address, and those keys' share of all.

    `written` take their writes. `current` are the replicas that have taken them all along, or were
    verified. `former` were current until the reshard left them behind. `outside` may hold some of
    the keys, and take no writes: only the mover looks at them.
    """

    share: float
    written: set[str]
    current: set[str]
    former: set[str]
    outside: set[str]


def _copies(topology: Topology, cell: Cell, share: float) -> Copies:
    dead, change = set(topology.dead), topology.change
    old = owners(topology.layout, cell) - dead
    if change is None:
        return Copies(share, old, old, set(), set())
    new = owners(change.target, cell) - dead
    verified = new if change.reached in (Step.SWITCH, Step.FINISH) else set()
    match change.step:
        case Step.PREPARE:
            return Copies(
                share, old, old, verified - old, set() if change.reached is Step.PREPARE else new - old
            )
        case Step.COPY:
            return Copies(share, old | new, old | verified, set(), set())
        case Step.SWITCH if change.reached is Step.SWITCH:
            return Copies(share, old | new, old | new, set(), set())
        case Step.SWITCH:
            return Copies(share, old | new, new, old - new, set())
        case Step.FINISH:
            return Copies(share, new, new, old - new, old - new)


def all_copies(topology: Topology) -> Iterator[Copies]:
    return (_copies(topology, cell, share) for cell, share in Grid(topology.layouts).cells())


def share_lost_with(topology: Topology, lost: Collection[str] = ()) -> float:
    """The share of the keys that have no current copy, but on the dead and on those that lost state."""
    return sum(copies.share for copies in all_copies(topology) if copies.current.issubset(lost))


def without_a_source(topology: Topology, lost: Collection[str], merged: Collection[str] = ()) -> list[Copies]:
    """The keys of instances that lost state, for which comparing all replicas restores nothing for sure.

    `merged` are the former copies that were whole, and were compared too. An instance is refilled once
    all its keys were compared and none of them is listed here.
    """
    return [
        copies
        for copies in all_copies(topology)
        if not copies.written.isdisjoint(lost)
        and (copies.current | copies.former.intersection(merged)).issubset(lost)
    ]
