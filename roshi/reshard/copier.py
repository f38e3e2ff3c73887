"""A reshard passes over the data to copy keys, and to take them off their sources.

A source hands each copy over to its destinations before it deletes that copy. `deletion` has the rules.
"""

from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial

from roshi.cluster.writes import Purge, unlink_job
from roshi.errors import BusyError, ConfigError, FullError, WrongTypeError
from roshi.farm.repair.copying import offers
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.sync import Mode, synchronise
from roshi.farm.repair.versions import Digests, Version, stretches
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Route, Routes, View
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.lost_state.rule import Identity
from roshi.pool.topology.record import Topology
from roshi.pool.topology.routing import Cell, Grid, Locator, owners
from roshi.reshard.deletion import destinations, is_obsolete, may_delete, sets_lacking
from roshi.reshard.plan import Plan
from roshi.scanning.pace import Pace, Pages, with_retries
from roshi.scanning.progress import Progress
from roshi.scanning.scan import KeyFilter, KeyScan, count_sets, scan_instance
from roshi.support.text import quoted

#: The versions of each key's set that are to be compared.
_Versions = dict[bytes, list[Version]]


class Copier:
    """A copier makes the passes. Each is for one epoch, `at`, and stops if the farm has moved on."""

    def __init__(self, routes: Routes, pace: Pace, progress: Progress, retry_s: float) -> None:
        self._routes = routes
        self._pace = pace
        self._progress = progress
        self._retry_s = retry_s
        self._node = routes.pool.node

    async def copy(
        self, at: Topology, label: str, plan: Plan | None, lost: Collection[str]
    ) -> tuple[int, set[str]]:
        """Make equal, on all their replicas, the keys that the plan moves and those of the `lost` instances.

        Returns how many keys had to be written, and the instances that were too full to take them.
        """
        written = 0
        full: set[str] = set()

        def chosen(cell: Cell) -> bool:
            old = owners(at.layouts[0], cell)
            new = owners(at.layouts[-1], cell)
            return (plan is not None and old != new) or not (old | new).isdisjoint(lost)

        async def copy(keys: list[bytes]) -> None:
            nonlocal written
            outcome = await synchronise(self._routes, keys, Mode.MOVE)
            if outcome.foreign and plan:
                raise ConfigError(
                    f"cannot move the key {quoted(min(outcome.foreign))}: another type has its name"
                )
            for error in outcome.failures.values():
                # A full instance can still be read, and may be the reason for the reshard.
                if not isinstance(error, FullError) or (plan and error.address in plan.destinations):
                    raise error
                full.add(error.address)
            written += len(outcome.divergent)
            self._progress.advance(outcome.sets, len(keys))

        if cells := {cell: share for cell, share in Grid(at.layouts).cells() if chosen(cell)}:
            scan = KeyScan(self._routes, self._retry_s)
            self._progress.begin(label, round(await scan.size() * sum(cells.values())))
            involved: set[str] = set()
            for cell in cells:
                for layout in at.layouts:
                    involved |= owners(layout, cell)
            keys = scan.keys(Locator(at.layouts, chosen).matching, on=involved)
            await self._pace.run(keys, lambda batch: with_retries(self._retry_s, copy, batch))
            if scan.failures:
                raise next(iter(scan.failures.values()))
        return written, full

    async def release(self, at: Topology, label: str, plan: Plan, *, leftovers: bool) -> None:
        """Take off each instance the keys that it has before the plan and not after it.

        A copy that no living instance can take stays where it is.
        """
        for source in await self._begin(label, sorted(plan.sources - set(at.dead))):
            await self._release(at, plan, source, leftovers)

    async def _begin(self, label: str, addresses: Iterable[str]) -> list[Node]:
        """Announce a pass over all the sets of these instances."""
        nodes = list(map(self._node, addresses))
        self._progress.begin(label, await count_sets(nodes))
        return nodes

    async def _release(self, at: Topology, plan: Plan, source: Node, leftovers: bool) -> None:
        def takers(cell: Cell) -> frozenset[str]:
            if source.address not in owners(plan.before, cell) - owners(plan.after, cell):
                return frozenset()
            return frozenset(destinations(plan.before, plan.after, at.dead, cell, source.address))

        locator = Locator(at.layouts, takers)

        async def release(route: Route, keys: list[bytes]) -> None:
            for addresses, part in locator.split(keys).items():
                nodes = list(map(self._node, addresses))
                await hand_over(route, source, nodes, part, leftovers=leftovers)
                await source.bulk.run(unlink_job(part), at.fence)

        await self._over(at, source, release, locator.matching)

    async def catch_up(self, at: Topology, former_address: str, member: Node) -> None:
        """Give a readdressed member what was written to its old address, which is another Redis."""
        source = self._node(former_address)
        source.assign(Identity(member.identity.name.decode()))

        async def catch_up(route: Route, keys: list[bytes]) -> None:
            if member in route.nodes:
                await hand_over(route, source, [member], keys)

        await self._begin("catch up", [former_address])
        await self._over(at, source, catch_up)

    async def trim(self, at: Topology) -> None:
        """Cut every key's events down to its cap. Its tombstones are left to a walk."""

        async def trim(node: Node, route: Route, keys: list[bytes]) -> None:
            replicas = Replicas(route, [node])
            await replicas.purge({key: Purge(max_size=route.cap(key)) for key in keys})
            for error in replicas.failures.values():
                if not isinstance(error, WrongTypeError):
                    raise error

        alive = (i.address for i in at.layouts[-1].instances if i.address not in at.dead)
        for node in await self._begin("trim", alive):
            await self._over(at, node, partial(trim, node))

    async def _over(
        self,
        at: Topology,
        node: Node,
        work: Callable[[Route, list[bytes]], Awaitable[None]],
        wanted: KeyFilter | None = None,
    ) -> None:
        """Do some work on the keys that one instance has, route by route."""

        async def in_view(keys: list[bytes], view: View) -> None:
            if not view.topology.is_same_as(at):  # what is safe to delete holds only for our own epoch
                raise BusyError("another reshard has taken over")
            for route, part in view.split(keys).items():
                await work(route, part)

        async def on_batch(keys: list[bytes]) -> None:
            await with_retries(self._retry_s, on_current_view, self._routes, partial(in_view, keys))
            self._progress.advance(len(keys), len(keys))

        async def found() -> Pages:
            async for sets in scan_instance(self._routes, node, self._retry_s):
                keys = list(dict.fromkeys(sets if wanted is None else wanted(sets)))
                yield keys
                self._progress.advance(len(sets) - len(keys), 0)

        await self._pace.run(found(), on_batch)


async def hand_over(
    route: Route, source: Node, destinations: Collection[Node], keys: list[bytes], *, leftovers: bool = False
) -> None:
    """Give each destination all that the source's copies add to its own, or raise.

    Of `leftovers` that are obsolete, only the tombstones are given.
    """
    replicas = Replicas(route, [source, *destinations])
    digests = await Digests.take(replicas, keys, exact=True)
    if source.bulk in digests.found and not digests.all_equal:
        lost = [node.address for node in destinations if node.lost]
        for deleted, versions in _to_compare(digests, source.bulk, lost, leftovers).items():
            async for batch in stretches(replicas, versions, deleted):
                differences = [found for stretch in batch.values() for found in stretch.differences()]
                added = offers(found for found in differences if source.bulk in found.holders)
                await replicas.offer(added, deleted, bounded=False)

    holding = {link.address for link in digests.found} - replicas.failures.keys() - {source.address}
    if source.address not in replicas.failures and may_delete([n.address for n in destinations], holding):
        return
    for error in replicas.failures.values():
        raise error
    raise ConfigError(
        f"{source.address} has the only copy of the key {quoted(keys[0])}, and nobody can take it"
    )


def _to_compare(digests: Digests, source: Link, lost: list[str], leftovers: bool) -> dict[bool, _Versions]:
    """List the sets that may add to a destination's, by whether they are tombstones, which go first.

    Each destination is a version of its own, since a delete must not rest on what another one holds.
    """
    to_compare: dict[bool, _Versions] = {True: {}, False: {}}
    for index, key in enumerate(digests.keys):
        theirs = digests.copies(index)
        own = theirs.pop(source)
        obsolete = leftovers and is_obsolete({link.address: copy for link, copy in theirs.items()}, lost)
        for link, copy in theirs.items():
            for deleted in sets_lacking(own, copy):
                if deleted or not obsolete:
                    versions = to_compare[deleted].setdefault(key, [Version([source], own[deleted])])
                    versions.append(Version([link], copy[deleted]))
    return to_compare
