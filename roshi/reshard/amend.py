"""Changes of the topology that move no data: policies and the journal."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from roshi.cluster.writes import Purge, purge_job
from roshi.errors import BusyError, ConfigError, InstanceError, UnavailableError, WrongTypeError
from roshi.events import Window
from roshi.farm.admission import likely_unit
from roshi.farm.coordinator import Coordinator
from roshi.farm.routing.routes import Routes
from roshi.farm.settings import Quorum
from roshi.pool.clock import MAX_SKEW_S
from roshi.pool.connections.node import Node
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.lost_state import counters
from roshi.pool.pool import Pool
from roshi.pool.topology.policies import MAX_POLICIES, LiftingPolicy, Policies
from roshi.pool.topology.record import Topology
from roshi.reshard.publisher import RETRY_S, Publisher
from roshi.scanning.pace import MAX_MODEST_KEYS_PER_S, Pace, with_retries
from roshi.scanning.progress import Progress
from roshi.scanning.scan import scan_instance
from roshi.support.tasks import together

#: Events go on expiring under the old max age while the epoch that lifts it is on its way to the instances.
PUBLISHING_S = 1.0
MAX_SAMPLED_KEYS = 1_000


async def require_quiet(pool: Pool) -> Topology:
    """Return the topology to amend. An epoch is published only when every instance takes it."""
    await pool.refresh()
    if (topology := pool.topology).change:
        raise BusyError("a reshard is under way: let `roshi reshard` finish it first")
    for address in topology.instances:
        if cause := pool.node(address).failure:
            raise UnavailableError(f"this change needs every instance, and {address} fails ({cause})")
    return topology


@contextlib.asynccontextmanager
async def amending(pool: Pool, topology: Topology) -> AsyncIterator[Publisher]:
    """Keep other operators out, while the block publishes epochs that follow this topology."""
    publisher = Publisher(pool, topology)
    async with publisher.taking_over(topology.instances, list(topology.instances.values())):
        yield publisher
    await pool.refresh()


async def publish(publisher: Publisher, amended: Topology) -> None:
    await publisher.publish(amended.next(amended.layout, None))


async def set_journal(pool: Pool, topology: Topology, limits: JournalLimits | None) -> None:
    topology.require_stored("a journal")
    async with amending(pool, topology) as publisher:
        await publish(publisher, replace(topology, journal=limits))


async def set_policies(
    pool: Pool, topology: Topology, policies: Policies, progress: Progress | None = None
) -> None:
    """Store new policies, so that nothing that has expired under the old ones shows again.

    Where a max age is lifted or lengthened, a first epoch stops the expiry where it is. What lies behind it
    is then removed from every instance, and only a second epoch lets such old events be written. If this is
    interrupted, those events stay hidden, and the next change of any policy removes them.
    """
    topology.require_stored("a policy")
    if len(policies) > MAX_POLICIES:
        raise ConfigError(f"a farm has at most {MAX_POLICIES} policies")
    async with amending(pool, topology) as publisher:
        interim = topology.policies.on_the_way_to(policies, pool.latest_now_s() + PUBLISHING_S)
        if interim.lifting:
            if not pool.clock.witnesses_agree:
                raise ConfigError(
                    f"this machine's clock is over {MAX_SKEW_S:.0f} s from the instances', "
                    "so there is no telling which events have expired: set the clock that is wrong"
                )
            await publish(publisher, topology.with_policies(interim))
            await _remove_expired(pool, publisher.at, progress or Progress())
        await publish(publisher, publisher.at.with_policies(policies))


async def _remove_expired(pool: Pool, topology: Topology, progress: Progress) -> None:
    """Remove from every instance the events that the lifting policies hide. Tombstones stay."""
    routes, policies = Routes(pool, Quorum()), topology.policies
    prefix = policies.lifting[0].prefix if len(policies.lifting) == 1 else b""

    async def purge(node: Node, keys: list[bytes]) -> None:
        purges = {}
        for key in keys:
            if isinstance(policy := policies.find(key), LiftingPolicy):
                purges[key] = Purge(expired_events=policy.expired_through)
        await with_retries(RETRY_S, _purge, node, topology.fence, purges)
        progress.advance(len(keys), len(keys))

    async def go_over(node: Node) -> None:
        keys = scan_instance(routes, node, RETRY_S, prefix)
        await Pace(MAX_MODEST_KEYS_PER_S).run(keys, partial(purge, node))

    async def find_losses() -> list[bytes | None]:
        await pool.refresh()  # a survey stores each loss that it finds, which gives that a name
        return await together(
            with_retries(RETRY_S, counters.find_loss, node, topology.fence) for node in nodes
        )

    nodes = [pool.node(address) for address in topology.instances]
    progress.begin("remove expired events", None)
    try:
        losses = await find_losses()
        await together(map(go_over, nodes))
        for node, before, loss in zip(nodes, losses, await find_losses(), strict=True):
            if loss not in (None, before) or loss == counters.UNNAMED:
                raise InstanceError(node.address, "it went back to an older state")
    except InstanceError as error:
        raise UnavailableError(
            f"the expired events stay hidden, but not all are removed ({error}): run the command again"
        ) from None


async def _purge(node: Node, fence: bytes, purges: dict[bytes, Purge]) -> None:
    """Run these purges to their end. A key whose name holds another type cannot be read, and is left."""
    try:
        unfinished = len(purges)
        while unfinished:
            _, _, unfinished = await node.bulk.run(purge_job(purges), fence)
    except WrongTypeError:
        if len(purges) > 1:
            for key, purge in purges.items():
                await _purge(node, fence, {key: purge})


class Effect(NamedTuple):
    """Of the events of some sampled keys, how many other policies would remove.

    `misread` is the unit that the scores of most keys seem to have, if it is not their policy's.
    """

    keys: int
    events: int
    removed: int
    misread: str | None


async def estimate(farm: Coordinator, prefix: bytes, policies: Policies) -> Effect:
    """Samples the keys under a prefix whose policy would change. It changes nothing."""
    pool, topology = farm.pool, farm.pool.topology
    now_s, keys = pool.now_s(), await _sample(farm, prefix, policies)
    before = await _count(farm, keys, Window())
    removed, units = 0, []
    for policy in {policies.find(key) for key in keys}:
        own = [key for key in keys if policies.find(key) == policy]
        young = await _count(farm, own, Window().between(policy.expiry(now_s), None))
        removed += sum(
            max(0, before[key] - min(young[key], policy.max_size or topology.max_size)) for key in own
        )
        if policy.max_age_s is not None or policy.max_ahead_s is not None:
            newest = (await farm.reader.select(own, Window(), 0, 1))[0].values()
            found = (likely_unit(page[0].score, now_s) for page in newest if page)
            units += [unit for unit in found if unit and unit != policy.unit]
    misread = max(set(units), key=units.count) if 2 * len(units) > len(keys) else None
    return Effect(len(keys), sum(before.values()), removed, misread)


async def _count(farm: Coordinator, keys: list[bytes], window: Window) -> dict[bytes, int]:
    counts, _, unavailable = await farm.reader.count(keys, window, None) if keys else ({}, False, [])
    if unavailable:
        raise UnavailableError(
            "some keys cannot be read, so there is no telling what the policy would remove"
        )
    return counts


async def _sample(farm: Coordinator, prefix: bytes, policies: Policies) -> list[bytes]:
    """SCAN gives keys in the order of their hashes, so its first ones are as good as random."""
    topology, keys = farm.pool.topology, set[bytes]()
    for number, address in enumerate(topology.instances, 1):
        quota = MAX_SAMPLED_KEYS * number // len(topology.instances)
        async for found in scan_instance(farm.routes, farm.pool.node(address), 0, prefix):
            changed = [key for key in found if policies.find(key) != topology.policies.find(key)]
            keys.update([key for key in changed if key not in keys][: quota - len(keys)])
            if len(keys) >= quota:
                break
    return list(keys)
