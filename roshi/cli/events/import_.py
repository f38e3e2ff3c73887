"""`roshi import` loads the events of a file or a pipe."""

import asyncio
from contextlib import closing
from pathlib import Path
from typing import Annotated, BinaryIO

from typer import Argument, Option

from roshi.backup.importing import Import
from roshi.backup.load import Loader
from roshi.cli.common.console import open_input, print_json, run, warn
from roshi.cli.common.founding import opened_or_founded
from roshi.cli.common.groups import Group, Json
from roshi.cli.common.options import OptionalPool, WriteQuorum
from roshi.cli.common.progress import showing
from roshi.cli.events.preview import by_op, counted, preview, skipped, tell_skipped
from roshi.errors import ConfigError, InputError, RoshiError
from roshi.farm.settings import FarmSettings
from roshi.files import ReadOptions, ReadReport
from roshi.pool.settings import PoolSettings
from roshi.support.text import plural

_KEPT_OUT_BY = {"below_floor": "a floor", "expired": "--max-age"}

# These change what is stored, so a variable that was set for another purpose must not give them.
Reading = Annotated[
    ReadOptions, Group(ReadOptions, not_from_environment=("key", "key_prefix", "as_is", "skip_bad_rows"))
]
AcceptLoss = Annotated[
    bool,
    Option("--accept-loss", help="Import an export into tighter limits.", allow_from_autoenv=False),
]


def import_(
    file: Annotated[
        Path, Argument(help="An export, JSON Lines, JSON, CSV or TSV, compressed or not; - is stdin.")
    ],
    pool: OptionalPool,
    quorum: WriteQuorum,
    options: Reading,
    accept_loss: AcceptLoss = False,
    json: Json = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would be written, and write nothing. Needs no --redis.")
    ] = False,
) -> None:
    """Load events from a file, which is checked whole first. Running it again is harmless."""
    if pool is None and not dry_run:
        raise ConfigError("Missing option '--redis'. Only --dry-run needs no farm.")
    with open_input(file) as buffered:
        stream: BinaryIO = getattr(buffered, "raw", buffered)
        if pool is None or dry_run:
            preview(stream, options, json)
            return
        with showing("event") as progress, closing(Import(stream, options, accept_loss, progress)) as job:
            loader = run(_stoppable(job, pool, FarmSettings(quorum), accept_loss))
    _show(loader, job.report, json)


async def _stoppable(job: Import, pool: PoolSettings, settings: FarmSettings, accept_loss: bool) -> Loader:
    loading = asyncio.ensure_future(_load(job, pool, settings, accept_loss))
    try:
        return await asyncio.shield(loading)
    except asyncio.CancelledError:  # the first signal ends the reading, and a second one the writing
        job.stop()
        return await loading


async def _load(job: Import, pool: PoolSettings, settings: FarmSettings, accept_loss: bool) -> Loader:
    try:
        retention = await job.begin()
    except InputError as error:
        raise InputError(f"{error} (nothing was written)") from None
    async with opened_or_founded(pool, settings, retention, "the export", accept_loss=accept_loss) as farm:
        try:
            await job.admit(farm)
        except InputError as error:
            raise InputError(f"{error} (nothing was written)") from None
        loader = Loader(farm)
        try:
            await job.write(farm, loader)
        except RoshiError as error:
            raise RoshiError(f"{error} ({_written(loader.written, job.last_line)})") from None
        return loader


def _written(count: int, last_line: int) -> str:
    written = "1 event was written" if count == 1 else f"{count} events were written"
    return f"{written}, and the rows up to line {last_line} are done" if last_line else written


def _show(loader: Loader, report: ReadReport, as_json: bool) -> None:
    kept_out = {cause: loader.counts[cause] for cause in _KEPT_OUT_BY}
    if as_json:
        print_json(
            {
                "imported": loader.written,
                **by_op(loader.counts),
                "ignored": sum(kept_out.values()),
                **kept_out,
                "dropped": loader.dropped,
                "trimmed": loader.dropped > 0,
                "skipped": report.skipped,
                "missed": sorted(loader.missed),
            }
        )
    else:
        parts = [f"imported {counted(loader.counts)}"]
        parts += [f"{_KEPT_OUT_BY[cause]} kept out {count}" for cause, count in kept_out.items() if count]
        if loader.dropped:
            parts.append(f"a max size pushed out {loader.dropped}")
        print("; ".join(parts) + skipped(report))
    tell_skipped(report)
    if count := kept_out["below_floor"]:
        warn(
            f"ignored {plural(count, 'row')} at or below the floor that a clear left in the key. "
            "If the clear or these scores are in the wrong unit, `roshi inspect KEY` shows it"
        )
    if count := kept_out["expired"]:
        warn(
            f"ignored {plural(count, 'event')} older than the key's --max-age. "
            "`roshi policy list` shows that age, and the unit that the scores must have"
        )
    warn_of_omissions(loader)


def warn_of_omissions(loader: Loader) -> None:
    if loader.dropped:
        topology = loader.farm.pool.topology
        cap = "their max size" if topology.policies else f"the farm's max size of {topology.max_size}"
        warn(f"dropped {plural(loader.dropped, 'event')}: some keys outgrew {cap}, and lost their oldest")
    for error in loader.missed.values():
        warn(f"a replica missed some events, which `roshi walk --once` will give it: {error}")
