"""Removing a key's floor, so that the key takes writes at any score again.

Every other change to a key only moves it forward, so repair would put the floor back from any replica
that still had it. New epochs stop that: the fence makes a repair that is on its way start over.
"""

from roshi.cluster.keyspace import measure, unclear_job
from roshi.cluster.writes import Purge
from roshi.errors import BusyError, UnavailableError
from roshi.farm.repair.replicas import Replicas
from roshi.farm.routing.routes import Routes
from roshi.pool.fence.script import LEASE_KEYS, TOPOLOGY_KEY
from roshi.pool.pool import Pool
from roshi.pool.topology.record import Topology
from roshi.reshard import amend
from roshi.reshard.publisher import Publisher

MAX_ATTEMPTS = 5
_BOOKMARK_FIELD = b"replicated"


async def highest_floor(routes: Routes, key: bytes) -> float | None:
    """Return the highest floor that any replica of the key has. Every replica must answer."""
    replicas = Replicas(routes.current().route(key))
    found = await replicas.each(lambda link: measure(link, replicas.fence, key))
    _require_all(replicas)
    return max((figures.floor for figures in found.values() if figures.floor is not None), default=None)


async def unclear(routes: Routes, topology: Topology, key: bytes, floor: float) -> None:
    """Remove this floor from every replica. What it has erased stays gone."""
    async with amend.amending(routes.pool, topology) as publisher:
        replicas = Replicas(routes.current().route(key))
        await replicas.purge({key: Purge(floor=floor, news=True)})  # a replica may have missed the clear
        _require_all(replicas)
        await _stop_repairs(publisher)
        for _ in range(MAX_ATTEMPTS):
            replicas = Replicas(routes.current().route(key))
            await replicas.run(unclear_job(key, floor))
            _require_all(replicas)
            await _stop_repairs(publisher)
            left = await highest_floor(routes, key)
            if left is None:
                return
            if left > floor:
                break
    raise BusyError(
        "the key has been cleared again meanwhile: stop what clears it, and run the command again"
    )


async def refuse_replication(pool: Pool) -> None:
    """Refuse while a replication writes to this farm, since its next copy could bring the floor back."""
    link = pool.link(min(pool.topology.instances))
    for field in await link.command("HKEYS", TOPOLOGY_KEY):
        kind, _, name = field.partition(b":")
        if kind == _BOOKMARK_FIELD and await link.command("EXISTS", LEASE_KEYS["replication"] + b":" + name):
            raise BusyError(
                "a replication into this farm is running, and would bring the floor back: stop every "
                "replication, unclear the key in each farm, and then start them again"
            )


async def _stop_repairs(publisher: Publisher) -> None:
    """Publish an epoch. It counts as a change of limits, so backups and replications copy the farm again."""
    await amend.publish(publisher, publisher.at.with_policies(publisher.at.policies))


def _require_all(replicas: Replicas) -> None:
    for error in replicas.failures.values():
        raise UnavailableError(f"this needs every replica of the key ({error}): run the command again")
