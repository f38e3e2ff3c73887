"""`roshi restore`."""

import os
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from roshi.backup.archive import restore as restorer
from roshi.backup.archive.catalog import EPOCH, Catalog, Checkpoint, spell
from roshi.backup.load import Loader
from roshi.cli.common.console import print_json, run, warn
from roshi.cli.common.founding import opened_or_founded
from roshi.cli.common.groups import Json
from roshi.cli.common.options import OptionalPool, WriteQuorum
from roshi.cli.common.progress import showing
from roshi.cli.events.export import Keys, Prefixes, scope_of
from roshi.cli.events.import_ import warn_of_omissions
from roshi.cli.events.preview import by_op, counted
from roshi.errors import ConfigError, InputError, RoshiError
from roshi.farm.settings import FarmSettings
from roshi.scanning.progress import Progress
from roshi.support.text import plural, quoted


def restore(
    directory: Annotated[Path, Argument(metavar="DIR", help="What `roshi backup` has written.")],
    pool: OptionalPool,
    quorum: WriteQuorum,
    as_of: Annotated[
        str | None,
        Option(
            help="A time with its zone, or seconds since 1970. [default: the newest]",
            allow_from_autoenv=False,
        ),
    ] = None,
    list_: Annotated[
        bool,
        Option(
            "--list", help="Show the times that can be restored. Needs no --redis.", allow_from_autoenv=False
        ),
    ] = False,
    key: Keys = None,
    prefixes: Prefixes = None,
    add_prefix: Annotated[
        str, Option(help="Put this before the name of each key.", allow_from_autoenv=False)
    ] = "",
    json: Json = False,
) -> None:
    """Merge a backup's last checkpoint at or before some time into a farm. Running it again is harmless."""
    scope, at_ms = scope_of(prefixes, key), None if as_of is None else _parse_time(as_of)
    if list_:
        if as_of is not None or key or prefixes or add_prefix:
            raise ConfigError("--list shows the whole backup: leave out --as-of, --key and the prefixes")
        return _list(Catalog(directory), json)
    if pool is None:
        raise ConfigError("Missing option '--redis'. Only --list needs no farm.")
    catalog = Catalog(directory)
    catalog.verify(checkpoint := catalog.choose(at_ms))
    retention, added = catalog.retention(checkpoint.number), os.fsencode(add_prefix)

    async def work(progress: Progress) -> Loader:
        async with opened_or_founded(pool, FarmSettings(quorum), retention, "the backup") as farm:
            farm.pool.topology.require_stored("a restore")
            loader = Loader(farm.routes)
            if retention and (losses := retention.losses_in(farm.pool, scope.prefix, scope.keys, added)):
                warn(
                    f"this farm's limits are tighter than the backup's: {losses}. "
                    "To restore all, raise them with `roshi policy set` and restore again"
                )
            try:
                await restorer.restore(catalog, checkpoint, scope, added, loader, progress)
            except RoshiError as error:
                raise RoshiError(f"{error} (a part may have been written: restore again)") from None
            return loader

    with showing("event") as progress:
        loader = run(work(progress))
    return _show(checkpoint, loader, add_prefix, json)


def _parse_time(text: str) -> int:
    """In milliseconds since 1970, rounded down."""
    with suppress(ValueError, OverflowError, TypeError):
        numeric = text.replace(".", "", 1).isdigit()
        moment = EPOCH + timedelta(seconds=float(text)) if numeric else datetime.fromisoformat(text)
        spell(ms := (moment - EPOCH) // timedelta(milliseconds=1))  # which fails past the calendar's ends
        return ms
    raise ConfigError(
        "--as-of must be a time with its zone such as 2025-03-04T12:00Z, or seconds since 1970, "
        f"not {quoted(text)}"
    )


def _list(catalog: Catalog, as_json: bool) -> None:
    spans, faults = catalog.spans()
    for fault in faults:
        warn(fault)
    if not spans:
        raise InputError(f"{catalog.directory} holds no checkpoint that can be restored")
    if as_json:
        print_json({"spans": [{"from": spell(a.ended_ms), "to": spell(b.ended_ms)} for a, b in spans]})
    else:
        print(*spans, sep="\n")


def _show(checkpoint: Checkpoint, loader: Loader, add_prefix: str, as_json: bool) -> None:
    began, ended = spell(checkpoint.began_ms), spell(checkpoint.ended_ms)
    below_floor, expired = loader.inserts_below_floor, loader.counts["expired"]
    if as_json:
        counts = by_op(loader.counts) | {"below_floor": below_floor, "expired": expired}
        print_json({"began": began, "ended": ended, "restored": loader.written, **counts})
    else:
        print(f"restored {counted(loader.counts)} from the checkpoint of {ended}, which began at {began}")
    if below_floor:
        kept_out = plural(below_floor, "event")
        option = "another --add-prefix" if add_prefix else "--add-prefix"
        warn(f"a floor kept out {kept_out}, and cannot be lowered: {option} restores under other names")
    if expired:
        warn(f"--max-age kept out {plural(expired, 'event')}")
    if not loader.counts.total():
        warn("the checkpoint holds none of the keys that were asked for")
    warn_of_omissions(loader)
