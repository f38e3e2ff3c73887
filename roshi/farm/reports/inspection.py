"""One key on each of its replicas, for `roshi inspect`. It writes to no key."""

import asyncio
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from roshi.cluster.keyspace import measure
from roshi.errors import InstanceError
from roshi.events import FLOOR, State
from roshi.farm.repair.disputes import lookups
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.sync import Mode, synchronise
from roshi.farm.repair.versions import Digests, stretches
from roshi.farm.routing.retry import on_current_view
from roshi.farm.routing.routes import Routes, View
from roshi.pool.placement.layout import max_size_or_none
from roshi.pool.placement.sharding import point
from roshi.pool.topology.policies import NO_POLICY
from roshi.pool.topology.routing import Locator
from roshi.pool.topology.routing import replicas as replicas_of
from roshi.support.text import printable, quoted

#: How long the writes that are on their way get to reach every replica.
SETTLING_S = 0.5
MAX_DISPUTED_MEMBERS = 10_000

Role = Literal["serving", "joining", "leaving"]


@dataclass
class ReplicaReport:
    """One replica. A `joining` or `leaving` one only takes writes. With a `problem`, it has no figures."""

    cluster: int
    name: str
    address: str
    role: Role
    lost_state: bool
    behind: bool = False
    problem: str | None = None
    events: int | None = None
    tombstones: int | None = None
    bytes: int | None = None
    newest: float | None = None
    floor: float | None = None


@dataclass
class Inspection:
    """One key. `agree` is about the replicas that answered, and None if none did. `floor` is their highest.

    `changing` says that they differed while the key was written, so only lasting differences counted.
    """

    key: str
    epoch: int
    max_size: int | None
    pinned_to: list[str]
    replicas: list[ReplicaReport] = field(default_factory=list)
    policy: str | None = None
    expired_through: float | None = None
    floor: float | None = None
    wrong_type: bool = False
    changing: bool = False
    agree: bool | None = None


async def inspect_key(routes: Routes, key: bytes) -> Inspection:
    found = await on_current_view(routes, partial(_measure, key))
    if all(replica.problem for replica in found.replicas):
        return found
    before = await on_current_view(routes, partial(_digests, key))
    outcome = await synchronise(routes, [key], Mode.COMPARE)
    behind, failures = set(outcome.behind), outcome.failures
    if outcome.divergent:
        lasting, more_failures = await on_current_view(routes, partial(_still_behind, key))
        failures |= more_failures
        found.changing = before != await on_current_view(routes, partial(_digests, key))
        if found.changing:
            behind = lasting
    found.agree, found.wrong_type = not behind, bool(outcome.foreign)
    for replica in found.replicas:
        replica.behind = replica.address in behind
        if failure := failures.get(replica.address):
            replica.problem = failure.cause
    return found


async def _digests(key: bytes, view: View) -> dict[str, object]:
    """Return each replica's digests, and its figures too, since a very large set has no digest."""
    replicas = Replicas(view.route(key))
    digests = await Digests.take(replicas, [key], exact=True)
    figures = await replicas.each(lambda link: measure(link, replicas.fence, key))
    return {
        link.address: (digests.found[link].live, digests.found[link].deleted, found._replace(memory_bytes=0))
        for link, found in figures.items()
    }


async def _still_behind(key: bytes, view: View) -> tuple[set[str], dict[str, InstanceError]]:
    """Find the addresses that lack, after a pause, something that another replica had before it.

    Writes on their way make the replicas of a busy key differ at almost every moment, but not in this way.
    """
    replicas = Replicas(view.route(key))
    digests = await Digests.take(replicas, [key], exact=True)
    disputed: dict[bytes, State] = {}
    for deleted in (True, False):
        async for batch in stretches(replicas, digests.versions(deleted), deleted):
            for _, (score, member), _, _ in batch[key].differences():
                bound = digests.bound(key, deleted)
                counts = score > bound or (member == FLOOR and score == bound)
                if counts and len(disputed) < MAX_DISPUTED_MEMBERS:
                    state = State(score, deleted)
                    disputed[member] = max(state, disputed.get(member, state))
    await asyncio.sleep(SETTLING_S)
    behind = set()
    for members in lookups((key, member) for member in disputed):
        states = await replicas.look_up(members)
        for member in members[key]:
            held = {link.address: found[key, member] for link, found in states.items()}
            lacking = {address for address, state in held.items() if not state or state < disputed[member]}
            if lacking != held.keys():  # otherwise the cap or a floor has since taken it from all
                behind |= lacking
    return behind, replicas.failures


async def _measure(key: bytes, view: View) -> Inspection:
    topology, route = view.topology, view.route(key)
    serving = topology.read_layouts[-1]
    pinned_to = [name for cluster in serving.clusters for name in cluster.pins.get(point(key), ())]
    found = Inspection(printable(key), topology.epoch, max_size_or_none(route.cap(key)), pinned_to)
    if (policy := topology.policies.find(key)) is not NO_POLICY:
        found.policy = f"{quoted(policy.prefix)} {policy}"
        found.expired_through = policy.expiry(view.pool.now_s())
    replicas = Replicas(route)
    measured = await replicas.each(lambda link: measure(link, route.fence, key))
    switched = len(topology.read_layouts) > 1
    for located in Locator(topology.layouts, partial(replicas_of, topology)).find(key):
        for address in located.writers:
            node = view.pool.node(address)
            role: Role = "serving"
            if address not in located.readers:
                role = "leaving" if switched else "joining"
            report = ReplicaReport(
                located.cluster, topology.instances[address].name, address, role, node.lost
            )
            if measures := measured.get(node.bulk):
                report.events, report.tombstones, report.bytes, report.newest, report.floor = measures
            else:
                report.problem = replicas.failures[address].cause
            found.replicas.append(report)
    found.floor = max((r.floor for r in found.replicas if r.floor is not None), default=None)
    return found
