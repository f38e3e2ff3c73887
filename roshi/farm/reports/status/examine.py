"""Asking every instance how it is."""

import contextlib
import time

from roshi.errors import ConfigError, InstanceError
from roshi.farm.reports.status.advice import Adviser, Findings
from roshi.farm.reports.status.risk import at_risk
from roshi.farm.reports.status.shapes import (
    ClusterStatus,
    InstanceStatus,
    JournalStatus,
    ReshardProgress,
    SliceWidths,
    Status,
)
from roshi.farm.routing.routes import Routes, View
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.fence.script import LEASE_KEYS
from roshi.pool.placement.layout import ClusterLayout, Layout, max_size_or_none
from roshi.pool.placement.slices import SPACE
from roshi.pool.topology import store
from roshi.pool.topology.record import Topology
from roshi.support.tasks import together
from roshi.support.text import printable, quoted

#: What a mover does in each of its passes. A step may have several.
_WORK = {
    "catch up": "taking writes from old addresses",
    "prepare": "clearing the new owners",
    "copy": "copying keys",
    "verify": "comparing copies",
    "finish": "deleting old copies",
    "trim": "trimming keys",
    "refill": "refilling instances",
    "repair": "handing writes back",
    "undo": "deleting new copies",
}


def obstacle(routes: Routes) -> str | None:
    """Say why some key cannot reach its write quorum, if so, going by the pool's last survey."""
    problems = {address: node.problem for address, node in routes.pool.nodes.items() if node.problem}
    if all(route.writable_without(problems) for route in routes.current().all_routes):
        return None
    causes = "; ".join(f"{address}: {problem}" for address, problem in sorted(problems.items()))
    return f"some keys cannot reach their write quorum: {causes or 'an instance was declared dead'}"


async def report(routes: Routes) -> Status:
    pool = routes.pool
    await pool.refresh()
    view = routes.current()
    topology, layout = view.topology, view.topology.read_layouts[-1]
    ids = dict.fromkeys(id_ for each in topology.layouts for id_ in each.by_id)
    aborting = topology.change is not None and topology.change.aborting
    clusters = [_cluster(topology, id_, topology.goal) for id_ in ids]
    everyone = [instance for cluster in clusters for instance in cluster.instances]
    findings = {instance.address: Findings() for instance in everyone}
    alive = (instance for instance in everyone if instance.address not in topology.dead)
    await together(_examine(topology, pool.node(i.address), i, findings[i.address]) for i in alive)
    status = Status(
        ready=obstacle(routes) is None,
        epoch=topology.epoch,
        sharding=layout.sharding,
        max_size=max_size_or_none(topology.max_size),
        write_quorum=routes.quorum.writes(len(layout.clusters)),
        reshard=topology.change.step if topology.change else None,
        pinned=sorted(layout.pinned.values()),
        last_walk=pool.walked_at or None,
        clusters=clusters,
        aborting=aborting,
        format=topology.format if topology.epoch else None,
        policies=[f"{quoted(policy.prefix)} {policy}" for policy in topology.policies],
    )
    if limits := topology.journal:
        reach_s = round(min(pool.journal_reach_s.values(), default=0), 1)
        status.journal = JournalStatus(limits.max_age_s, limits.max_bytes, reach_s)
    if any(found.holds_reshard_lease for found in findings.values()):
        status.reshard_state = "being aborted" if aborting else "under way"
    elif topology.change:
        status.reshard_state = "stopped"
    if topology.change and (note := pool.progress) and note.get("epoch") == topology.epoch:
        status.progress = ReshardProgress(
            _WORK.get(note["label"], note["label"]), note["done"], note["total"]
        )
    _judge(status, view, findings)
    return status


def _cluster(topology: Topology, id_: int, goal: Layout) -> ClusterStatus:
    """Describe a cluster, with the instances that it has and is to have. They are examined later."""
    layouts = [layout.by_id[id_] for layout in topology.layouts if id_ in layout.by_id]
    members = {instance.address: instance for layout in layouts for instance in layout.instances}
    serving = topology.read_layouts[-1].by_id.get(id_)
    target = goal.by_id.get(id_)
    members |= {instance.address: instance for instance in (serving.instances if serving else ())}
    shares = serving.address_shares() if serving else {}
    target_shares = target.address_shares() if target else {}
    instances = [
        InstanceStatus(
            instance.name,
            address,
            instance.zone,
            instance.weight,
            shares.get(address, 0.0),
            problem="dead",
            health="dead",
            target_share=target_shares.get(address, 0.0) if topology.change else None,
        )
        for address, instance in members.items()
    ]
    shown = serving or layouts[0]
    widths = _widths(shown, list(members))
    target_widths = _widths(target or shown, list(members))
    return ClusterStatus(
        id_,
        len(shown.slices) if shown.slices else None,
        instances,
        widths,
        None if target_widths == widths else target_widths,
    )


def _widths(cluster: ClusterLayout, addresses: list[str]) -> SliceWidths:
    index = {name: addresses.index(address) for name, address in cluster.addresses.items()}
    return [(index[piece.owner], round(piece.width / SPACE, 8)) for piece in cluster.slices or ()]


async def _examine(topology: Topology, node: Node, status: InstanceStatus, findings: Findings) -> None:
    started = time.perf_counter()
    try:
        status.keys = await node.requests.command("DBSIZE")
    except InstanceError as error:
        status.problem, status.health = error.cause, "down"
        return
    status.latency_ms = round((time.perf_counter() - started) * 1000, 2)
    status.up, status.problem, status.wrong_identity = True, node.problem, node.wrong_identity
    with contextlib.suppress(InstanceError, ConfigError):
        if status.wrong_identity:
            status.health = "wrong identity"
            stored = await store.read(node.requests, topology)
            if stored.topology and stored.topology.farm == topology.farm:
                findings.stored_name = stored.name
        else:
            status.emptied = node.lost
            if status.problem:
                status.health = "no writes"
            else:
                status.health = "lost state" if node.lost else "up"
            findings.excluded = node.requests.excluded is not None
            if topology.change:
                findings.holds_reshard_lease = bool(
                    await node.requests.command("EXISTS", LEASE_KEYS["reshard"])
                )
    with contextlib.suppress(InstanceError):  # an ACL may forbid INFO or CONFIG
        await _read_settings(node.requests, status, findings)


async def _read_settings(link: Link, status: InstanceStatus, findings: Findings) -> None:
    """Fill in what INFO and CONFIG say. A hosted Redis may leave out any field."""
    lines = (await link.command("INFO", "server", "memory", "persistence")).splitlines()
    info = dict(printable(line).split(":", 1) for line in lines if b":" in line)
    status.memory_bytes = int(info["used_memory"]) if "used_memory" in info else None
    status.max_memory_bytes = int(info.get("maxmemory", 0)) or None
    findings.run_id, findings.eviction = info.get("run_id"), info.get("maxmemory_policy")
    findings.appendonly = info.get("aof_enabled") != "0"
    if findings.evicts or not findings.appendonly:
        findings.snapshots = await link.command("CONFIG", "GET", "save") != [b"save", b""]


def _judge(status: Status, view: View, findings: dict[str, Findings]) -> None:
    status.advice = Adviser(view.topology, status, findings, view.pool.now_s()).advise()
    for instance in status.instances:
        about_it = (advice for advice in status.advice if instance.name in advice.instances and instance.up)
        instance.warnings = [advice.message for advice in about_it if advice.message != instance.problem]
    if faulty := [instance for instance in status.instances if instance.health != "up"]:
        status.health = "degraded"
        status.at_risk = at_risk(
            view,
            unreadable={
                i.address for i in faulty if i.wrong_identity or findings[i.address].excluded or not i.up
            },
            unwritable={i.address for i in faulty if i.problem},
            lost={i.address for i in faulty if i.emptied},
        )
    if not status.ready:
        status.health = "not ready"
