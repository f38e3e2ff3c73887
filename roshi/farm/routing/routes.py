"""For each key: the instances to call, and which of their answers are enough."""

import asyncio
import random
from collections.abc import Callable, Container
from functools import cache, cached_property

from roshi.farm.settings import Quorum
from roshi.pool.connections.link import Link
from roshi.pool.pool import Pool
from roshi.pool.topology.routing import Cell, Grid, Locator, Replica, replicas

#: Whether the answers of a set of instances, one bit each, are enough.
Enough = Callable[[int], bool]
#: Where a job goes: the link to an instance, and the instance's bit.
Target = tuple[Link, int]


def never(bits: int) -> bool:
    """The `Enough` of a job that waits for every replica."""
    return False


class Route:
    """The replicas of all the keys that have the same owners.

    While clusters are added or removed, a quorum must hold among the old ones and among the new.
    """

    def __init__(self, view: "View", found: tuple[Replica, ...]) -> None:
        node_at, read_layouts = view.pool.node, view.topology.read_layouts
        self.new_future: Callable[[], asyncio.Future[None]] = asyncio.get_running_loop().create_future
        self.fence = view.topology.fence
        self.topology, self.now_s = view.topology, view.now_s
        self.expiries = view.expiries
        self.max_size, self.policies = view.topology.max_size, view.topology.policies
        self.nodes = [node_at(address) for replica in found for address in replica.writers]
        bits = {node.address: 1 << index for index, node in enumerate(self.nodes)}
        self.writers = [(node.writes, bits[node.address]) for node in self.nodes]
        self.node_of = {bits[node.address]: node for node in self.nodes}
        self.everyone = sum(bits.values())
        #: New owners, during a reshard: their cluster's acknowledgement waits for them.
        self.joining = {a for r in found if r.readers for a in r.writers if a not in r.readers}
        #: Those that take writes and serve no reads, since a reshard brings them in or leaves them behind.
        self.unread = {a for replica in found for a in replica.writers if a not in replica.readers}
        self._readers = [
            [(node_at(a), bits[a]) for a in replica.readers] for replica in found if replica.readers
        ]
        self.mirrored = any(len(mirrors) > 1 for mirrors in self._readers)
        self._sole_readers = [(mirrors[0][0].requests, mirrors[0][1]) for mirrors in self._readers]
        masks = {replica.cluster: sum(bits[address] for address in replica.writers) for replica in found}

        def holds(need: Callable[[int], int], counts: Callable[[int], bool]) -> bool:
            return all(
                sum(counts(masks[c]) for c in layout.by_id if masks[c]) >= need(len(layout.clusters))
                for layout in read_layouts
            )

        self.written: Enough = cache(lambda got: holds(view.quorum.writes, lambda mask: got & mask == mask))
        self.seen: Enough = cache(lambda got: holds(view.quorum.reads, lambda mask: got & mask != 0))
        #: It is false if so many replicas were declared dead that no write can have its quorum.
        self.writable = self.written(self.everyone)

    def bulk_writers(self) -> list[Target]:
        """The bulk connections, except to an instance that is down: its link for requests fails at once."""
        return [(node.requests if node.fault else node.bulk, bit) for bit, node in self.node_of.items()]

    def readers(self) -> list[Target]:
        """One instance of each cluster. Mirrors share the reads, and the healthy ones go first."""
        if not self.mirrored:
            return self._sole_readers
        chosen = (min(mirrors, key=lambda m: (m[0].unfitness, random.random())) for mirrors in self._readers)
        return [(node.requests, bit) for node, bit in chosen]

    def writable_without(self, failed: Container[str]) -> bool:
        """Whether a write has its quorum when the instances at these addresses fail."""
        return self.written(sum(bit for link, bit in self.writers if link.address not in failed))

    def readable_without(self, failed: Container[str]) -> bool:
        """Whether a read has its quorum without the instances at these addresses."""
        return self.seen(
            sum(bit for found in self._readers for node, bit in found if node.address not in failed)
        )

    def cap(self, key: bytes) -> int:
        """The most events of a key."""
        return self.policies.find(key).max_size or self.max_size

    def caps(self, keys: list[bytes]) -> int | list[int]:
        return list(map(self.cap, keys)) if self.policies else self.max_size


class View:
    """The routes of one epoch."""

    def __init__(self, pool: Pool, quorum: Quorum) -> None:
        self.pool, self.quorum, self.topology = pool, quorum, pool.topology
        self.now_s = pool.now_s
        self._routes: dict[tuple[Replica, ...], Route] = {}
        router = Locator(self.topology.layouts, self._bind)
        self.route, self.routes, self.split = router.find, router.find_all, router.split

    def expiries(self, keys: list[bytes]) -> dict[bytes, float]:
        policies = self.topology.policies
        return policies.expiries(keys, self.now_s()) if policies else {}

    def _bind(self, cell: Cell) -> Route:
        found = replicas(self.topology, cell)
        if found not in self._routes:
            self._routes[found] = Route(self, found)
        return self._routes[found]

    @cached_property
    def all_routes(self) -> set[Route]:
        return {self._bind(cell) for cell, _ in Grid(self.topology.layouts).cells()}


class Routes:
    """Hands out the view of the pool's current topology."""

    def __init__(self, pool: Pool, quorum: Quorum) -> None:
        self.pool, self.quorum = pool, quorum
        self._view: View | None = None

    def current(self) -> View:
        view = self._view
        if view is None or view.topology is not self.pool.known:
            view = self._view = View(self.pool, self.quorum)
        return view
