"""What must hold on the instances before a reshard changes anything."""

import contextlib
from collections.abc import Container
from functools import partial

from roshi.cluster.keyspace import largest_set, scan
from roshi.errors import ConfigError, FullError, InstanceError, UnavailableError
from roshi.pool.connections.dial import CLIENT_NAME
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.pool import Pool
from roshi.pool.topology import store
from roshi.pool.topology.record import Change, Topology
from roshi.pool.topology.routing import Grid, Router, owners, replicas
from roshi.reshard.plan import Plan

#: The last command of a connection from the original's server or walker.
_ORIGINALS_COMMANDS = {b"eval", b"evalsha", b"zrevrange", b"zrevrangebyscore", b"zscore", b"scan"}


def _uncopied(topology: Topology, lost: Container[str]) -> bool:
    """Whether the dead leave some key with no reader but those that have lost their data."""
    for cell, _ in Grid(topology.layouts).cells() if topology.dead else ():
        affected = not owners(topology.layout, cell).isdisjoint(topology.dead)
        readers = [address for replica in replicas(topology, cell) for address in replica.readers]
        if not readers or (affected and all(address in lost for address in readers)):
            return True
    return False


def require_a_copy(topology: Topology) -> None:
    if _uncopied(topology, ()):
        raise ConfigError(f"some keys have no copy except on {', '.join(topology.dead)}: they would be lost")


async def check(pool: Pool, plan: Plan, target: FarmSpec | None) -> list[str]:
    """Raises for what can never be right. Returns the objections that --force overrules."""
    current = pool.topology
    intended = current.next(plan.before, Change(plan.after, dead=plan.dead))
    require_a_copy(intended)
    known_passwords = pool.dialer.passwords()
    pool.extra_addresses.update(intended.instances, plan.dead)
    objections = []
    for address, instance in intended.instances.items():
        await _check_instance(pool, instance, plan)
        login = target.logins.get(address) if target and address not in current.instances else None
        if login and login.password not in known_passwords:
            objections.append(
                f"running servers cannot know the password of {address}: give it one that the farm "
                "already uses, or add it to their --redis-password-file and pass that here too"
            )
        if current.epoch == 0 and await _has_original_clients(pool, address):
            objections.append(
                f"the original Roshi still seems to use {address}: stop its servers and walkers"
            )
        if current.epoch == 0 and address in current.instances:
            objections += await _misfits(pool, address)
    if _uncopied(intended, emptied := [address for address, node in pool.nodes.items() if node.emptied]):
        objections.append(f"some keys' only other copies are on {', '.join(emptied)}, which came back empty")
    for address in plan.dead:
        with contextlib.suppress(InstanceError):
            await pool.node(address).requests.command("DBSIZE")
            objections.append(f"{address} is declared dead, but it answers: without --dead its data is moved")
    return objections


async def _check_instance(pool: Pool, instance: Instance, plan: Plan) -> None:
    current, address = pool.topology, instance.address
    link = pool.node(address).requests
    try:
        found = await store.read(link, current)
        refusal = await store.write_refusal(link)
    except InstanceError as error:
        advice = ": if it is gone for good, leave it out of --to and pass --dead" * (
            address in current.instances
        )
        raise UnavailableError(
            f"a reshard needs every instance, and {address} fails ({error.cause}){advice}"
        ) from None
    if refusal and (address in plan.gains or not isinstance(refusal, FullError)):
        raise UnavailableError(f"a reshard must write to {address}, which refuses: {refusal.cause}")
    if found.topology and found.topology.farm != current.farm:
        raise ConfigError(f"{address} belongs to another farm: empty it first")
    if old := plan.readdressed.get(address):
        if found.name != old.name or not found.topology or found.topology.epoch < current.epoch:
            raise ConfigError(
                f"{address} does not hold the data of {old.name}: give it another ?name= to have the data "
                f"moved there, or pass --dead {old.name} to have it refilled"
            )
    elif address not in current.instances and not found.topology and await pool.holds_events(link):
        raise ConfigError(f"{address} holds events that are not this farm's: empty it first")


async def _misfits(pool: Pool, address: str) -> list[str]:
    """A modulo farm's shape rests on the operator's word alone, so its keys are held against it."""
    layout, link = pool.topology.layout, pool.node(address).bulk
    owners_of = Router([layout], partial(owners, layout)).find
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


async def _has_original_clients(pool: Pool, address: str) -> bool:
    """The original is not fenced, and would go on writing to the old owners."""
    try:
        clients = await pool.node(address).requests.command("CLIENT", "LIST")
    except InstanceError:  # an ACL may forbid it
        return False
    details = (dict(item.partition(b"=")[::2] for item in line.split()) for line in clients.splitlines())
    return any(
        c.get(b"name") != CLIENT_NAME.encode() and c.get(b"cmd") in _ORIGINALS_COMMANDS for c in details
    )
