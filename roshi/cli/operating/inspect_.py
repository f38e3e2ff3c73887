"""`roshi inspect` shows one key on each of its replicas."""

import logging
import os
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from roshi.cli.common.console import Exit, console, figure, new_table, print_json
from roshi.cli.common.groups import Json
from roshi.cli.common.options import Pool
from roshi.events import plain_score
from roshi.farm.coordinator import Coordinator
from roshi.farm.reports.inspection import Inspection, ReplicaReport, inspect_key
from roshi.farm.reports.status.commands import farm_options, word
from roshi.farm.settings import FarmSettings
from roshi.support.text import plural, printable


async def inspect(
    key: Annotated[str, typer.Argument(help="The key to look at.")], pool: Pool, json: Json = False
) -> None:
    """Show one key on each of its replicas, and whether they agree. It changes no event.

    Exit codes: 0 all agree, 3 they differ, 1 those that answered agree but some did not answer.
    """
    raw = os.fsencode(key)
    logging.getLogger("roshi.instances").disabled = True  # the report names each replica that fails
    async with Coordinator(pool, FarmSettings(), bootstrap=False) as farm:
        found = await inspect_key(farm.routes, raw)
        options = farm_options(farm.pool.topology.read_layouts[-1])
    if json:
        print_json(asdict(found))
    else:
        _show(found, _repair_command(raw, options), console())
    if found.agree is False:
        raise typer.Exit(Exit.DIFFERENCES)
    if found.wrong_type or any(replica.problem for replica in found.replicas):
        raise typer.Exit(Exit.FAILED)


def _repair_command(key: bytes, options: str) -> str:
    if key and key.decode(errors="surrogateescape").isprintable():
        return f"printf '%s\\n' {word(key)} | roshi walk --keys - {options}"
    return f"roshi walk --once {options}"


def _show(found: Inspection, repair: str, out: Console) -> None:
    expiry = ""
    if found.expired_through is not None:
        expiry = f"; scores up to {_score(found.expired_through)} have expired"
    out.print(f"key: {found.key}")
    out.print(f"pin: {printable(', '.join(found.pinned_to)) or 'none'}")
    cap = f"max size {found.max_size}" if found.max_size else "no max size"
    out.print(f"policy: {found.policy}{expiry}" if found.policy else f"policy: none ({cap})")
    out.print(f"floor: {'none' if found.floor is None else _score(found.floor)}\n")
    floors_differ = any(replica.floor != found.floor for replica in found.replicas if not replica.problem)
    headings = ["events", "tombstones", "bytes", "newest"]
    if floors_differ:
        headings.append("floor")
    table = new_table(["cluster", "instance"], headings)
    for replica in found.replicas:
        table.add_row(str(replica.cluster), printable(replica.name), *_figures(replica)[: len(headings)])
    out.print(table, "", sep="\n")
    for replica in found.replicas:
        for note in _notes(replica):
            out.print(Text(printable(f"{replica.name}: {note}"), "yellow"))
    if found.changing:
        out.print("the key is being written, so the figures may differ by writes on their way")
    if found.wrong_type:
        out.print(Text("on some replica, another type than a sorted set has this key's name", "red"))
    answered = [replica for replica in found.replicas if not replica.problem]
    if found.agree is None:
        out.print(Text("no replica answered", "bold red"))
    elif not found.agree:
        out.print(Text("the replicas differ. To repair them now:", "bold red"))
        out.print(f"  {repair}", soft_wrap=True)
    else:
        who = plural(len(answered), "replica")
        if len(answered) < len(found.replicas):
            who += " that answered"
        empty = found.floor is None and not any(replica.events or replica.tombstones for replica in answered)
        verdict = f"the {who} agree" if len(answered) > 1 else "there is no second replica to compare with"
        out.print(Text(f"nothing is stored on the {who}" if empty else verdict, "green"))


def _notes(replica: ReplicaReport) -> Iterator[str]:
    if replica.problem:
        yield replica.problem
    if replica.behind:
        yield "it lacks something that another replica has"
    if replica.lost_state:
        yield "it has lost state, and is not refilled yet"
    if replica.role != "serving":
        yield f"it is {replica.role}, in the reshard under way"


def _score(score: float | None) -> str:
    return "-" if score is None else str(plain_score(score))


def _figures(replica: ReplicaReport) -> list[str]:
    counts = map(figure, (replica.events, replica.tombstones, replica.bytes))
    return [*counts, _score(replica.newest), _score(replica.floor)]
