"""Which journals together hold every acknowledged write to some keys. No I/O.

An acknowledged write is in the journals of a write quorum, so those of a read quorum have it. During a
reshard, a write that a reader has yet to see may have gone to the old layout alone or to the new one alone.
So the quorum must hold in both.
"""

from collections.abc import Collection, Iterable, Set
from functools import cached_property, lru_cache
from zlib import crc32

from roshi.farm.routing.routes import View
from roshi.pool.placement.layout import Layout
from roshi.pool.topology.routing import Cell, Grid, Locator

#: For each layout: its read quorum, and the addresses that own some keys in each of its clusters.
Owners = tuple[tuple[int, tuple[tuple[str, ...], ...]], ...]


class Coverage:
    """The owners of keys under one topology."""

    def __init__(self, view: View) -> None:
        self._layouts, self._quorum = view.topology.layouts, view.quorum
        self._locator = Locator(self._layouts, self._owners)
        self.fingerprints = set(map(fingerprint, self._layouts))

    def _owners(self, cell: Cell) -> Owners:
        return tuple(
            (self._quorum.reads(len(layout.clusters)), tuple(c.owners(*cell) for c in layout.clusters))
            for layout in self._layouts
        )

    @cached_property
    def everything(self) -> frozenset[Owners]:
        return frozenset(self._owners(cell) for cell, _ in Grid(self._layouts).cells())

    def of(self, keys: Iterable[bytes] | None) -> frozenset[Owners]:
        """Return the owners of some keys. None stands for all keys."""
        return self.everything if keys is None else frozenset(self._locator.find_all(keys))


@lru_cache(2)
def coverage_of(view: View) -> Coverage:
    return Coverage(view)


def covered(owners: Collection[Owners], addresses: Set[str]) -> bool:
    """Say whether the instances at these addresses make a read quorum among all the owners."""
    return all(
        sum(not addresses.isdisjoint(mirrors) for mirrors in clusters) >= quorum
        for layouts in owners
        for quorum, clusters in layouts
    )


def with_quorum(owners: Iterable[Owners], quorum: int) -> frozenset[Owners]:
    """Return the same owners with another quorum, or with all of their clusters if those are fewer."""
    return frozenset(
        tuple((min(quorum, len(clusters)), clusters) for _, clusters in layouts) for layouts in owners
    )


def fingerprint(layout: Layout) -> int:
    """Return a number that differs between layouts which put some key on instances of other names."""
    maps = [
        (list(cluster.slices or (i.name for i in cluster.instances)), sorted(cluster.pins.items()))
        for cluster in layout.clusters
    ]
    return crc32(repr(maps).encode())
