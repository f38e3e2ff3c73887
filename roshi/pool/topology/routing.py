"""This module finds a key's owners in every cluster, with one hash and one lookup."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, partial
from itertools import compress, repeat
from math import lcm
from operator import mod
from typing import Generic, NamedTuple, TypeVar

from roshi.pool.placement.layout import Layout
from roshi.pool.placement.sharding import MODULO_HASHES, point
from roshi.pool.placement.slices import SPACE
from roshi.pool.topology.record import Topology

MAX_CACHED_CELLS = 100_000
T = TypeVar("T")


class Replica(NamedTuple):
    """A key's copy in one cluster. A write needs all `writers`; a read needs one of the `readers`."""

    cluster: int
    writers: tuple[str, ...]
    readers: tuple[str, ...]


class Cell(NamedTuple):
    """A part of the key space whose keys have the same owners everywhere."""

    point: int
    residue: int


def owners(layout: Layout, cell: Cell) -> set[str]:
    """Return the addresses that hold a cell in one layout, over all its clusters."""
    return {address for cluster in layout.clusters for address in cluster.owners(*cell)}


def replicas(topology: Topology, cell: Cell) -> tuple[Replica, ...]:
    """Return who takes a cell's writes and serves its reads, at the topology's step."""
    writers: dict[int, dict[str, None]] = {}
    for layout in topology.write_layouts:
        for cluster in layout.clusters:
            writers.setdefault(cluster.id, {}).update(dict.fromkeys(cluster.owners(*cell)))
    readers = {c.id: c.owners(*cell) for layout in topology.read_layouts for c in layout.clusters}

    def alive(addresses: Iterable[str]) -> tuple[str, ...]:
        return tuple(address for address in addresses if address not in topology.dead)

    return tuple(Replica(c, alive(writers[c]), alive(readers.get(c, ()))) for c in writers)


class Grid:
    """A grid lays all the maps of some layouts over each other."""

    def __init__(self, layouts: Iterable[Layout]) -> None:
        cuts = {0}
        self.modulus = 1
        self.modulo_hash: Callable[[bytes], int] | None = None
        for layout in layouts:
            if layout.hash:
                self.modulo_hash = MODULO_HASHES[layout.hash]
            for cluster in layout.clusters:
                if cluster.slices:
                    cuts.update(cluster.slices.starts)
                else:
                    self.modulus = lcm(self.modulus, len(cluster.instances))
                for pin in cluster.pins:
                    cuts.update((pin, pin + 1))
        self.starts = sorted(cuts - {SPACE})

    def cells(self) -> Iterator[tuple[Cell, float]]:
        """Yield every cell, and its share of the keys."""
        for start, end in zip(self.starts, [*self.starts[1:], SPACE], strict=True):
            for residue in range(self.modulus):
                yield Cell(start, residue), (end - start) / SPACE / self.modulus


class Locator(Generic[T]):
    """A locator finds a key's cell, and gives what `bind` has made of that cell.

    `find` does so for one key, and `find_all` for many. The latter chains built-in iterators, so that no
    Python function is called for each key.
    """

    def __init__(self, layouts: Iterable[Layout], bind: Callable[[Cell], T]) -> None:
        grid = Grid(layouts)
        starts, modulus, modulo_hash = grid.starts, grid.modulus, grid.modulo_hash

        @lru_cache(MAX_CACHED_CELLS)
        def bound(number: int) -> T:
            """`number` is how many starts lie at or below the point, times the modulus, plus the residue."""
            index, residue = divmod(number, modulus)
            return bind(Cell(starts[index - 1], residue))

        def by_point(key: bytes) -> T:
            return bound(bisect_right(starts, point(key)))

        def by_both(key: bytes) -> T:
            assert modulo_hash
            return bound(bisect_right(starts, point(key)) * modulus + modulo_hash(key) % modulus)

        self.find: Callable[[bytes], T]
        self.find_all: Callable[[Iterable[bytes]], Iterator[T]]
        if not modulo_hash:
            self.find = by_point
            self.find_all = lambda keys: map(bound, map(bisect_right, repeat(starts), map(point, keys)))
        elif len(starts) > 1:
            self.find, self.find_all = by_both, partial(map, by_both)
        else:  # with one start, the point makes no difference
            self.find = lambda key: bound(modulo_hash(key) % modulus)
            self.find_all = lambda keys: map(bound, map(mod, map(modulo_hash, keys), repeat(modulus)))

    def split(self, keys: Collection[bytes]) -> dict[T, list[bytes]]:
        """Group the keys by what `find` gives, keeping their order."""
        if len(keys) == 1:
            (key,) = keys
            return {self.find(key): [key]}
        parts: defaultdict[T, list[bytes]] = defaultdict(list)
        for key, found in zip(keys, self.find_all(keys), strict=True):
            parts[found].append(key)
        return parts

    def matching(self, keys: list[bytes]) -> list[bytes]:
        """Return the keys for which `find` gives something true."""
        return list(compress(keys, self.find_all(keys)))
