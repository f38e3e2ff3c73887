"""Events on stdout: a table on a terminal, tab-separated lines in a pipe, or JSON."""

import json
import sys
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from roshi.cli.console import console, print_json, warn
from roshi.errors import UnavailableError
from roshi.events import Event, plain_score
from roshi.files import export_line
from roshi.text import printable, quoted

if TYPE_CHECKING:
    from roshi.results import Page, Selection

MAX_KEYS_NAMED = 10
#: Scores between these, the years 2001 and 2286 in seconds, are also shown as times.
_FIRST_TIME_S, _LAST_TIME_S = 10**9, 10**10


def show(events: list[Event], read: "Page | Selection", as_json: bool, **cursors: str | None) -> None:
    """Prints what the read found, and then raises if it lacks some keys."""
    if as_json:
        flags = {"degraded": read.degraded, "unavailable": [_name(key) for key in read.unavailable]}
        print_json({"events": [_object(event) for event in events], **cursors, **flags})
    elif not sys.stdout.isatty():
        stream(events, as_json=False)
    elif events:
        _table(events)
        if older := cursors.get("older"):
            console().print(f"older events: --before {printable(older)}", style="dim", soft_wrap=True)
    elif not read.unavailable:
        print("no events")
    if read.degraded:
        warn("degraded: too few replicas answered, so recent writes may be missing")
    if missing := read.unavailable:
        more = f" and {len(missing) - MAX_KEYS_NAMED} more" if len(missing) > MAX_KEYS_NAMED else ""
        names = ", ".join(map(quoted, missing[:MAX_KEYS_NAMED]))
        raise UnavailableError(f"unavailable, and left out: {names}{more}")


def stream(events: list[Event], as_json: bool) -> None:
    """One line an event."""
    for event in events:
        print(json.dumps(_object(event)) if as_json else "\t".join(_cells(event)))
    sys.stdout.flush()


def _name(key: bytes) -> str:
    return key.decode(errors="backslashreplace")


def _object(event: Event) -> Any:
    """Spelt as in an export, binary values included."""
    fields = json.loads(export_line(event, deleted=False))
    del fields["op"]
    return fields


def _cells(event: Event) -> tuple[str, str, str]:
    return printable(event.key), str(plain_score(event.score)), printable(event.member)


def _table(events: list[Event]) -> None:
    from rich.table import Column, Table

    key, member = (Column(name, overflow="fold") for name in ("key", "member"))
    table = Table(key, Column("score", justify="right", no_wrap=True), member, box=None)
    timed = all(_FIRST_TIME_S <= event.score < _LAST_TIME_S for event in events)
    if timed:
        table.add_column("time (UTC)", style="dim", no_wrap=True)
    for event in events:
        when = [f"{datetime.fromtimestamp(event.score, UTC):%Y-%m-%d %H:%M:%S}"] if timed else []
        table.add_row(*_cells(event), *when)
    console().print(table)
