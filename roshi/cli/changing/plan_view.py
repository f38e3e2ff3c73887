"""This module shows a reshard's plan, to people and to scripts."""

import io
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.text import Text

from roshi.cli.common.console import console, figure, new_table
from roshi.cli.common.maps import Legend
from roshi.farm.settings import Quorum
from roshi.pool.placement.layout import MODULO, ClusterLayout, Layout, spell_max_size
from roshi.reshard.plan import Plan

_SVG_COLUMNS = 88
_DEFAULT_QUORUM = Quorum()
# Rich's own template loads fonts from the web.
_SVG = """<svg viewBox="0 0 {width} {height}" xmlns="http://www.w3.org/2000/svg">
<style>text {{ font: {char_height}px monospace; white-space: pre }} {styles}</style>
<defs>{lines}</defs>{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}{matrix}</g>
</svg>
"""


def _pairs(plan: Plan) -> dict[int, tuple[ClusterLayout | None, ClusterLayout | None]]:
    ids = sorted(plan.before.by_id | plan.after.by_id)
    return {id_: (plan.before.by_id.get(id_), plan.after.by_id.get(id_)) for id_ in ids}


def _not_switched(plan: Plan, serving: Layout | None) -> bool:
    """Whether this is an abort before the switch. Reads still use the old layout, so no key moves."""
    return serving is plan.after


def describe(plan: Plan, serving: Layout | None = None, quorum: Quorum = _DEFAULT_QUORUM) -> dict[str, Any]:
    """Return the plan as JSON. Shares are fractions of a cluster's keys, and None stands for "not there".

    `serving` is the layout that reads use now, whose shares `roshi status` shows.
    """
    clusters = []
    for id_, (old, new) in _pairs(plan).items():
        rows = _instance_rows(old, new)
        moved, minimum = plan.moved(new) if new else (0.0, 0.0)
        slices_before = _slice_count(old)
        if _not_switched(plan, serving):
            moved = minimum = 0.0
            slices_before = _slice_count(new)
            for row in rows:
                row["before"] = row["after"] or 0.0
        clusters.append(
            {
                "id": id_,
                "instances": rows,
                "moved": moved,
                "minimum": minimum,
                "slices_before": slices_before,
                "slices_after": _slice_count(new),
            }
        )
    return {"clusters": clusters, "notes": _notes(plan, quorum)}


def _slice_count(cluster: ClusterLayout | None) -> int | None:
    return len(cluster.slices) if cluster and cluster.slices else None


def _instance_rows(old: ClusterLayout | None, new: ClusterLayout | None) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for side, cluster in (("before", old), ("after", new)):
        if cluster is None:
            continue
        for name, share in cluster.shares().items():
            address = cluster.addresses[name]
            row = rows.setdefault(address, {"name": name, "address": address, "before": None, "after": None})
            row["name"] = name
            row[side] = share
    return list(rows.values())


def _notes(plan: Plan, quorum: Quorum) -> list[str]:
    before, after = plan.before, plan.after
    notes = [
        f"{old.name} gets the address {address}; nothing moves" for address, old in plan.readdressed.items()
    ]
    notes += [f"{address} is dead: its keys are refilled from the other copies" for address in plan.dead]
    if before.sharding == MODULO:
        notes.append(
            "the original Roshi cannot use this farm afterwards: its servers and walkers must stay stopped"
        )
        notes.append(f"the max size will be stored as {spell_max_size(after.max_size)}")
    elif before.sharding != after.sharding:
        notes.append(f"sharding changes from {before.sharding} to {after.sharding}")
    if before.max_size != after.max_size:
        note = f"max size changes from {spell_max_size(before.max_size)} to {spell_max_size(after.max_size)}"
        if after.max_size < before.max_size:
            note += f": all but the newest {after.max_size} events of each key are DROPPED for good"
        notes.append(note)
    return notes + _pin_notes(before, after, quorum)


def _pin_notes(before: Layout, after: Layout, quorum: Quorum) -> list[str]:
    notes = []
    clusters = len(after.clusters)
    for pin, key in (before.pinned | after.pinned).items():
        owners = _pinned_to(after, pin)
        changed = owners != _pinned_to(before, pin)
        if changed and owners:
            notes.append(f"the key '{key}' is pinned to {', '.join(owners)}")
        elif changed:
            notes.append(f"the key '{key}' is unpinned")
        mirrored = any(len(cluster.pins.get(pin, ())) > 1 for cluster in after.clusters)
        if mirrored and (changed or clusters != len(before.clusters)):
            effect = "stops" if quorum.writes(clusters) == clusters else "takes its whole cluster from"
            notes.append(
                f"a write to '{key}' needs all of a cluster's mirrors: "
                f"any one that is down {effect} the key's writes"
            )
    return notes


def _pinned_to(layout: Layout, pin: int) -> list[str]:
    return [name for cluster in layout.clusters for name in cluster.pins.get(pin, ())]


def show(plan: Plan, out: Console, serving: Layout | None = None, quorum: Quorum = _DEFAULT_QUORUM) -> None:
    described, pairs = describe(plan, serving, quorum), _pairs(plan)
    for cluster in described["clusters"]:
        old, new = pairs[cluster["id"]]
        if _not_switched(plan, serving):
            old = new
        if new is None:
            verdict = "is removed, with its data"
        elif old is None:
            verdict = "is added, and filled"
        else:
            verdict = f"moves {cluster['moved']:.1%} of its keys (minimum {cluster['minimum']:.1%})"
        legend = Legend(out.width)
        out.print(Text(f"cluster {cluster['id']} {verdict}", "bold"))
        table = new_table(["", "instance"], ["before", "after"], pad_edge=True)
        for row in cluster["instances"]:
            figures = (figure(row[side], ".1%") for side in ("before", "after"))
            table.add_row(legend.mark(row["address"]), row["name"], *figures)
        out.print(table)
        for side, layout in (("before", old), ("after", new)):
            if layout:
                out.print(f" {side:<6}", legend.bar_of(layout))
        out.print()
    for note in described["notes"]:
        out.print(Text(f"note: {note}", "yellow"))


def save_svg(plan: Plan, path: Path, serving: Layout | None = None, quorum: Quorum = _DEFAULT_QUORUM) -> None:
    picture = console(record=True, file=io.StringIO(), width=_SVG_COLUMNS)
    show(plan, picture, serving, quorum)
    picture.save_svg(str(path), title="roshi reshard", code_format=_SVG)
