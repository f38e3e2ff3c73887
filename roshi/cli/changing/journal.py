"""`roshi journal` sets and shows the limits of the journal."""

from dataclasses import asdict, replace
from typing import Annotated, Any

import typer
from typer import Option

from roshi.cli.changing.policy import Pool
from roshi.cli.common.consent import Yes, confirm
from roshi.cli.common.console import Exit, print_json
from roshi.cli.common.groups import Json
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.topology.record import Topology
from roshi.reshard import amend
from roshi.support.text import parse_duration, parse_size, plural, rough_duration, size


def memory_needed(topology: Topology, limits: JournalLimits) -> str:
    count = len(topology.instances)
    return (
        f"the journal may take up to {size(limits.max_bytes)} of memory on each instance, "
        f"{size(limits.max_bytes * count)} on {plural(count, 'instance')}"
    )


async def set_(
    pool: Pool,
    max_age: Annotated[
        str | None, Option(help="How long a change is kept. [default: 1h]", allow_from_autoenv=False)
    ] = None,
    max_bytes: Annotated[
        str | None,
        Option(help="The most memory on each instance. [default: 32MiB]", allow_from_autoenv=False),
    ] = None,
    off: Annotated[
        bool, Option("--off", help="Delete the journals, and keep none.", allow_from_autoenv=False)
    ] = False,
    yes: Yes = False,
) -> None:
    """Turn the journal on or off, or set its limits. A limit that you do not give stays as it is."""
    if off and (max_age is not None or max_bytes is not None):
        raise ConfigError("--off cannot be combined with a limit")
    given: dict[str, Any] = {}
    if max_age is not None:
        given["max_age_s"] = parse_duration(max_age, "--max-age")
    if max_bytes is not None:
        given["max_bytes"] = parse_size(max_bytes, "--max-bytes")

    async with Coordinator(pool, FarmSettings(repair_strategy="NoRepairs"), bootstrap=False) as farm:
        farm.pool.topology.require_stored("a journal")
        topology = await amend.require_quiet(farm.pool)
        limits = None if off else replace(topology.journal or JournalLimits(), **given)
        if limits != topology.journal:
            effect = "watches, replication and backups will end, and feeds lose their cache"
            print(memory_needed(topology, limits) if limits else effect, flush=True)
            if not yes:
                await confirm("Go ahead?")
            await amend.set_journal(farm.pool, topology, limits)
    print(_describe(limits))


async def show(pool: Pool, json: Json = False) -> None:
    """Show the journal's limits, and how far back each instance's reaches."""
    async with Coordinator(pool, FarmSettings(), bootstrap=False) as farm:
        farm.pool.topology.require_stored("a journal")
        topology, reach_s = farm.pool.topology, farm.pool.journal_reach_s
    limits = topology.journal
    reaches = {address: reach_s.get(address) for address in topology.instances} if limits else {}
    if json:
        print_json({"on": bool(limits), **(asdict(limits) if limits else {}), "reach_s": reaches})
    else:
        print(_describe(limits))
        for address, reach in reaches.items():
            print(
                f"  {address}",
                "does not answer" if reach is None else f"reaches back {rough_duration(reach)}",
            )
    if None in reaches.values():
        raise typer.Exit(Exit.FAILED)


def _describe(limits: JournalLimits | None) -> str:
    return f"the journal keeps {limits}" if limits else "the journal is off"


SUBCOMMANDS = {"set": set_, "show": show}
