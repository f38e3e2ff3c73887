"""A report on the farm's health, for `roshi status` and `/v1/status`."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field

from roshi.errors import InstanceError
from roshi.farm.routes import Routes
from roshi.pool.connections.node import Node
from roshi.pool.placement.instances import Instance
from roshi.text import printable


@dataclass
class InstanceStatus:
    """`keys` counts Redis keys: one or two for each of ours, and our few records."""

    name: str
    address: str
    zone: str | None
    weight: float
    share: float
    up: bool = False
    problem: str | None = None
    emptied: bool = False
    latency_ms: float | None = None
    keys: int | None = None
    memory_bytes: int | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass
class ClusterStatus:
    id: int
    slices: int | None
    instances: list[InstanceStatus]


@dataclass
class Status:
    """`ready` says that every key can reach its write quorum. `reshard` is the step under way."""

    ready: bool
    epoch: int
    sharding: str
    max_size: int
    write_quorum: int
    reshard: str | None
    pinned: list[str]
    last_walk: float | None
    clusters: list[ClusterStatus]


def obstacle(routes: Routes) -> str | None:
    """Why some key cannot reach its write quorum, going by the pool's last survey."""
    problems = {address: node.problem for address, node in routes.pool.nodes.items() if node.problem}
    if all(route.writable_without(problems) for route in routes.current().all_routes):
        return None
    causes = "; ".join(f"{address}: {problem}" for address, problem in sorted(problems.items()))
    return f"some keys cannot reach their write quorum: {causes or 'an instance was declared dead'}"


async def report(routes: Routes) -> Status:
    pool = routes.pool
    await pool.refresh()
    topology = pool.topology
    members: dict[int, dict[str, InstanceStatus]] = {}
    slices = {}
    for layout in topology.layouts:
        serving = layout is topology.read_layouts[-1]
        for cluster in layout.clusters:
            found, shares = members.setdefault(cluster.id, {}), cluster.shares()
            for instance in cluster.instances:
                status = found.setdefault(instance.address, _blank(instance))
                if serving:
                    status.share, status.weight = shares[instance.name], instance.weight
            if serving or cluster.id not in slices:
                slices[cluster.id] = len(cluster.slices) if cluster.slices else None
    everyone = [status for found in members.values() for status in found.values()]
    await asyncio.gather(
        *(_examine(pool.node(s.address), s) for s in everyone if s.address not in topology.dead)
    )
    change, layout = topology.change, topology.read_layouts[-1]
    return Status(
        ready=obstacle(routes) is None,
        epoch=topology.epoch,
        sharding=layout.sharding,
        max_size=topology.max_size,
        write_quorum=routes.quorum.writes(len(layout.clusters)),
        reshard=change.step if change else None,
        pinned=sorted(layout.pinned.values()),
        last_walk=pool.walked_at or None,
        clusters=[ClusterStatus(id_, slices[id_], list(found.values())) for id_, found in members.items()],
    )


def _blank(instance: Instance) -> InstanceStatus:
    return InstanceStatus(
        instance.name, instance.address, instance.zone, instance.weight, 0.0, problem="dead"
    )


async def _examine(node: Node, status: InstanceStatus) -> None:
    link, started = node.requests, time.perf_counter()
    try:
        status.keys = await link.command("DBSIZE")
    except InstanceError as error:
        status.problem = error.cause
        return
    status.latency_ms = round((time.perf_counter() - started) * 1000, 2)
    status.up, status.problem, status.emptied = True, node.problem, node.emptied is not None
    if status.emptied:
        status.warnings.append("it came back empty, and has lost its votes until a walk completes")
    with contextlib.suppress(InstanceError):  # an ACL may forbid INFO or CONFIG
        lines = (await link.command("INFO", "memory", "persistence")).splitlines()
        info = dict(line.split(b":", 1) for line in lines if b":" in line)
        status.memory_bytes = int(info[b"used_memory"])
        if (policy := info[b"maxmemory_policy"]) != b"noeviction":
            status.warnings.append(
                f"maxmemory-policy is {printable(policy)}: events can vanish; use noeviction"
            )
        if info[b"aof_enabled"] == b"0" and await link.command("CONFIG", "GET", "save") == [b"save", b""]:
            status.warnings.append("persistence is off: a restart empties it")
