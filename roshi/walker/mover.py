"""Carrying out a reshard, one step and one epoch at a time.

All state is in the stored topology and every step can be repeated, so a mover that crashed is
replaced by running another. Moving a key is repairing it onto its new owner.
"""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import replace
from functools import partial

from roshi.cluster.writes import trim_job
from roshi.errors import BusyError, ConfigError, InstanceError, UnavailableError
from roshi.farm.holders import on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.sync import synchronise
from roshi.pool.address import Instance
from roshi.pool.layout import Layout
from roshi.pool.lease import Lease
from roshi.pool.routing import Cell, Grid, Router, owners
from roshi.pool.topology import Change, Step, Topology
from roshi.text import quoted
from roshi.walker.plan import Plan
from roshi.walker.preflight import require_a_copy
from roshi.walker.progress import Progress
from roshi.walker.sweep import Pace, Sweep, patiently, scan_patiently

#: How long the mover waits for an instance that fails, before it stops and leaves the rest to a rerun.
PATIENCE_S = 20.0
MAX_PASSES = 10
_DROP_BATCH_KEYS = 50


class Mover:
    def __init__(self, routes: Routes, topology: Topology, pace: Pace, progress: Progress) -> None:
        self._routes, self._pool, self._pace, self._progress = routes, routes.pool, pace, progress
        #: The topology that the plan was made from, or that we last published. The pool's may be a rival's.
        self._at = topology
        self._verified: object = None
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
        if staying := set(dead) & {instance.address for instance in self._change.target.instances}:
            raise ConfigError(f"{min(staying)} is part of the target: pass --abort as well")
        async with self._taken_over(dead):
            await self._forward()

    async def abort(self, dead: tuple[str, ...]) -> None:
        """Run the steps backwards. From the last one, old copies may be gone, so the data moves back."""
        change = self._change
        if change.step is Step.FINISH and not change.aborting and (change.dead or dead):
            raise ConfigError("too late to go back to a dead instance: run the reshard again to finish it")
        async with self._taken_over(dead):
            if change.step is Step.FINISH and not change.aborting:
                await self._publish(self._at.next(change.target, Change(self._at.layout, aborting=True)))
            await (self._forward() if self._change.aborting else self._backward())

    @property
    def _change(self) -> Change:
        assert self._at.change
        return self._at.change

    @contextlib.asynccontextmanager
    async def _leased(self, topology: Topology) -> AsyncIterator[None]:
        self._pool.guests.update(topology.instances)
        async with Lease(self._pool, "reshard", list(topology.instances)) as self._lease:
            await self._pool.refresh()
            if self._pool.topology != self._at:
                raise BusyError("another reshard changed the farm meanwhile: run the command again")
            yield

    @contextlib.asynccontextmanager
    async def _taken_over(self, dead: tuple[str, ...]) -> AsyncIterator[None]:
        """The last mover may have died while publishing, so its epoch is first brought to everyone."""
        change = replace(self._change, dead=tuple(sorted({*self._change.dead, *dead})))
        amended = self._at.next(self._at.layout, change)
        require_a_copy(amended)
        async with self._leased(amended):
            await self._store(self._at, list(amended.instances.values()))
            if change != self._change:
                await self._publish(amended)
            yield

    async def _forward(self) -> None:
        plan = Plan(self._at.layout, self._change.target)
        if self._change.step is Step.PREPARE:
            await self._drop("prepare", plan.after, plan.before, plan.gains)
            await self._step(Step.COPY)
        if self._change.step is Step.COPY:
            await self._copy("copy", plan)
            await self._verify(plan)
            await self._step(Step.SWITCH)
        if self._change.step is Step.SWITCH:
            if plan.before.by_id.keys() != plan.after.by_id.keys():
                self._verified = None  # only now do writes wait for the new quorum
            await self._verify(plan)
            await self._step(Step.FINISH)
        await self._drop("finish", plan.before, plan.after, plan.losses)
        if plan.after.max_size < plan.before.max_size:
            self._progress.begin("trim", None)
            for instance in plan.after.instances:
                await self._trim(instance.address, lambda key: True, plan.after.max_size)
        await self._end(plan.after)

    async def _backward(self) -> None:
        plan = Plan(self._at.layout, self._change.target)
        if self._change.step is Step.SWITCH:
            await self._step(Step.COPY)
        if self._change.step is Step.COPY:
            await self._step(Step.PREPARE)
        if self._change.dead:
            await self._copy("repair", plan)  # a replacement has been acknowledging writes in their place
        await self._drop("undo", plan.after, plan.before, plan.gains)
        await self._end(plan.before)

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
            if await patiently(partial(self._pool.offer, topology, instance), PATIENCE_S) != topology:
                raise BusyError(f"another reshard has changed the topology on {instance.address}")

    async def _disturbances(self, plan: Plan) -> object:
        """Differs from what it was if a new owner may have lost what was copied to it."""
        await self._lease.renew()
        return self._lease.lapses, [self._pool.node(address).requests.connections for address in plan.gains]

    async def _verify(self, plan: Plan) -> None:
        """Check every moved key again, until a whole pass has run with no instance restarting."""
        for _ in range(MAX_PASSES):
            if (now := await self._disturbances(plan)) == self._verified:
                return
            await self._copy("verify", plan)
            self._verified = now
        raise UnavailableError("instances keep restarting while the data is being copied")

    async def _copy(self, label: str, plan: Plan) -> None:
        if not (plan.gains or plan.losses):
            return

        def moves(cell: Cell) -> bool:
            return owners(plan.before, cell) != owners(plan.after, cell)

        async def copy(keys: list[bytes]) -> None:
            outcome = await synchronise(self._routes, keys)
            if outcome.foreign:
                raise ConfigError(
                    f"cannot move the key {quoted(min(outcome.foreign))}: another type has its name"
                )
            self.keys_moved += len(outcome.divergent - outcome.unrepaired) if label == "copy" else 0
            if outcome.failures:
                raise next(iter(outcome.failures.values()))
            self._progress.advance(outcome.sets, len(keys))

        sweep = Sweep(self._routes, PATIENCE_S)
        share = sum(share for cell, share in Grid(self._at.layouts).cells() if moves(cell))
        self._progress.begin(label, round(await sweep.size() * share))
        keys = sweep.keys(Router(self._at.layouts, moves).find)
        await self._pace.run(keys, lambda batch: patiently(partial(copy, batch), PATIENCE_S))
        if sweep.failures:
            raise next(iter(sweep.failures.values()))

    async def _drop(self, label: str, holding: Layout, other: Layout, addresses: Iterable[str]) -> None:
        """Delete from each address the keys that it has in one layout and not in the other."""
        self._progress.begin(label, None)
        unwanted = Router(self._at.layouts, lambda cell: owners(holding, cell) - owners(other, cell)).find
        for address in set(addresses) - set(self._at.dead):
            await self._trim(address, partial(_among, address, unwanted), 0)

    async def _trim(self, address: str, chosen: Callable[[bytes], bool], max_size: int) -> None:
        node = self._pool.node(address)

        async def trim(keys: list[bytes], view: View) -> None:
            if view.topology != self._at:  # what is safe to delete holds only for our own epoch
                raise BusyError("another reshard has taken over")
            await node.bulk.run(trim_job(keys, max_size), self._at.fence)

        async for found in scan_patiently(node, PATIENCE_S):
            keys = list(filter(chosen, found))
            for at in range(0, len(keys), _DROP_BATCH_KEYS):
                batch = partial(trim, keys[at : at + _DROP_BATCH_KEYS])
                await patiently(partial(on_current_view, self._routes, batch), PATIENCE_S)
            self._progress.advance(len(keys), len(keys))


def _among(address: str, addresses_of: Callable[[bytes], set[str]], key: bytes) -> bool:
    return address in addresses_of(key)
