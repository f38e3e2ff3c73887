"""`roshi status`, and how it shows a farm's status to people."""

import logging
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from roshi.cli.common.console import Exit, console, figure, new_table, print_json, run
from roshi.cli.common.groups import Group, Json
from roshi.cli.common.maps import Legend
from roshi.cli.common.options import OptionalPool, WriteQuorum
from roshi.cli.common.servers import ServerOptions
from roshi.cli.operating import advice_view
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.reports.status import InstanceStatus, Status, report
from roshi.farm.settings import FarmSettings, Quorum
from roshi.pool.settings import PoolSettings
from roshi.support.text import duration, printable, rough_duration, size

_VERDICTS = {
    "ready": Text("ready", "green"),
    "degraded": Text("degraded", "bold yellow"),
    "not ready": Text("NO WRITE QUORUM for some keys", "bold red"),
}


@dataclass(frozen=True, repr=False)
class _OptionalServers(ServerOptions):
    url: Annotated[
        list[str] | None, typer.Option(help="A server to ask in place of --redis; repeat it for fallbacks.")
    ] = None


def status(
    context: typer.Context,
    pool: OptionalPool,
    quorum: WriteQuorum,
    servers: Annotated[ServerOptions, Group(_OptionalServers)],
    json: Json = False,
) -> None:
    """Show each instance's health and share, what is at risk, and what to do.

    With --redis it asks the instances, and with --url it shows what that server sees. A flag wins over
    the environment. Exits 1 when some key has lost its write quorum.
    """
    if _is_a_flag(context, "redis") and _is_a_flag(context, "url"):
        raise ConfigError("--redis and --url cannot be combined")
    if pool and not _is_a_flag(context, "url"):
        found = run(_examine(pool, quorum))
    elif servers.url:
        found = servers.report("status", Status)
    else:
        raise ConfigError("give the farm with --redis, or a server with --url")
    if json:
        print_json(asdict(found))
    else:
        show(found, console())
    if not found.ready:
        raise typer.Exit(Exit.FAILED)


def _is_a_flag(context: typer.Context, option: str) -> bool:
    """Whether the option was on the command line, and not in the environment."""
    source = context.get_parameter_source(option)
    return source is not None and source.name == "COMMANDLINE"


async def _examine(pool: PoolSettings, quorum: Quorum) -> Status:
    logging.getLogger("roshi.instances").disabled = True  # the report says all that these lines would
    async with Coordinator(pool, FarmSettings(quorum), bootstrap=False) as farm:
        return await report(farm.routes)


def show(status: Status, out: Console) -> None:
    serving = sum(any(instance.share for instance in cluster.instances) for cluster in status.clusters)
    cap = f"max size {status.max_size}" if status.max_size else "no max size"
    out.print(
        _VERDICTS[status.health],
        f"- epoch {status.epoch}, {printable(status.sharding)}, {cap}, "
        f"write quorum {status.write_quorum} of {serving}"
        + (f", format {status.format}" if status.format else ""),
    )
    for consequence in status.at_risk:
        out.print(f"  {printable(consequence)}")
    legends = {cluster.id: Legend(out.width) for cluster in status.clusters}
    out.print("", _table(status, legends), "", sep="\n")
    for cluster in status.clusters:
        addresses = [instance.address for instance in cluster.instances]
        for label, widths in ((cluster.id, cluster.map), ("to", cluster.target_map)):
            if widths is not None:
                slices = [(addresses[owner], width) for owner, width in widths]
                owners = [instance.address for instance in cluster.instances if instance.share]
                out.print(f"{label:>2}", legends[cluster.id].bar(slices, owners or addresses))
    walked = "never"
    if status.last_walk:
        walked = f"{datetime.fromtimestamp(status.last_walk, UTC):%Y-%m-%d %H:%M:%S} UTC"
    out.print(f"\nlast complete walk: {walked}")
    if journal := status.journal:
        limits = f"{duration(journal.max_age_s)} and {size(journal.max_bytes)}"
        out.print(f"journal: reaches back {rough_duration(journal.reach_s)}, with limits of {limits}")
    if status.pinned:
        out.print(printable(f"pinned keys: {', '.join(status.pinned)}"))
    for policy in status.policies:
        out.print(printable(f"policy: {policy}"))
    if status.reshard:
        job = "an abort" if status.aborting and status.reshard_state == "stopped" else "a reshard"
        line = f"{job} is {printable(status.reshard_state or 'under way')}, at the step {status.reshard}"
        if progress := status.progress:
            line += f": {progress.label}"
            if progress.total:
                line += f", {min(progress.done / progress.total, 1):.0%}"
        out.print(Text(printable(line), "yellow"))
    advice_view.show(status.advice, out)


def _table(status: Status, legends: dict[int, Legend]) -> Table:
    headings = ["latency", "Redis keys", "memory", "share"]
    if status.reshard:
        headings.append("target")
    table = new_table(["instance", "health"], headings)
    table.columns[1].no_wrap = True
    table.collapse_padding = bool(status.reshard)
    for cluster in status.clusters:
        table.add_row(Text(f"cluster {cluster.id}", "bold"))
        for instance in cluster.instances:
            label = instance.name
            if instance.name != instance.address:
                label += f" ({instance.address})"
            if instance.zone:
                label += f" in {instance.zone}"
            table.add_row(
                legends[cluster.id].mark(instance.address).append(f" {printable(label)}"),
                Text(instance.health, "green" if instance.health == "up" else "red"),
                *_figures(instance),
            )
    return table


def _figures(instance: InstanceStatus) -> list[str]:
    return [
        "-" if instance.latency_ms is None else f"{instance.latency_ms:.1f} ms",
        figure(instance.keys),
        "-" if instance.memory_bytes is None else f"{instance.memory_bytes / 2**20:,.1f} MiB",
        *(f"{share:.1%}" for share in (instance.share, instance.target_share) if share is not None),
    ]
