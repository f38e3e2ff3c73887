"""Changes of the topology that move no data, and so take one epoch: policies and the journal."""

from dataclasses import replace
from typing import NamedTuple

from roshi.errors import BusyError, ConfigError, UnavailableError
from roshi.events import Window
from roshi.farm.admission import likely_unit
from roshi.farm.coordinator import Coordinator
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.pool import Pool
from roshi.pool.topology.policies import MAX_POLICIES, Policies
from roshi.pool.topology.record import Topology
from roshi.reshard.publisher import Publisher
from roshi.scanning.scan import scan_instance

MAX_SAMPLED_KEYS = 1_000


async def require_quiet(pool: Pool) -> Topology:
    """The topology to amend. An epoch is published only when every instance takes it."""
    await pool.refresh()
    if (topology := pool.topology).change:
        raise BusyError("a reshard is under way: let `roshi reshard` finish it first")
    for address in topology.instances:
        if cause := pool.node(address).failure:
            raise UnavailableError(f"this change needs every instance, and {address} fails ({cause})")
    return topology


async def set_journal(pool: Pool, topology: Topology, limits: JournalLimits | None) -> None:
    topology.require_stored("a journal")
    await _publish(pool, topology, replace(topology, journal=limits))


async def set_policies(pool: Pool, topology: Topology, policies: Policies) -> None:
    topology.require_stored("a policy")
    if len(policies) > MAX_POLICIES:
        raise ConfigError(f"a farm has at most {MAX_POLICIES} policies")
    await _publish(pool, topology, topology.with_policies(policies, pool.now_s()))


async def _publish(pool: Pool, topology: Topology, amended: Topology) -> None:
    publisher = Publisher(pool, topology)
    async with publisher.taking_over(topology.instances, list(topology.instances.values())):
        await publisher.publish(amended.next(topology.layout, None))
    await pool.refresh()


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
