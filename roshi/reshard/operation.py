"""One run of `roshi reshard` starts, resumes, replans or aborts a reshard, from the checks to the end."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from roshi.errors import ConfigError, InstanceError
from roshi.farm.coordinator import Coordinator
from roshi.pool.lost_state import counters
from roshi.pool.placement.instances import Instance
from roshi.pool.pool import POLL_INTERVAL_S, Pool
from roshi.pool.topology import store
from roshi.pool.topology.copies import without_a_source
from roshi.pool.topology.record import Step, Topology
from roshi.pool.topology.trust import MIN_RESHARD_S
from roshi.reshard import preflight
from roshi.reshard.copier import Copier
from roshi.reshard.decision import Decision, RunKind, choose, lost_share
from roshi.reshard.mover import Mover
from roshi.reshard.plan import Options, Plan, zone_risk
from roshi.reshard.publisher import RETRY_S, Publisher
from roshi.scanning.pace import Pace, with_retries
from roshi.scanning.progress import Progress
from roshi.support.tasks import Tasks


class Timing(NamedTuple):
    """How long to wait for an instance that fails, and the least that retiring an address takes."""

    retry_s: float = RETRY_S
    closing_s: float = MIN_RESHARD_S


@dataclass
class Reshard:
    """A run that is prepared, and afterwards its outcome."""

    farm: Coordinator
    topology: Topology
    decision: Decision
    accept_loss: bool
    #: The reasons against it that the operator may overrule.
    objections: list[str] = field(default_factory=list)
    #: The share of the keys that it gives up with the dead instances.
    lost_share: float = 0.0
    keys_moved: int = 0
    #: How long the run waited, at its end, for servers to see the change.
    closing_s: float = 0.0
    warnings: list[str] = field(default_factory=list)
    #: The share of the keys whose reads stay degraded at the end, until somebody accepts a loss.
    degraded_share: float = 0.0

    @classmethod
    async def prepare(
        cls, farm: Coordinator, options: Options, *, abort: bool = False, accept_loss: bool = False
    ) -> Self | None:
        """Decide and check a run, and change nothing. None means that there is nothing to do."""
        topology = farm.pool.topology
        decision = choose(topology, options, abort=abort)
        if decision is None:
            return None
        operation = cls(farm, topology, decision, accept_loss)
        await operation._check_dead()
        new_plan = decision.plan if decision.kind is RunKind.START else decision.revision
        if new_plan:
            if not operation.aborting and (risk := zone_risk(new_plan.after, farm.settings.quorum)):
                operation.objections.append(risk)
            operation.objections += await preflight.check(
                farm.pool, new_plan, decision.intended, options.target
            )
        return operation

    @property
    def plan(self) -> Plan:
        return self.decision.plan

    @property
    def aborting(self) -> bool:
        return self.decision.kind is RunKind.ABORT

    async def _check_dead(self) -> None:
        pool, members = self.farm.pool, self.topology.instances
        dead = [instance for address, instance in members.items() if address in self.decision.intended.dead]
        self.objections += await preflight.check_dead(pool, dead)
        self.lost_share = lost_share(self.topology, self.decision, [])
        if self.accept_loss:
            return
        if self.lost_share:
            loss = (
                f"{self.lost_share:.1%} of the keys have no current copy except on "
                f"{', '.join(instance.address for instance in dead)}: they would be lost "
                "(--accept-loss goes on without them)"
            )
            raise ConfigError("; ".join([*self.objections, loss]))
        lost = [a for a in members if pool.node(a).lost and a not in self.decision.intended.dead]
        if lost_share(self.topology, self.decision, lost):
            self.objections.append(f"some keys' only other copies are on {', '.join(lost)}, which lost state")

    async def run(self, pace: Pace, progress: Progress, timing: Timing = Timing()) -> None:  # noqa: B008
        pool, intended = self.farm.pool, self.decision.intended
        publisher = Publisher(pool, self.topology, timing.retry_s)
        shared = _SharedProgress(progress, publisher)
        copier = Copier(self.farm.routes, pace, shared, timing.retry_s)
        mover = Mover(pool, publisher, copier, self.plan.readdressed, self.accept_loss)
        self.warnings = mover.warnings
        tasks = Tasks()
        async with publisher.taking_over(intended.instances, self._living_members()):
            if intended is not self.topology:
                await self._begin(publisher)
            published_at = time.monotonic()
            try:
                tasks.start(shared.keep_telling(pool))
                await (mover.backward() if self.aborting else mover.forward())
            finally:
                await tasks.cancel()
            with contextlib.suppress(InstanceError):
                await store.forget_progress(pool.node(min(intended.instances)).bulk)
        self.keys_moved = mover.keys_moved
        orphans = without_a_source(publisher.at, pool.losses(publisher.at.instances))
        self.degraded_share = sum(copies.share for copies in orphans)
        if {instance.address for instance in self.topology.listed} - publisher.at.instances.keys():
            # A server that has not yet seen the change must do so before its instances are switched off.
            self.closing_s = max(0.0, published_at + timing.closing_s - time.monotonic())
            await asyncio.sleep(self.closing_s)

    def _living_members(self) -> list[Instance]:
        """Return the present members that are not declared dead, each at the address that it is to have."""
        new_address = {old.address: address for address, old in self.plan.readdressed.items()}
        return [
            replace(instance, address=new_address.get(address, address))
            for address, instance in self.topology.instances.items()
            if address not in self.decision.intended.dead
        ]

    async def _begin(self, publisher: Publisher) -> None:
        """Store what this run has decided, before it acts on that."""
        pool, intended, revision = self.farm.pool, self.decision.intended, self.decision.revision
        change = intended.change
        assert change
        if former := await preflight.former_addresses(pool, self.plan):
            intended = replace(intended, change=replace(change, former=change.former | former))
        if revision and change.step in (Step.SWITCH, Step.FINISH):  # they are read at once, and lack the keys
            for address in revision.gains.keys() & self.topology.instances.keys():
                await with_retries(
                    publisher.retry_s, counters.note_loss, pool.node(address), self.topology.fence
                )
        # Those that we are leaving behind are fenced too, in case servers still reach them.
        dead = (instance for address, instance in self.topology.instances.items() if address in change.dead)
        await publisher.publish(intended, leaving=[*self.plan.readdressed.values(), *dead])


class _SharedProgress(Progress):
    """Progress that is also left on an instance, from where servers take it for their status.

    It outlasts a mover that stops, so it names the epoch of which it is true.
    """

    def __init__(self, progress: Progress, publisher: Publisher) -> None:
        self._progress = progress
        self._publisher = publisher
        self._note: dict[str, Any] = {"done": 0}

    def begin(self, label: str, total: int | None) -> None:
        self._note.update(label=label, done=0, total=total, epoch=self._publisher.at.epoch)
        self._progress.begin(label, total)

    def advance(self, units: int, keys: int) -> None:
        self._note["done"] += units
        self._progress.advance(units, keys)

    async def keep_telling(self, pool: Pool) -> None:
        while True:
            await pool.note_progress(self._note)
            await asyncio.sleep(POLL_INTERVAL_S)
