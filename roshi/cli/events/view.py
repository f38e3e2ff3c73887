"""What a server answered, on stdout: a table on a terminal, tab-separated lines in a pipe, or JSON."""

import json
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from roshi.arguments import Unit
from roshi.cli.common.console import console, print_json, warn
from roshi.errors import UnavailableError
from roshi.events import UNITS_PER_SECOND, Change, Event, plain_score
from roshi.groups import Group, Groups
from roshi.results import Counts, Lookup, Page, Selection, Written
from roshi.support.text import plural, printable, quoted

MAX_NAMED = 10
#: Scores between these, the years 2001 and 2286 in seconds, are also shown as times.
_FIRST_TIME_S, _LAST_TIME_S = 10**9, 10**10

Read = Page | Selection | Counts | Lookup | Groups


def show(
    events: list[Event],
    read: Read,
    unit: Unit,
    as_json: bool,
    each_cursor: list[str] | None = None,
    **cursors: str | None,
) -> None:
    """Print what the read found, and then raise if it lacks some keys. `cursors` are those of the page."""
    if as_json:
        objects = [_object(event) for event in events]
        for fields, cursor in zip(objects, each_cursor or (), strict=False):
            fields["cursor"] = cursor
        print_json({"events": objects, **cursors, **_flags(read)})
    elif each_cursor:
        for event, cursor in zip(events, each_cursor, strict=True):
            print(*_cells(event), printable(cursor), sep="\t")
    elif not sys.stdout.isatty():
        stream(events, as_json=False)
    elif events:
        _table(events, UNITS_PER_SECOND[unit])
        if older := cursors.get("older"):
            console().print(f"older events: --before {printable(older)}", style="dim", soft_wrap=True)
    elif not read.unavailable:
        print("no events")
    _report_flags(read)


def groups(read: Groups, as_json: bool) -> None:
    """Print a line for each group: its values, its count, how many are unread if asked, and its members."""
    if as_json:
        print_json({"groups": list(map(_group_object, read.groups)), "older": read.older, **_flags(read)})
    elif not sys.stdout.isatty():
        for group in read.groups:
            print(*_group_cells(group), *(printable(event.member) for event in group.events), sep="\t")
    elif read.groups:
        _groups_table(read.groups)
        if read.older:
            console().print(f"older groups: --before {printable(read.older)}", style="dim", soft_wrap=True)
    elif not read.unavailable:
        print("no groups")
    _report_flags(read)


def _group_object(group: Group) -> dict[str, Any]:
    values = {name: _name(value) for name, value in group.group.items()}
    unread = {} if group.unread is None else {"unread": group.unread}
    return {"group": values, "count": group.count, **unread, "events": list(map(_object, group.events))}


def _group_cells(group: Group) -> list[str]:
    numbers = [group.count] if group.unread is None else [group.count, group.unread]
    return [*map(printable, group.group.values()), *map(str, numbers)]


def _groups_table(found: list[Group]) -> None:
    from rich.table import Column, Table

    names = (Column(printable(name), overflow="fold") for name in found[0].group)
    numbers = ["count"] if found[0].unread is None else ["count", "unread"]
    columns = (*names, *(Column(name, justify="right") for name in numbers))
    table = Table(*columns, Column("newest", overflow="fold"), box=None)
    for group in found:
        table.add_row(*_group_cells(group), ", ".join(printable(event.member) for event in group.events))
    console().print(table)


def removed(count: int, as_json: bool) -> None:
    if as_json:
        print_json({"removed": count})
    else:
        print(f"removed {count}")


def counts(read: Counts, as_json: bool) -> None:
    if as_json:
        total = {} if read.total is None else {"total": read.total}
        print_json(
            {"counts": {_name(key): n for key, n in read.counts.available.items()}, **total, **_flags(read)}
        )
    elif read.total is not None:
        print(read.total)
    else:
        for key, count in read.counts.available.items():
            print(f"{printable(key)}\t{count}")
    _report_flags(read)


def scores(members: list[bytes], read: Lookup, as_json: bool) -> None:
    found = [None if score is None else plain_score(score) for score in read.scores]
    if as_json:
        print_json({"scores": found, **_flags(read)})
    else:
        for member, score in zip(members, found, strict=True):
            print(f"{printable(member)}\t{'absent' if score is None else score}")
    _report_flags(read)


def receipt(
    done: str,
    written: Written,
    score: float,
    as_json: bool,
    why_ignored: str,
    left: Sequence[tuple[bytes, float]] = (),
) -> None:
    """Print what became of a write. `left` has the members that a delete left, with their scores."""
    if as_json:
        still_there = [{"member": _name(member), "score": plain_score(at)} for member, at in left]
        counts = {"ignored": written.ignored, "dropped": written.dropped}
        _receipt_as_json(done, written - len(left), score, still_there=still_there, **counts)
    else:
        print(f"{done} {max(written - written.ignored - len(left), 0)} at score {plain_score(float(score))}")
        _still_there(
            [f"{quoted(m)} is still there: its score, {plain_score(at)}, is higher" for m, at in left]
        )
    if written.ignored:
        warn(f"{written.ignored} ignored, and not stored: {why_ignored}")
    if written.dropped:
        warn(f"{written.dropped} of the oldest dropped: the key is at its max size")


def cleared(count: int, score: float, as_json: bool, left: list[Event]) -> None:
    """Print what became of a clear. `left` has the newest event of each key that is not empty now."""
    if as_json:
        _receipt_as_json("cleared", count, score, still_there=[_object(event) for event in left])
        return
    print(f"cleared {plural(count, 'key')} up to score {plain_score(float(score))}")
    _still_there(
        [f"{quoted(e.key)} still has events with higher scores, up to {plain_score(e.score)}" for e in left]
    )


def _receipt_as_json(done: str, count: int, score: float, **more: object) -> None:
    """Print a receipt, with those of the further fields that are not 0 or empty."""
    given = {name: value for name, value in more.items() if value}
    print_json({done: count, "score": plain_score(float(score)), **given})


def _still_there(lines: list[str]) -> None:
    for line in lines[:MAX_NAMED]:
        print(line)
    if len(lines) > MAX_NAMED:
        print(f"and {len(lines) - MAX_NAMED} more like these")


def _flags(read: Read) -> dict[str, Any]:
    return {"degraded": read.degraded, "unavailable": [_name(key) for key in read.unavailable]}


def _report_flags(read: Read) -> None:
    if read.degraded:
        warn("degraded: replicas are down or have lost state, so events may be missing: see `roshi status`")
    if missing := read.unavailable:
        more = f" and {len(missing) - MAX_NAMED} more" if len(missing) > MAX_NAMED else ""
        names = ", ".join(map(quoted, missing[:MAX_NAMED]))
        raise UnavailableError(f"unavailable, and left out: {names}{more}")


def stream(events: list[Event], as_json: bool) -> None:
    """Print a line for each event."""
    for event in events:
        print(json.dumps(_object(event)) if as_json else "\t".join(_cells(event)))
    sys.stdout.flush()


def change(found: Change, as_json: bool) -> None:
    """Print a line for a watch's message. Without JSON, one that changes no key goes to stderr."""
    op, key, score, member, position, reason = found
    event = None if key is None or score is None else Event(key, score, member or b"")
    if as_json:
        fields = _object(event) if event else {}
        if reason and not event:
            fields["reason"] = reason
        if member is None:
            fields.pop("member", None)
        print_json({"op": op, **fields, "position": position})
    elif event:
        print(op, *_cells(event)[: 2 if member is None else 3], sep="\t", flush=True)
    elif reason is None:
        print(op, file=sys.stderr, flush=True)
    else:
        warn(f"{op}: {reason}")


def _name(key: bytes) -> str:
    return key.decode(errors="backslashreplace")


def _object(event: Event) -> Any:
    """Return the event's fields as an export spells them, binary values included."""
    from roshi.files import export_line

    fields = json.loads(export_line(event, deleted=False))
    del fields["op"]
    return fields


def _cells(event: Event) -> tuple[str, str, str]:
    return printable(event.key), str(plain_score(event.score)), printable(event.member)


def _table(events: list[Event], per_second: int) -> None:
    from rich.table import Column, Table

    key, member = (Column(name, overflow="fold") for name in ("key", "member"))
    table = Table(key, Column("score", justify="right", no_wrap=True), member, box=None)
    timed = all(_FIRST_TIME_S <= event.score / per_second < _LAST_TIME_S for event in events)
    if timed:
        table.add_column("time (UTC)", style="dim", no_wrap=True)
    for event in events:
        when = [f"{datetime.fromtimestamp(event.score / per_second, UTC):%Y-%m-%d %H:%M:%S}"] if timed else []
        table.add_row(*_cells(event), *when)
    console().print(table)
