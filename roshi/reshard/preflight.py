"""These checks look at the instances before a reshard or an upgrade changes anything."""

import contextlib
import math
from functools import partial

from roshi.cluster.keyspace import largest_set, scan
from roshi.errors import ConfigError, FullError, InstanceError, UnavailableError
from roshi.pool.connections.handshake import CLIENT_NAME
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.placement.sharding import MODULO_HASHES
from roshi.pool.pool import Pool
from roshi.pool.topology import probes, store
from roshi.pool.topology.record import Topology
from roshi.pool.topology.routing import Locator, owners
from roshi.pool.topology.trust import Relation, Stored, relation
from roshi.reshard.plan import Plan

#: The last command of a connection from the original's server or walker.
_ORIGINALS_COMMANDS = {b"eval", b"evalsha", b"zrevrange", b"zrevrangebyscore", b"zscore", b"scan"}
#: So many keys have hashes with a common remainder by chance only once in 2^31 times.
_KEYS_TO_TELL_A_PATTERN = 32


async def _read(pool: Pool, address: str) -> Stored | None:
    """Return what an address stores, or None if it does not answer."""
    pool.stay_connected([address])
    try:
        return await pool.stored(address)
    except InstanceError:
        return None


async def check(pool: Pool, plan: Plan, intended: Topology, target: FarmSpec | None) -> list[str]:
    """Return the objections to a plan, which --force overrules. What can never be right raises."""
    current = pool.topology
    known_passwords = pool.passwords()
    objections = []
    pool.stay_connected(intended.instances)
    for address, instance in intended.instances.items():
        objections += await _check_instance(pool, instance, plan, intended)
        if address not in current.instances and await probes.evicts_events(pool.link(address)):
            objections.append(
                f"{address} evicts keys when it is full, so events would vanish: "
                "set its maxmemory-policy to noeviction"
            )
        login = target.logins.get(address) if target and address not in current.instances else None
        if login and login.password not in known_passwords:
            objections.append(
                f"running servers cannot know the password of {address}: give it one that the farm "
                "already uses, or add it to their --redis-password-file and pass that here too"
            )
    objections += await check_modulo(pool)
    if plan.readdressed and not any([await _read(pool, address) for address in current.instances]):
        objections.append(
            "no old address answers, so none can be fenced, and running servers would go on writing to one "
            "that comes back: first stop the old instances for good, or stop the servers"
        )
    return objections


async def check_modulo(pool: Pool) -> list[str]:
    """Return the objections to storing a first topology on the original's farm."""
    if pool.topology.epoch:
        return []
    objections = []
    if pool.settings.max_size is None:
        objections.append(
            f"this would store the max size {pool.topology.max_size}, and the servers would then drop what "
            "is past it: pass the --max-size that they use, even if it is that one"
        )
    for address in pool.topology.instances:
        if await _read(pool, address):
            objections += await _original_clients(pool, address)
            objections += await _misfits(pool, address)
    return objections


async def check_dead(pool: Pool, dead: list[Instance]) -> list[str]:
    """Object to each instance that is declared dead and answers. Another Redis at its address may."""
    return [
        f"{instance.address} is declared dead, but it answers: without --dead its data is moved"
        for instance in dead
        if (found := await _read(pool, instance.address))
        and relation(pool.topology, instance, found) not in (Relation.FOREIGN, Relation.MISNAMED)
    ]


async def former_addresses(pool: Pool, plan: Plan) -> dict[str, str]:
    """Return the names of the readdressed instances whose old address still answers as another Redis."""
    former = {}
    for address, old in plan.readdressed.items():
        found = await _read(pool, old.address)
        answers = found and relation(pool.topology, old, found) is Relation.CURRENT
        if answers and not await pool.same_redis(address, old.address):
            former[old.address] = old.name
    return former


async def _check_instance(pool: Pool, instance: Instance, plan: Plan, intended: Topology) -> list[str]:
    current, address = pool.topology, instance.address
    link, member = pool.link(address), address in current.instances
    try:
        found = await pool.stored(address)
        refusal = await store.write_refusal(link)
    except InstanceError as error:
        advice = ": if it is gone for good, leave it out of --to and pass --dead" if member else ""
        raise UnavailableError(
            f"a reshard needs every instance, and {address} fails ({error.cause}){advice}"
        ) from None
    if refusal and (address in plan.destinations or not isinstance(refusal, FullError)):
        raise UnavailableError(f"a reshard must write to {address}, which refuses: {refusal.cause}")
    if found.topology and found.topology.farm != current.farm:
        raise ConfigError(f"{address} belongs to another farm: empty it first")
    if old := plan.readdressed.get(address):
        if found.name != old.name or not found.topology:
            raise ConfigError(
                f"{address} does not hold the data of {old.name}: give it another ?name= to have the data "
                f"moved there, or pass --dead {old.name} to have it refilled"
            )
        if found.topology.epoch < current.epoch - 1:  # it may have died while an epoch was being published
            return [
                f"{address} holds {old.name} as it was before the farm last changed, "
                "and would count as having lost state"
            ]
    elif relation(intended, instance, found) is Relation.MISNAMED:
        for other in [a for a, named in intended.instances.items() if named.name == found.name]:
            with contextlib.suppress(InstanceError):  # its data may have moved here
                if await pool.same_redis(other, address):
                    raise ConfigError(f"{other} and {address} are the same Redis")
        raise ConfigError(
            f"{address} holds the data of {found.name}, not of {instance.name}: put that back where it "
            f"belongs, or list it in --to as {address}?name={found.name}"
        )
    elif not member and await pool.holds_events(link):
        if not found.topology:
            raise ConfigError(f"{address} holds events that are not this farm's: empty it first")
        return [
            f"{address} holds events from an earlier time in this farm, which may be dropped: empty it first"
        ]
    return []


async def _misfits(pool: Pool, address: str) -> list[str]:
    """Hold an instance's keys against the settings, since a modulo farm's shape rests on those alone."""
    layout = pool.topology.layout
    link = pool.node(address).bulk
    owners_of = Locator([layout], partial(owners, layout)).find
    sample: set[bytes] = set()
    async for keys in scan(link):
        if any(address not in owners_of(key) for key in keys):
            return [
                f"{address} holds keys that these settings place elsewhere, and they could be lost: "
                "check --hash, and that --redis lists the instances in the servers' order"
            ]
        if (size := await largest_set(link, pool.topology.fence, keys)) > layout.max_size:
            return [
                f"{address} holds a key with {size} events, and would DROP all but {layout.max_size}: "
                "pass the servers' --max-size"
            ]
        if len(sample) < _KEYS_TO_TELL_A_PATTERN:
            sample.update(keys)
    listed = next(len(c.instances) for c in layout.clusters if address in c.addresses.values())
    if (apparent := _apparent_cluster_size(sample)) > listed:
        return [
            f"{address} holds the keys of one instance in {apparent}, and its cluster in --redis has "
            f"{listed}: list every instance, or the keys of the others would be lost"
        ]
    return []


def _apparent_cluster_size(keys: set[bytes]) -> int:
    """Return the largest modulus under which a hash puts all these keys on one instance, or 1."""
    if len(keys) < _KEYS_TO_TELL_A_PATTERN:
        return 1
    sizes = []
    for hash_of in MODULO_HASHES.values():
        first, *others = map(hash_of, keys)
        sizes.append(math.gcd(*(other - first for other in others)))
    return max(sizes)


async def _original_clients(pool: Pool, address: str) -> list[str]:
    """Look for the original's connections. It is not fenced, and would go on writing to the old owners."""
    try:
        clients = await pool.link(address).command("CLIENT", "LIST")
    except InstanceError as error:
        return [
            f"cannot check that the original Roshi has stopped using {address}, because CLIENT LIST fails "
            f"({error.cause}): allow +client|list, or make sure of it yourself"
        ]
    for line in clients.splitlines():
        client = dict(item.split(b"=", 1) for item in line.split() if b"=" in item)
        if client.get(b"name") != CLIENT_NAME.encode() and client.get(b"cmd") in _ORIGINALS_COMMANDS:
            return [f"the original Roshi still seems to use {address}: stop its servers and walkers"]
    return []
