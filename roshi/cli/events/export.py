"""`roshi export` writes a farm out, and `roshi keys` lists its keys."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from roshi.backup import export as exporter
from roshi.backup.export import IncompleteError, JobCoverage, Scope
from roshi.backup.retention import Retention
from roshi.cli.common.consent import refuse_pattern
from roshi.cli.common.console import warn
from roshi.cli.common.options import KeysPerSecond, Pool, WriteQuorum
from roshi.cli.common.progress import showing
from roshi.cli.events.output import Output
from roshi.errors import ConfigError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.files import export_footer, export_header, export_lines
from roshi.scanning.pace import Pace
from roshi.support.text import plural, printable, quoted

# These narrow a backup, so a variable that was set for another command must not.
Prefixes = Annotated[
    list[str] | None,
    Option("--prefix", metavar="<str>", help="Only the keys that begin with this.", allow_from_autoenv=False),
]
Keys = Annotated[list[str] | None, Option(help="Only this key. Repeatable.", allow_from_autoenv=False)]
AllowDegraded = Annotated[
    bool, Option("--allow-degraded", help="Give what can be reached, even if some keys have no read quorum.")
]


def scope_of(prefixes: list[str] | None, keys: list[str] | None, allow_degraded: bool = False) -> Scope:
    prefix, *others = prefixes or [""]
    if others:  # the parser would keep the last, and a copy would lack the rest
        raise ConfigError("--prefix can be given only once: run the command for each prefix")
    if prefix and keys:
        raise ConfigError("--prefix and --key cannot be combined")
    refuse_pattern(prefix)
    return Scope(os.fsencode(prefix), tuple(dict.fromkeys(map(os.fsencode, keys or ()))), allow_degraded)


async def export(
    pool: Pool,
    quorum: WriteQuorum,
    prefixes: Prefixes = None,
    key: Keys = None,
    allow_degraded: AllowDegraded = False,
    rate: KeysPerSecond = 0,
) -> None:
    """Write the farm, tombstones and floors included, to stdout as JSON Lines."""
    scope = scope_of(prefixes, key, allow_degraded)
    count = 0

    async def write(sets: dict[bytes, list[bytes]], deleted: bool) -> None:
        nonlocal count
        count += sum(map(len, sets.values())) // 2
        await out.write(export_lines(sets, deleted))

    with _naming_the_option(), showing() as progress:
        async with Output() as out, Coordinator(pool, FarmSettings(quorum), bootstrap=False) as farm:
            topology = farm.pool.topology
            await out.write(export_header(Retention.of(topology).encode()))
            coverage = await exporter.export(farm.routes, Pace(rate), progress, write, scope)
            await out.write(export_footer(count, partial=not coverage.whole))
    _report(coverage, "export")


async def keys(
    pool: Pool,
    quorum: WriteQuorum,
    prefixes: Prefixes = None,
    allow_degraded: AllowDegraded = False,
    rate: KeysPerSecond = 0,
) -> None:
    """List the keys that have events, one a line, in no order."""
    scope = scope_of(prefixes, None, allow_degraded)
    settings = FarmSettings(quorum, repair_strategy="NoRepairs")

    async def write(found: list[bytes]) -> None:
        await out.write("".join(printable(key) + "\n" for key in found).encode())

    with _naming_the_option(), showing() as progress:
        async with Output() as out, Coordinator(pool, settings, bootstrap=False) as farm:
            coverage = await exporter.list_keys(farm, Pace(rate), progress, write, scope)
    _report(coverage, "list")


@contextmanager
def _naming_the_option() -> Iterator[None]:
    try:
        yield
    except IncompleteError as error:
        raise IncompleteError(f"{error} (--allow-degraded gives what can be reached)") from None


def _report(coverage: JobCoverage, noun: str) -> None:
    if coverage.foreign_keys:
        warn(
            f"another type lies under a name of {plural(coverage.foreign_keys, 'key')}, such as "
            f"{quoted(coverage.first_foreign)}: the {noun} has their sorted sets, and not those values"
        )
    if not coverage.whole:
        warn(f"the {noun} is partial, since some keys had no read quorum: {coverage.causes()}")
    elif coverage.missing:
        warn(f"every key had a read quorum, but the {noun} went without {coverage.causes()}")
