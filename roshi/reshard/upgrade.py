"""An upgrade takes a modulo farm, or one of an earlier format, to the current format in one epoch.

No data moves. A reshard that is under way stays at its step, and is resumed afterwards.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Self

from roshi.errors import ConfigError, FullError, InstanceError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.placement.instances import Instance
from roshi.pool.pool import Pool
from roshi.pool.settings import PoolSettings
from roshi.pool.topology import store
from roshi.pool.topology.record import Topology
from roshi.reshard import preflight
from roshi.reshard.publisher import Publisher


@asynccontextmanager
async def opened_for_upgrade(settings: PoolSettings) -> AsyncIterator[Pool]:
    """Open a farm of any format. Nothing else may open one of an earlier format."""
    farm = Coordinator(settings, FarmSettings(), bootstrap=False)
    farm.pool.upgrading = True
    named = tuple(instance for instance in settings.spec.instances if instance.name != instance.address)
    farm.pool.expect(replace(settings.spec, clusters=(named,)))
    async with farm:
        yield farm.pool


@dataclass
class Upgrade:
    """A prepared upgrade. The operator may overrule its `objections`.

    It goes on without the `absent` addresses, since only an upgraded farm can replace or readdress them.
    `moved` are those of them that the settings list under a new address.
    """

    pool: Pool
    topology: Topology
    objections: list[str] = field(default_factory=list)
    absent: set[str] = field(default_factory=set)
    moved: list[Instance] = field(default_factory=list)

    @classmethod
    async def prepare(cls, pool: Pool) -> Self | None:
        """Check the instances, and change nothing. None means that the farm has the current format."""
        await pool.refresh()
        if not pool.topology.needs_upgrade:
            return None
        upgrade = cls(pool, pool.topology)
        await upgrade._find_absent()
        await upgrade._find_moved()
        if upgrade.absent == upgrade.topology.instances.keys() and not upgrade.moved:
            raise UnavailableError(f"no instance can store the upgrade: {upgrade.objections[0]}")
        upgrade.objections += await preflight.check_modulo(pool)
        return upgrade

    async def run(self) -> None:
        topology = self.topology
        publisher = Publisher(self.pool, topology, absent=self.absent)
        async with publisher.taking_over(topology.instances, list(topology.instances.values())):
            await publisher.publish(topology.next(topology.layout, topology.change), leaving=self.moved)
        await self.pool.refresh()  # this starts the counters, by which a loss is told from now on

    async def _find_absent(self) -> None:
        for address in self.topology.instances:
            if cause := await self._why_absent(address):
                if not self.topology.epoch:
                    raise UnavailableError(f"this change needs every instance, and {address} fails ({cause})")
                self.absent.add(address)
                self.objections.append(
                    f"{address} fails ({cause}): bring it back, or go on without it "
                    "and then replace it with `roshi reshard`"
                )

    async def _why_absent(self, address: str) -> str | None:
        node = self.pool.node(address)
        if node.failure:
            return node.failure
        try:
            refusal = await store.write_refusal(node.requests)
        except InstanceError as error:
            return error.cause
        if refusal is None or isinstance(refusal, FullError):  # a full instance still stores a topology
            return None
        return refusal.cause

    async def _find_moved(self) -> None:
        members = {member.name: member for member in self.topology.instances.values()}
        for listed in self.pool.settings.spec.instances:
            member = members.get(listed.name)
            if member is None or listed.address in self.topology.instances:
                continue
            self.pool.stay_connected([listed.address])
            if member.address in self.absent:
                self.moved.append(listed)
            elif not await self.pool.same_redis(listed.address, member.address):
                raise ConfigError(
                    f"{listed.address} is not the member {member.name}, which answers at {member.address}"
                )
