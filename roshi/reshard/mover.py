"""The mover carries out a reshard, one step and one epoch at a time.

All state is in the stored topology and every step can be repeated, so a mover that crashed is
replaced by running another. Moving a key is repairing it onto its new owner.
"""

import contextlib
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

from roshi.errors import InstanceError, UnavailableError
from roshi.pool.lost_state import counters
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import Layout
from roshi.pool.pool import Pool
from roshi.pool.topology.copies import all_copies, without_a_source
from roshi.pool.topology.record import LayoutChange, Step, Topology
from roshi.reshard.copier import Copier
from roshi.reshard.plan import Plan
from roshi.reshard.publisher import Publisher
from roshi.scanning.pace import with_retries
from roshi.support.tasks import together

MAX_PASSES = 10
MAX_PAST_LOSSES = 16

#: The loss of each instance that has lost state, by address.
_Losses = dict[str, bytes]


class _State(NamedTuple):
    """What must not change during a pass, for the pass to count."""

    losses: _Losses
    #: How often each destination was connected to. One that reconnects may have restarted.
    connections: dict[str, int]


class Mover:
    """A mover takes one run through the steps.

    `readdressed` has the addresses that the run has given to instances. Afterwards, `warnings` tells of
    instances that lost keys of which there was no other current copy.
    """

    def __init__(
        self, pool: Pool, publisher: Publisher, copier: Copier, readdressed: Container[str], accept_loss: bool
    ) -> None:
        self._pool = pool
        self._publisher = publisher
        self._copier = copier
        self._readdressed = readdressed
        self._accept_loss = accept_loss
        self._retry_s = publisher.retry_s
        #: The state in which the last whole pass ran. While it lasts, no pass is repeated.
        self._verified: _State | None = None
        self.keys_moved = 0
        self.warnings: list[str] = []

    @property
    def _at(self) -> Topology:
        return self._publisher.at

    @property
    def _change(self) -> LayoutChange:
        assert self._at.change
        return self._at.change

    async def forward(self) -> None:
        """Run the steps to the target, from any of them."""
        plan = Plan(self._at.layout, self._change.target)
        await self._catch_up()
        if self._change.step is Step.PREPARE:
            await self._release("prepare", plan.reversed())
            await self._step(Step.COPY, reached=Step.COPY)
        if self._change.step is Step.COPY:
            self.keys_moved = await self._verify("copy", plan)
            await self._step(Step.SWITCH, reached=Step.SWITCH)
        if self._change.step is Step.SWITCH:
            if plan.before.by_id.keys() != plan.after.by_id.keys():
                self._verified = None  # only now do writes wait for the new quorum
            await self._verify("verify", plan)
            await self._step(Step.FINISH, reached=Step.FINISH)
        await self._release("finish", plan)
        if plan.after.max_size < plan.before.max_size:
            await self._copier.trim(self._at)
        await self._end(plan.after)

    async def backward(self) -> None:
        """Run the steps backwards, from any of them."""
        plan = Plan(self._change.target, self._at.layout)
        await self._catch_up()
        if self._change.step is Step.FINISH:
            await self._step(Step.SWITCH, reached=Step.FINISH)
        if self._change.step is Step.SWITCH:
            await self._verify("verify", plan)  # after a finish, the old copies are behind or gone
            await self._step(Step.COPY, reached=Step.SWITCH)
        if self._change.step is Step.COPY:
            await self._verify("refill", None)
            await self._step(Step.PREPARE, reached=self._change.reached)
        if self._change.dead:  # a replacement has been acknowledging writes in their place
            await self._copier.copy(self._at, "repair", plan, ())
        await self._release("undo", plan)
        await self._end(plan.after)

    async def _step(self, step: Step, reached: Step) -> None:
        change = replace(self._change, step=step, reached=reached, former={})
        later = self._at.next(self._at.layout, change)
        await self._publisher.publish(replace(later, past_losses=await self._past_losses()))

    async def _past_losses(self) -> tuple[tuple[str, ...], ...]:
        """Add the losses that a backup must still see once their instances have left the farm."""
        instances = self._at.instances
        nodes = [self._pool.node(address) for address in instances]
        losses = await together(with_retries(self._retry_s, counters.last_refilled, node) for node in nodes)
        names = {
            address: f"{instances[address].name} {loss}"
            for address, loss in zip(instances, losses, strict=True)
            if loss
        }
        staying = {instance.address for instance in self._at.goal.instances}
        found = list(self._at.past_losses)
        for copies in all_copies(self._at) if names else ():
            if copies.current <= names.keys() and not copies.current <= staying:
                found.append(tuple(sorted(names[address] for address in copies.current)))
        return tuple(dict.fromkeys(found))[-MAX_PAST_LOSSES:]

    async def _end(self, layout: Layout) -> None:
        await self._publisher.publish(self._at.next(layout, None), leaving=list(self._at.instances.values()))

    async def _catch_up(self) -> None:
        """Give each readdressed instance the writes that only its old address has."""
        for former, name in self._change.former.items():
            if former in self._at.instances:  # a later run has given the address to a member again
                continue
            self._pool.stay_connected([former])
            for member in self._at.instances.values():
                if member.name == name:
                    await self._take_over_from(former, member)

    async def _take_over_from(self, former: str, member: Instance) -> None:
        node = self._pool.node(member.address)
        loss = (await self._losses()).get(member.address)
        # The last mover may have died before it fenced the old address. READONLY fences it too.
        with contextlib.suppress(InstanceError):
            await self._pool.offer(self._at, replace(member, address=former))
        try:
            await self._copier.catch_up(self._at, former, node)
        except InstanceError as error:
            if error.address != former:
                raise
            await self._note_loss(member.address)
            self._warn(f"{member.name} counts as having lost state, since its old address fails: {error}")
        else:
            # Since an earlier run, it may have lost writes that the old address never had.
            if loss and member.address in self._readdressed and not self._pool.node(former).lost:
                await self._note_refill(member.address, loss)

    async def _note_loss(self, address: str) -> None:
        await with_retries(self._retry_s, counters.note_loss, self._pool.node(address), self._at.fence)

    async def _note_refill(self, address: str, loss: bytes) -> None:
        node = self._pool.node(address)
        await with_retries(self._retry_s, counters.note_refill, node, self._at.fence, loss)

    async def _losses(self) -> _Losses:
        """Ask every instance whether it has lost state. One that lacks the topology gets it first."""

        async def visit(address: str) -> None:
            await self._pool.offer(self._at, self._at.instances[address])
            await counters.heartbeat(self._pool.node(address), self._at.fence, full=True)

        await together(with_retries(self._retry_s, visit, address) for address in self._at.instances)
        return self._pool.losses(self._at.instances)

    async def _verify(self, label: str, plan: Plan | None) -> int:
        """Compare the keys that move, and those of instances that lost state.

        It repeats until a whole pass has run with no further loss and no destination reconnecting.
        Returns how many keys the first pass wrote.
        """
        written: list[int] = []
        state = await self._state(plan)
        while state != self._verified:
            if len(written) == MAX_PASSES:
                raise UnavailableError("instances keep restarting while the data is being copied")
            count, full = await self._copier.copy(self._at, label, plan, state.losses)
            written.append(count)
            before = state
            state = await self._state(plan)
            if state == before:
                state = _State(await self._settle(state.losses, full), state.connections)
                self._verified = state
        return written[0] if written else 0

    async def _state(self, plan: Plan | None) -> _State:
        losses = await self._losses()
        destinations = plan.destinations.difference(self._at.dead) if plan else set()
        return _State(losses, {address: self._pool.link(address).connections for address in destinations})

    async def _settle(self, losses: _Losses, full: set[str]) -> _Losses:
        """Let the instances that a pass has refilled count again, and return the losses that remain.

        Whoever takes the writes of a key that had no source counts as lost, unless the loss is accepted.
        The `full` instances could not be refilled.
        """
        orphans = without_a_source(self._at, losses)
        unfilled: set[str] = set()
        if orphans:
            share = sum(copies.share for copies in orphans)
            warning = f"an instance lost state, and up to {share:.1%} of the keys had no other current copy"
            if self._accept_loss:
                self._warn(f"{warning}: what it lost of them is gone")
            else:
                self._warn(warning)
                unfilled = {address for copies in orphans for address in copies.written}
        for address in unfilled - losses.keys():
            await self._note_loss(address)
        await self._leave_proof_of_loss(losses, spared=unfilled | losses.keys())
        for address in losses.keys() - unfilled - full:
            await self._note_refill(address, losses[address])
        return self._pool.losses(unfilled | (full & losses.keys()))

    async def _leave_proof_of_loss(self, losses: _Losses, spared: set[str]) -> None:
        """Give whoever takes over keys that were given up a loss of its own, and lift that at once.

        Its name stays on the instance, and tells a backup to keep the last checkpoint before it.
        """
        given_up = [copies for copies in all_copies(self._at) if copies.current.issubset(losses)]
        for address in {address for copies in given_up for address in copies.written} - spared:
            await self._note_loss(address)
            if loss := self._pool.node(address).loss:
                await self._note_refill(address, loss)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    async def _release(self, label: str, plan: Plan) -> None:
        """Delete the sources' copies, each after its hand-over. Then refill whoever has lost state."""
        await self._losses()  # the hand-over must know which destinations have lost state
        await self._copier.release(self._at, label, plan, leftovers=self._change.reached is Step.PREPARE)
        if await self._losses():
            self._verified = None
            await self._verify("refill", None)
