"""These rules say which instances hold a whole copy of a key, and so when one is refilled. No I/O."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from roshi.pool.topology.record import Step, Topology
from roshi.pool.topology.routing import Cell, Grid, owners


class Copies(NamedTuple):
    """The addresses of the living instances that have to do with some keys."""

    #: These keys' share of all keys.
    share: float
    #: The instances that take their writes.
    written: set[str]
    #: The instances that have taken their writes all along, or were verified.
    current: set[str]
    #: The instances that may hold some of the keys, but take no writes. Only the mover looks at them.
    outside: set[str]


def _copies(topology: Topology, cell: Cell, share: float) -> Copies:
    change = topology.change
    old = owners(topology.layout, cell).difference(topology.dead)
    if change is None:
        return Copies(share, written=old, current=old, outside=set())
    new = owners(change.target, cell).difference(topology.dead)
    match change.step:
        case Step.PREPARE if change.reached is Step.PREPARE:
            return Copies(share, written=old, current=old, outside=set())
        case Step.PREPARE:
            return Copies(share, written=old, current=old, outside=new - old)
        case Step.COPY if change.reached in (Step.SWITCH, Step.FINISH):
            return Copies(share, written=old | new, current=old | new, outside=set())
        case Step.COPY:
            return Copies(share, written=old | new, current=old, outside=set())
        case Step.SWITCH if change.reached is Step.SWITCH:
            return Copies(share, written=old | new, current=old | new, outside=set())
        case Step.SWITCH:
            return Copies(share, written=old | new, current=new, outside=set())
        case Step.FINISH:
            return Copies(share, written=new, current=new, outside=old - new)


def all_copies(topology: Topology) -> Iterator[Copies]:
    return (_copies(topology, cell, share) for cell, share in Grid(topology.layouts).cells())


def share_lost_with(topology: Topology, lost: Collection[str] = ()) -> float:
    """Return the share of the keys whose current copies are all on dead or `lost` instances."""
    return sum(copies.share for copies in all_copies(topology) if copies.current.issubset(lost))


def without_a_source(topology: Topology, lost: Collection[str]) -> list[Copies]:
    """Return the keys of the `lost` instances that no other instance has a current copy of.

    An instance is refilled once all its keys were compared and none of them is listed here.
    """
    return [
        copies
        for copies in all_copies(topology)
        if not copies.written.isdisjoint(lost) and copies.current.issubset(lost)
    ]
