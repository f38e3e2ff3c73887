"""What the faults of some instances mean for the keys. No I/O."""

from collections import defaultdict
from collections.abc import Set
from functools import lru_cache

from roshi.farm.routing.routes import Route, View
from roshi.pool.topology.routing import Grid, Replica, owners, replicas

_NO_REPLICA = "have no replica to read from"
_NO_WRITE_QUORUM = "cannot be written: they lack a write quorum"
_NO_READ_QUORUM = "lack a read quorum, so their reads are degraded"
_NO_MARGIN = "lose their write quorum with the next failure"
_ONE_SHORT = "have a replica fewer than they should"
_WORST_FIRST = (_NO_REPLICA, _NO_WRITE_QUORUM, _NO_READ_QUORUM, _NO_MARGIN, _ONE_SHORT)


@lru_cache(1)
def _shares(view: View) -> list[tuple[Route, bool, float]]:
    """List each route, whether its keys still wait for the substitute of a dead replica, and their share."""
    topology = view.topology
    shares: dict[tuple[tuple[Replica, ...], bool], float] = defaultdict(float)
    for cell, share in Grid(topology.layouts).cells():
        waiting = not owners(topology.read_layouts[-1], cell).isdisjoint(topology.dead)
        shares[replicas(topology, cell), waiting] += share
    return [(Route(view, found), waiting, share) for (found, waiting), share in shares.items()]


def at_risk(view: View, *, unreadable: Set[str], unwritable: Set[str], lost: Set[str]) -> list[str]:
    """Say what share of the keys suffers each consequence. A key counts only under its worst one.

    The addresses that have `lost` state take writes, but count toward no read quorum.
    """
    shares: dict[str, float] = defaultdict(float)
    for route, waiting, share in _shares(view):
        holders = {node.address for node in route.nodes}
        faulty = holders & (unwritable | lost)
        if not faulty and not view.topology.dead:
            continue
        if not holders - route.joining - unreadable:
            shares[_NO_REPLICA] += share
        elif not route.writable_without(unwritable):
            shares[_NO_WRITE_QUORUM] += share
        elif not route.readable_without(unreadable | lost):
            shares[_NO_READ_QUORUM] += share
        elif any(not route.writable_without({address, *unwritable}) for address in holders):
            shares[_NO_MARGIN] += share
        elif waiting or faulty:
            shares[_ONE_SHORT] += share
    return [f"{_percent(shares[text])} of the keys {text}" for text in _WORST_FIRST if text in shares]


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")
