"""One key on each of its replicas, for `roshi inspect`. It writes to no key."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from roshi.cluster.measure import measure
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Routes, View
from roshi.farm.sync import Mode, synchronise
from roshi.pool.placement.hashing import point
from roshi.pool.topology.policies import NO_POLICY
from roshi.pool.topology.routing import Router
from roshi.pool.topology.routing import replicas as replicas_of
from roshi.text import printable, quoted

#: A write on its way makes replicas differ for a moment, so a difference must show this often in a row.
COMPARISONS = 3

Role = Literal["serving", "joining", "leaving"]


@dataclass
class ReplicaReport:
    """A reshard's `joining` and `leaving` replicas only take writes. With a `problem`, it has no figures."""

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
    """`agree` is about the replicas that answered, and is None if none did. `floor` is their highest."""

    key: str
    epoch: int
    max_size: int
    pinned_to: list[str]
    replicas: list[ReplicaReport] = field(default_factory=list)
    policy: str | None = None
    expired_through: float | None = None
    floor: float | None = None
    wrong_type: bool = False
    agree: bool | None = None


async def inspect_key(routes: Routes, key: bytes) -> Inspection:
    for _ in range(COMPARISONS):
        found = await on_current_view(routes, partial(_measure, key))
        if all(replica.problem for replica in found.replicas):
            break
        outcome = await synchronise(routes, [key], Mode.COMPARE)
        found.agree, found.wrong_type = not outcome.divergent, bool(outcome.foreign)
        for replica in found.replicas:
            replica.behind = replica.address in outcome.behind
            if failure := outcome.failures.get(replica.address):
                replica.problem = failure.cause
        if found.agree:
            break
    return found


async def _measure(key: bytes, view: View) -> Inspection:
    topology, route = view.topology, view.route(key)
    serving = topology.read_layouts[-1]
    pinned_to = [name for cluster in serving.clusters for name in cluster.pins.get(point(key), ())]
    found = Inspection(printable(key), topology.epoch, route.cap(key), pinned_to)
    if (policy := topology.policies.find(key)) is not NO_POLICY:
        found.policy = f"{quoted(policy.prefix)} {policy}"
        found.expired_through = policy.floor(view.pool.now_s())
    replicas = Replicas(route)
    measured = await replicas.each(lambda link: measure(link, route.fence, key))
    switched = len(topology.read_layouts) > 1
    for placed in Router(topology.layouts, partial(replicas_of, topology)).find(key):
        for address in placed.writers:
            node = view.pool.node(address)
            role: Role = "serving" if address in placed.readers else "leaving" if switched else "joining"
            report = ReplicaReport(placed.cluster, topology.instances[address].name, address, role, node.lost)
            if measures := measured.get(node.bulk):
                report.events, report.tombstones, report.bytes, report.newest, report.floor = measures
            else:
                report.problem = replicas.failures[address].cause
            found.replicas.append(report)
    found.floor = max((r.floor for r in found.replicas if r.floor is not None), default=None)
    return found
