"""New epochs of the topology are stored on every instance, by one operator at a time."""

import contextlib
from collections.abc import AsyncIterator, Collection, Iterable

from roshi.errors import BusyError, InstanceError
from roshi.pool.lease import Lease
from roshi.pool.placement.instances import Instance
from roshi.pool.pool import Pool
from roshi.pool.topology.record import Topology
from roshi.scanning.pace import with_retries

#: How long to wait for an instance that fails, before stopping and leaving the rest to a rerun.
RETRY_S = 20.0


class Publisher:
    """A publisher stores one operator's epochs on all instances but the `absent` addresses.

    `at` is the epoch that it planned from, or last published. The pool's may be a rival's.
    """

    def __init__(
        self, pool: Pool, topology: Topology, retry_s: float = RETRY_S, absent: Collection[str] = ()
    ) -> None:
        self._pool = pool
        self._absent = absent
        self.at = topology
        self.retry_s = retry_s

    @contextlib.asynccontextmanager
    async def taking_over(self, addresses: Iterable[str], members: list[Instance]) -> AsyncIterator[None]:
        """Hold the lease. The last operator may have died while publishing, so `members` get `at`."""
        addresses = list(addresses)
        self._pool.stay_connected(addresses)
        async with Lease(self._pool, "reshard", addresses):
            await self._pool.refresh()
            if self._pool.topology != self.at:
                raise BusyError("another reshard changed the farm meanwhile: run the command again")
            if self.at.epoch:
                await self._store(self.at, members)
            yield

    async def publish(self, topology: Topology, leaving: Iterable[Instance] = ()) -> None:
        """Store a new epoch on every instance. Those `leaving` are fenced too, if they answer."""
        needed = [instance for address, instance in topology.instances.items() if address not in self.at.dead]
        await self._store(topology, needed)
        self._pool.adopt(topology)
        self.at = topology
        for instance in leaving:
            if instance not in needed:
                with contextlib.suppress(InstanceError):
                    await self._pool.offer(topology, instance)

    async def _store(self, topology: Topology, instances: list[Instance]) -> None:
        # Any two operators start with the same old member, which so decides between them.
        members = {instance.address for instance in self.at.layout.instances}
        for instance in sorted(instances, key=lambda i: (i.address not in members, i.address)):
            if instance.address in self._absent:
                continue
            stored = await with_retries(self.retry_s, self._pool.offer, topology, instance)
            if not stored.is_same_as(topology):
                raise BusyError(f"another reshard has changed the topology on {instance.address}")
