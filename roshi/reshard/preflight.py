"""What must hold on the instances before a reshard changes anything."""

import contextlib
import logging
from functools import partial

from roshi.cluster.keyspace import largest_set, scan
from roshi.errors import ConfigError, FullError, InstanceError, UnavailableError
from roshi.pool.connections.handshake import CLIENT_NAME
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.pool import Pool
from roshi.pool.topology import store
from roshi.pool.topology.record import Topology
from roshi.pool.topology.routing import Locator, owners
from roshi.pool.topology.trust import Relation, Stored, relation
from roshi.reshard.plan import Plan

log = logging.getLogger("roshi")

#: The last command of a connection from the original's server or walker.
_ORIGINALS_COMMANDS = {b"eval", b"evalsha", b"zrevrange", b"zrevrangebyscore", b"zscore", b"scan"}


async def _read(pool: Pool, address: str) -> Stored | None:
    """None if the address does not answer."""
    pool.stay_connected([address])
    try:
        return await pool.stored(address)
    except InstanceError:
        return None


async def check(pool: Pool, plan: Plan, intended: Topology, target: FarmSpec | None) -> list[str]:
    """Raises for what can never be right. Returns the objections that --force overrules."""
    current, known_passwords, objections = pool.topology, pool.passwords(), []
    pool.stay_connected(intended.instances)
    for address, instance in intended.instances.items():
        objections += await _check_instance(pool, instance, plan, intended)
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
    """The objections to storing a first topology on the original's farm."""
    objections = []
    for address in pool.topology.instances if not pool.topology.epoch else ():
        if await _read(pool, address):
            objections += await _original_clients(pool, address) + await _misfits(pool, address)
    return objections


async def check_dead(pool: Pool, dead: list[Instance]) -> list[str]:
    """Another member or a foreign Redis at a dead instance's address is not that instance."""
    return [
        f"{instance.address} is declared dead, but it answers: without --dead its data is moved"
        for instance in dead
        if (found := await _read(pool, instance.address))
        and relation(pool.topology, instance, found) not in (Relation.FOREIGN, Relation.MISNAMED)
    ]


async def former_addresses(pool: Pool, plan: Plan) -> dict[str, str]:
    """The names of the readdressed instances that still answer as another Redis, by their old address."""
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
        advice = ": if it is gone for good, leave it out of --to and pass --dead" * member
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
    """A modulo farm's shape rests on the operator's word alone, so its keys are held against it."""
    layout, link = pool.topology.layout, pool.node(address).bulk
    owners_of = Locator([layout], partial(owners, layout)).find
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
    return []


async def _original_clients(pool: Pool, address: str) -> list[str]:
    """The original is not fenced, and would go on writing to the old owners."""
    try:
        clients = await pool.link(address).command("CLIENT", "LIST")
    except InstanceError as error:
        log.warning(
            "cannot check that the original Roshi has stopped using %s, because CLIENT LIST fails (%s): "
            "make sure of it yourself, or allow +client|list",
            address,
            error.cause,
        )
        return []
    details = (dict(item.partition(b"=")[::2] for item in line.split()) for line in clients.splitlines())
    if any(c.get(b"name") != CLIENT_NAME.encode() and c.get(b"cmd") in _ORIGINALS_COMMANDS for c in details):
        return [f"the original Roshi still seems to use {address}: stop its servers and walkers"]
    return []
