"""`roshi status`."""

import logging
from dataclasses import asdict
from datetime import UTC, datetime

import typer

from roshi.cli.console import Exit, console, print_json, run
from roshi.cli.options import Json, Pool, WriteQuorum
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.farm.status import InstanceStatus, Status, report
from roshi.pool.topology.record import Topology


def status(pool: Pool, quorum: WriteQuorum, json: Json = False) -> None:
    """Show each instance's health and share. Exits 1 when some key has lost its write quorum."""

    async def examine() -> tuple[Status, Topology]:
        async with Coordinator(pool, FarmSettings(quorum), bootstrap=False) as farm:
            return await report(farm.routes), farm.pool.topology

    logging.getLogger("roshi.instances").disabled = True  # the report says all that these lines would
    found, topology = run(examine())
    if json:
        print_json(asdict(found))
    else:
        _show(found, topology)
    if not found.ready:
        raise typer.Exit(Exit.FAILED)


def _show(found: Status, topology: Topology) -> None:
    from rich.table import Column, Table
    from rich.text import Text

    from roshi.cli.maps import Legend

    out, legend = console(), Legend()
    verdict = Text("ready", "green") if found.ready else Text("NO WRITE QUORUM for some keys", "bold red")
    quorum = f"write quorum {found.write_quorum} of {len(topology.read_layouts[-1].clusters)}"
    out.print(verdict, f"- epoch {found.epoch}, {found.sharding}, max size {found.max_size}, {quorum}")
    figures = (Column(name, justify="right") for name in ("latency", "keys", "memory", "share"))
    table = Table("cluster", "", Column("instance", overflow="fold"), "health", *figures, box=None)
    notes: dict[str, list[str]] = {}
    for cluster in found.clusters:
        for instance in cluster.instances:
            health = (
                "down"
                if not instance.up
                else "no writes"
                if instance.problem
                else "emptied"
                if instance.emptied
                else "up"
            )
            colour = "green" if health == "up" else "red"
            label = instance.name + f" ({instance.address})" * (instance.name != instance.address)
            label += f" in {instance.zone}" if instance.zone else ""
            table.add_row(
                str(cluster.id),
                legend.mark(instance.address),
                label,
                Text(health, colour),
                *_figures(instance),
            )
            for note in filter(None, (instance.problem, *instance.warnings)):
                notes.setdefault(note, []).append(instance.name)
    out.print("", table, "", sep="\n")
    for layout in topology.read_layouts[-1].clusters:
        out.print(f"{layout.id:>2}", legend.bar(layout))
    when = (
        f"{datetime.fromtimestamp(found.last_walk, UTC):%Y-%m-%d %H:%M:%S} UTC"
        if found.last_walk
        else "never"
    )
    out.print(f"\nlast complete walk: {when}")
    if found.pinned:
        out.print(f"pinned keys: {', '.join(found.pinned)}")
    if found.reshard:
        out.print(Text(f"a reshard is under way, at the step {found.reshard}", "yellow"))
    for note, names in notes.items():
        out.print(Text(f"warning: {', '.join(names)}: {note}", "yellow"))


def _figures(instance: InstanceStatus) -> list[str]:
    return [
        "-" if instance.latency_ms is None else f"{instance.latency_ms:.1f} ms",
        "-" if instance.keys is None else f"{instance.keys:,}",
        "-" if instance.memory_bytes is None else f"{instance.memory_bytes / 2**20:,.1f} MiB",
        f"{instance.share:.1%}",
    ]
