"""`roshi restore` loads a backup's checkpoint into a farm."""

import os
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from roshi.backup.archive import restore as restorer
from roshi.backup.archive.catalog import EPOCH, Catalog, Checkpoint, spell
from roshi.backup.load import Loader
from roshi.backup.retention import tighter_limits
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
    force: Annotated[
        bool,
        Option(
            "--force",
            help="Write to a farm that holds events and is not the backup's.",
            allow_from_autoenv=False,
        ),
    ] = False,
    accept_loss: Annotated[
        bool,
        Option(
            "--accept-loss",
            help="Restore into tighter limits, or a checkpoint from after the farm lost data.",
            allow_from_autoenv=False,
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Merge a backup's last checkpoint at or before some time into a farm. Running it again is harmless."""
    scope = scope_of(prefixes, key)
    at_ms = None if as_of is None else _parse_time(as_of)
    if list_:
        if as_of is not None or key or prefixes or add_prefix:
            raise ConfigError("--list shows the whole backup: leave out --as-of, --key and the prefixes")
        return _list(Catalog(directory), json)
    if pool is None:
        raise ConfigError("Missing option '--redis'. Only --list needs no farm.")
    catalog = Catalog(directory)
    checkpoint = catalog.choose(at_ms)
    if not accept_loss:
        _refuse_after_a_loss(catalog, checkpoint)
    catalog.verify(checkpoint)
    retention, added = catalog.retention(checkpoint.number), os.fsencode(add_prefix)

    async def work(progress: Progress) -> Loader:
        settings = FarmSettings(quorum)
        async with opened_or_founded(
            pool, settings, retention, "the backup", accept_loss=accept_loss
        ) as farm:
            farm.pool.topology.require_stored("a restore")
            if retention and (losses := retention.losses_in(farm.pool, scope.prefix, scope.keys, added)):
                if not accept_loss:
                    raise ConfigError(tighter_limits("the backup", losses))
                warn(f"this farm has tighter limits than the backup: {losses}")
            if not (await restorer.claim(farm.routes, catalog.label(checkpoint.number).farm) or force):
                raise ConfigError(
                    "this farm holds events, and the backup is of another farm, whose deletes and clears "
                    "would apply to them. Check --redis, or give --force to merge the two"
                )
            loader = Loader(farm)
            try:
                await restorer.restore(catalog, checkpoint, scope, added, loader, progress)
            except RoshiError as error:
                raise RoshiError(f"{error} (a part may have been written: restore again)") from None
            return loader

    with showing("event") as progress:
        loader = run(work(progress))
    if (scope.keys or scope.prefix) and not loader.counts.total():
        raise RoshiError(
            f"the checkpoint of {spell(checkpoint.ended_ms)} holds none of the keys that were asked for"
        )
    return _show(checkpoint, loader, json)


def _refuse_after_a_loss(catalog: Catalog, checkpoint: Checkpoint) -> None:
    moments = [_before_loss(catalog, number) for number in catalog.losses if number < checkpoint.number]
    if moments:
        raise InputError(
            f"the checkpoint of {spell(checkpoint.ended_ms)} may lack events, since the farm lost data after "
            f"{' and after '.join(moments)}. Restore that moment with --as-of. To add what was written "
            "since, then restore this one too, with --accept-loss"
        )


def _before_loss(catalog: Catalog, number: int) -> str:
    """Spell the last moment before a loss."""
    checkpoint = catalog.last_before_loss(number)
    return spell(checkpoint.ended_ms) if checkpoint else "a moment whose files are gone"


def _parse_time(text: str) -> int:
    """Return the value of `--as-of` in milliseconds since 1970, rounded down."""
    with suppress(ValueError, OverflowError, TypeError):
        numeric = text.replace(".", "", 1).isdigit()
        moment = EPOCH + timedelta(seconds=float(text)) if numeric else datetime.fromisoformat(text)
        ms = (moment - EPOCH) // timedelta(milliseconds=1)
        spell(ms)  # which fails past the calendar's ends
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
    losses = {path: _before_loss(catalog, number) for number, path in catalog.losses.items()}
    for path, moment in losses.items():
        warn(f"the farm lost data after {moment}: that moment is kept until you delete {path}")
    if as_json:
        listed = [{"from": spell(first.ended_ms), "to": spell(last.ended_ms)} for first, last in spans]
        print_json({"spans": listed, "losses": list(losses.values())})
    else:
        print(*spans, sep="\n")


def _show(checkpoint: Checkpoint, loader: Loader, as_json: bool) -> None:
    began, ended = spell(checkpoint.began_ms), spell(checkpoint.ended_ms)
    below_floor, expired = loader.inserts_below_floor, loader.counts["expired"]
    if as_json:
        counts = by_op(loader.counts) | {"below_floor": below_floor, "expired": expired}
        print_json({"began": began, "ended": ended, "restored": loader.written, **counts})
    else:
        print(f"restored {counted(loader.counts)} from the checkpoint of {ended}, which began at {began}")
    if below_floor:
        kept_out = plural(below_floor, "event")
        warn(
            f"a floor kept out {kept_out}: if its clear was a mistake, run `roshi unclear` and restore again"
        )
    if expired:
        warn(f"--max-age kept out {plural(expired, 'event')}")
    warn_of_omissions(loader)
