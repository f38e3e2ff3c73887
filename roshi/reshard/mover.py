"""Carrying out a reshard, one step and one epoch at a time.

All state is in the stored topology and every step can be repeated, so a mover that crashed is
replaced by running another. Moving a key is repairing it onto its new owner.
"""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from functools import partial

from roshi.cluster.writes import trim_job
from roshi.errors import BusyError, ConfigError, FullError, InstanceError, UnavailableError
from roshi.farm.replicas import on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.sync import synchronise
from roshi.pool.lease import Lease
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import Layout
from roshi.pool.topology import store
from roshi.pool.topology.record import Change, Step, Topology
from roshi.pool.topology.routing import Cell, Grid, Router, owners
from roshi.reshard.plan import Plan
from roshi.reshard.preflight import require_a_copy
from roshi.text import quoted
from roshi.walker.progress import Progress
from roshi.walker.scan import KeyScan, Pace, scan_with_retries, with_retries

#: How long the mover waits for an instance that fails, before it stops and leaves the rest to a rerun.
PATIENCE_S = 20.0
MAX_PASSES = 10
_TRIM_BATCH_KEYS = 50

_Guard = Callable[[], Awaitable[None]]


class _KeeperEmptiedError(Exception):
    pass


class Mover:
    def __init__(self, routes: Routes, topology: Topology, pace: Pace, progress: Progress) -> None:
        self._routes, self._pool, self._pace, self._progress = routes, routes.pool, pace, progress
        #: The topology that the plan was made from, or that we last published. The pool's may be a rival's.
        self._at = topology
        self._verified: object = None
        #: The "emptied" marks that instances had when the last pass that verified them began.
        self._refilled: dict[str, bytes | None] = {}
        self.keys_moved = 0

    async def start(self, plan: Plan) -> None:
        first = self._at.next(plan.before, Change(plan.after, dead=plan.dead))
        async with self._leased(first):
            if self._at.epoch:
                members = [i for i in plan.before.instances if i.address not in plan.dead]
                await self._store(self._at, members)
            # Those that we are leaving behind are fenced too, in case servers still reach them.
            leaving = [
                *plan.readdressed.values(),
                *(i for i in plan.before.instances if i.address in plan.dead),
            ]
            await self._publish(first, also=leaving)
            await self._forward()

    async def resume(self, dead: tuple[str, ...]) -> None:
        if staying := {*self._change.dead, *dead} & {i.address for i in self._change.target.instances}:
            raise ConfigError(f"{min(staying)} is dead and part of the target: go back with --abort")
        async with self._taken_over(dead, self._change.step):
            await self._forward()

    async def abort(self, dead: tuple[str, ...]) -> None:
        """Run the steps backwards, from any of them."""
        async with self._taken_over(dead, Step.PREPARE):
            await self._backward()

    @property
    def _change(self) -> Change:
        assert self._at.change
        return self._at.change

    @contextlib.asynccontextmanager
    async def _leased(self, topology: Topology) -> AsyncIterator[None]:
        self._pool.extra_addresses.update(topology.instances)
        async with Lease(self._pool, "reshard", list(topology.instances)) as self._lease:
            await self._pool.refresh()
            if self._pool.topology != self._at:
                raise BusyError("another reshard changed the farm meanwhile: run the command again")
            yield

    @contextlib.asynccontextmanager
    async def _taken_over(self, dead: tuple[str, ...], readable_at: Step) -> AsyncIterator[None]:
        """The last mover may have died while publishing, so its epoch is first brought to everyone."""
        change = replace(self._change, dead=tuple(sorted({*self._change.dead, *dead})))
        amended = self._at.next(self._at.layout, change)
        require_a_copy(replace(amended, change=replace(change, step=readable_at)))
        async with self._leased(amended):
            await self._store(self._at, list(amended.instances.values()))
            if change != self._change:
                await self._publish(amended)
            yield

    async def _forward(self) -> None:
        plan = Plan(self._at.layout, self._change.target)
        if self._change.step is Step.PREPARE:
            await self._drop("prepare", plan.reversed())
            await self._step(Step.COPY)
        if self._change.step is Step.COPY:
            self.keys_moved = await self._copy("copy", plan)
            await self._verify(plan)
            await self._step(Step.SWITCH)
        if self._change.step is Step.SWITCH:
            if plan.before.by_id.keys() != plan.after.by_id.keys():
                self._verified = None  # only now do writes wait for the new quorum
            await self._verify(plan)
            await self._step(Step.FINISH)
        await self._let_go("finish", plan, shared=Step.SWITCH)
        if plan.after.max_size < plan.before.max_size:
            self._progress.begin("trim", None)
            for instance in plan.after.instances:
                await self._trim(instance.address, lambda key: True, plan.after.max_size)
        await self._end(plan.after)

    async def _backward(self) -> None:
        plan = Plan(self._change.target, self._at.layout)
        if self._change.step is Step.FINISH:
            await self._step(Step.SWITCH)
        if self._change.step is Step.SWITCH:
            await self._verify(plan)  # after a finish, the old copies are behind or gone
            await self._step(Step.COPY)
        if self._change.step is Step.COPY:
            await self._step(Step.PREPARE)
        if self._change.dead:
            await self._copy("repair", plan)  # a replacement has been acknowledging writes in their place
        await self._let_go("undo", plan, shared=Step.COPY)
        await self._end(plan.after)

    async def _let_go(self, label: str, plan: Plan, shared: Step) -> None:
        """Delete what the plan's losers hold, but never while it may be the last copy.

        If an instance that keeps those keys turns out empty, go back to the step at which both
        sides hold them, and refill it from what is left.
        """
        resting = self._change.step
        for _ in range(MAX_PASSES):
            with contextlib.suppress(_KeeperEmptiedError):
                return await self._drop(label, plan, partial(self._require_keepers, plan))
            await self._step(shared)
            self._verified = None
            await self._verify(plan)
            await self._step(resting)
        raise UnavailableError("instances keep losing their data")

    async def _marks(self, plan: Plan) -> dict[str, bytes | None]:
        """The marks of the plan's keepers. Each must answer, and have the topology."""

        async def mark(address: str) -> tuple[str, bytes | None]:
            link = self._pool.node(address).requests
            if (found := await store.read(link, self._at)).topology is None:
                await self._pool.offer(self._at, self._at.instances[address])
                found = await store.read(link, self._at)
            return address, found.emptied

        keepers = plan.keepers - set(self._at.dead)
        return dict([await with_retries(partial(mark, address), PATIENCE_S) for address in keepers])

    async def _require_keepers(self, plan: Plan) -> None:
        marks = await self._marks(plan)
        if any(mark not in (None, self._refilled.get(address)) for address, mark in marks.items()):
            raise _KeeperEmptiedError

    async def _step(self, step: Step) -> None:
        await self._publish(self._at.next(self._at.layout, replace(self._change, step=step)))

    async def _end(self, layout: Layout) -> None:
        await self._publish(self._at.next(layout, None), also=list(self._at.instances.values()))

    async def _publish(self, topology: Topology, also: list[Instance] | None = None) -> None:
        """Compare-and-set on every instance. `also` are told if they can be, and need not be."""
        needed = [
            instance for address, instance in topology.instances.items() if address not in self._at.dead
        ]
        await self._store(topology, needed)
        self._pool.adopt(topology)
        self._at = topology
        for instance in also or ():
            if instance not in needed:
                with contextlib.suppress(InstanceError):
                    await self._pool.offer(topology, instance)

    async def _store(self, topology: Topology, instances: list[Instance]) -> None:
        # Any two movers start with the same old member, which so decides between them.
        members = {instance.address for instance in self._at.layout.instances}
        for instance in sorted(instances, key=lambda i: (i.address not in members, i.address)):
            if await with_retries(partial(self._pool.offer, topology, instance), PATIENCE_S) != topology:
                raise BusyError(f"another reshard has changed the topology on {instance.address}")

    async def _verify(self, plan: Plan) -> None:
        """Check every moved key again, until a whole pass has run with no instance restarting."""
        for _ in range(MAX_PASSES):
            await self._lease.renew()
            marks = await self._marks(plan)
            now = self._lease.lapses, marks, {a: self._pool.node(a).requests.connections for a in marks}
            if now == self._verified:
                return
            await self._copy("verify", plan)
            self._verified, self._refilled = now, marks
        raise UnavailableError("instances keep restarting while the data is being copied")

    async def _copy(self, label: str, plan: Plan) -> int:
        """Returns how many keys had to be written."""
        written = 0

        def moves(cell: Cell) -> bool:
            return owners(plan.before, cell) != owners(plan.after, cell)

        async def copy(keys: list[bytes]) -> None:
            nonlocal written
            outcome = await synchronise(self._routes, keys)
            if outcome.foreign:
                raise ConfigError(
                    f"cannot move the key {quoted(min(outcome.foreign))}: another type has its name"
                )
            for error in outcome.failures.values():
                # A full instance can still be read, and may be the reason for the reshard.
                if not isinstance(error, FullError) or error.address in plan.gains:
                    raise error
            written += len(outcome.divergent)
            self._progress.advance(outcome.sets, len(keys))

        if share := sum(share for cell, share in Grid(self._at.layouts).cells() if moves(cell)):
            key_scan = KeyScan(self._routes, PATIENCE_S)
            self._progress.begin(label, round(await key_scan.size() * share))
            keys = key_scan.keys(Router(self._at.layouts, moves).find)
            await self._pace.run(keys, lambda batch: with_retries(partial(copy, batch), PATIENCE_S))
            if key_scan.failures:
                raise next(iter(key_scan.failures.values()))
        return written

    async def _drop(self, label: str, plan: Plan, guard: _Guard | None = None) -> None:
        """Delete from each instance the keys that it has before the plan and not after it."""
        self._progress.begin(label, None)
        losers = Router(self._at.layouts, lambda cell: owners(plan.before, cell) - owners(plan.after, cell))
        for address in plan.losses.keys() - set(self._at.dead):
            await self._trim(address, partial(_among, address, losers.find), 0, guard)

    async def _trim(
        self, address: str, chosen: Callable[[bytes], bool], max_size: int, guard: _Guard | None = None
    ) -> None:
        node = self._pool.node(address)

        async def trim_at(keys: list[bytes], view: View) -> None:
            if view.topology != self._at:  # what is safe to delete holds only for our own epoch
                raise BusyError("another reshard has taken over")
            await node.bulk.run(trim_job(keys, max_size), self._at.fence)

        async def trim(keys: list[bytes]) -> None:
            if guard:
                await guard()
            await with_retries(partial(on_current_view, self._routes, partial(trim_at, keys)), PATIENCE_S)
            self._progress.advance(len(keys), len(keys))

        found = (list(filter(chosen, keys)) async for keys in scan_with_retries(node, PATIENCE_S))
        await replace(self._pace, batch_keys=_TRIM_BATCH_KEYS).run(found, trim)


def _among(address: str, addresses_of: Callable[[bytes], set[str]], key: bytes) -> bool:
    return address in addresses_of(key)
