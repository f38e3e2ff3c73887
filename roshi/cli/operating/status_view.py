"""A farm's status, for people."""

from datetime import UTC, datetime

from rich.console import Console
from rich.table import Table
from rich.text import Text

from roshi.cli.common.console import figure, new_table
from roshi.cli.common.maps import Legend
from roshi.cli.operating import advice_view
from roshi.farm.reports.status import InstanceStatus, Status
from roshi.support.text import duration, printable, rough_duration, size

_VERDICTS = {
    "ready": Text("ready", "green"),
    "degraded": Text("degraded", "bold yellow"),
    "not ready": Text("NO WRITE QUORUM for some keys", "bold red"),
}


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
    walked = status.last_walk and f"{datetime.fromtimestamp(status.last_walk, UTC):%Y-%m-%d %H:%M:%S} UTC"
    out.print(f"\nlast complete walk: {walked or 'never'}")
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
            line += f": {progress.label}" + (
                f", {min(progress.done / progress.total, 1):.0%}" if progress.total else ""
            )
        out.print(Text(printable(line), "yellow"))
    advice_view.show(status.advice, out)


def _table(status: Status, legends: dict[int, Legend]) -> Table:
    headings = ["latency", "Redis keys", "memory", "share", *(["target"] if status.reshard else [])]
    table = new_table(["instance", "health"], headings)
    table.columns[1].no_wrap, table.collapse_padding = True, bool(status.reshard)
    for cluster in status.clusters:
        table.add_row(Text(f"cluster {cluster.id}", "bold"))
        for instance in cluster.instances:
            label = instance.name + f" ({instance.address})" * (instance.name != instance.address)
            label += f" in {instance.zone}" if instance.zone else ""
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
