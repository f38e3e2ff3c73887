"""One run of `roshi reshard`: starting, resuming, replanning or aborting, from the checks to the end."""

import asyncio
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.pool.lost_state import counters
from roshi.pool.pool import POLL_INTERVAL_S, Pool
from roshi.pool.topology.record import Step, Topology
from roshi.pool.topology.trust import MIN_RESHARD_S
from roshi.reshard import preflight
from roshi.reshard.copier import Copier
from roshi.reshard.decision import Decision, RunKind, choose, lost_share
from roshi.reshard.mover import Mover
from roshi.reshard.plan import Options, Plan, zone_risk
from roshi.reshard.publisher import RETRY_S, Publisher
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.support.tasks import Tasks


class Timing(NamedTuple):
    """How long to wait for an instance that fails, and the least that retiring an address takes."""

    retry_s: float = RETRY_S
    closing_s: float = MIN_RESHARD_S


@dataclass
class Reshard:
    """A prepared run. The operator may overrule `objections`. `lost_share` of the keys are given up."""

    farm: Coordinator
    topology: Topology
    decision: Decision
    accept_loss: bool
    objections: list[str] = field(default_factory=list)
    lost_share: float = 0.0
    keys_moved: int = 0
    #: How long the run waited, at its end, for servers to see the change.
    closing_s: float = 0.0
    warnings: list[str] = field(default_factory=list)

    @classmethod
    async def prepare(
        cls, farm: Coordinator, options: Options, *, abort: bool = False, accept_loss: bool = False
    ) -> Self | None:
        """Changes nothing. None means that there is nothing to do; what can never be right raises."""
        topology = farm.pool.topology
        if (decision := choose(topology, options, abort=abort)) is None:
            return None
        operation = cls(farm, topology, decision, accept_loss)
        await operation._check_dead()
        if decision.kind in (RunKind.START, RunKind.REPLAN):
            plan = decision.revision or decision.plan
            operation.objections += filter(None, [zone_risk(plan.after, farm.settings.quorum)])
            operation.objections += await preflight.check(farm.pool, plan, decision.intended, options.target)
        return operation

    @property
    def plan(self) -> Plan:
        return self.decision.plan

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
        pool, intended, plan = self.farm.pool, self.decision.intended, self.plan
        new_address = {old.address: address for address, old in plan.readdressed.items()}
        members = [
            replace(instance, address=new_address.get(address, address))
            for address, instance in self.topology.instances.items()
            if address not in intended.dead
        ]
        publisher, tasks = Publisher(pool, self.topology, timing.retry_s), Tasks()
        aborting = self.decision.kind is RunKind.ABORT
        shared = _SharedProgress(progress, aborting)
        copier = Copier(self.farm.routes, pace, shared, timing.retry_s)
        mover = Mover(pool, publisher, copier, plan.readdressed, self.accept_loss)
        self.warnings = mover.warnings
        async with publisher.taking_over(intended.instances, members):
            if intended is not self.topology:
                await self._begin(publisher)
            published_at = time.monotonic()
            try:
                tasks.start(shared.keep_telling(pool))
                await (mover.backward() if aborting else mover.forward())
            finally:
                await tasks.cancel()
        self.keys_moved = mover.keys_moved
        if {instance.address for instance in self.topology.listed} - publisher.at.instances.keys():
            # A server that has not yet seen the change must do so before its instances are switched off.
            self.closing_s = max(0.0, published_at + timing.closing_s - time.monotonic())
            await asyncio.sleep(self.closing_s)

    async def _begin(self, publisher: Publisher) -> None:
        pool, intended, revision = self.farm.pool, self.decision.intended, self.decision.revision
        change = intended.change
        assert change
        if former := await preflight.former_addresses(pool, self.plan):
            intended = replace(intended, change=replace(change, former=change.former | former))
        if revision and change.step in (Step.SWITCH, Step.FINISH):  # they are read at once, and lack the keys
            for address in revision.gains.keys() & self.topology.instances.keys():
                await counters.note_loss(pool.node(address), self.topology.fence)
        # Those that we are leaving behind are fenced too, in case servers still reach them.
        dead = (instance for address, instance in self.topology.instances.items() if address in change.dead)
        await publisher.publish(intended, leaving=[*self.plan.readdressed.values(), *dead])


class _SharedProgress(Progress):
    """Progress that is also left on an instance, from where servers take it for their status."""

    def __init__(self, progress: Progress, aborting: bool) -> None:
        self._progress = progress
        self._note: dict[str, Any] = {"label": "", "done": 0, "total": None, "aborting": aborting}

    def begin(self, label: str, total: int | None) -> None:
        self._note.update(label=label, done=0, total=total)
        self._progress.begin(label, total)

    def advance(self, units: int, keys: int) -> None:
        self._note["done"] += units
        self._progress.advance(units, keys)

    async def keep_telling(self, pool: Pool) -> None:
        while True:
            await pool.note_progress(self._note)
            await asyncio.sleep(POLL_INTERVAL_S)
