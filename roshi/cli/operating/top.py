"""`roshi top`: the hot keys of some servers, and the load on each instance."""

import contextlib
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import groupby
from typing import Annotated, NamedTuple

import typer
from rich.columns import Columns
from rich.console import Console
from rich.table import Table
from rich.text import Text

from roshi.cli.common.console import Exit, console, new_table, print_json, warn
from roshi.cli.common.groups import Json
from roshi.cli.common.servers import MAX_WAIT_S, ServerOptions, Servers
from roshi.cli.operating import advice_view
from roshi.errors import ConfigError, UnavailableError
from roshi.support.text import plural, printable
from roshi.telemetry import balance
from roshi.telemetry.load import InstanceLoad, KeyLoad, Load, merge

MAX_KEYS_SHOWN = 10
MIN_KEY_SHARE = 0.005
MAX_THREADS = 16
_BAR_WIDTH = 10
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


class _Poll(NamedTuple):
    """The load of the servers that answered, how many did, and why the others did not."""

    load: Load
    answered: int
    failures: list[str]


def top(
    servers: Servers,
    once: Annotated[bool, typer.Option("--once", help="Print once and exit, as it does in a pipe.")] = False,
    interval: Annotated[float, typer.Option(min=0.1, max=MAX_WAIT_S, help="Seconds between updates.")] = 2,
    json: Json = False,
) -> None:
    """Show the hottest keys and each instance's load, over all the servers given.

    Where a key unbalances an instance, it prints the command that would help. Printing once, it exits 1
    if a server did not answer.
    """
    poll, out = _poll(servers), console()
    if not (once or json) and sys.stdout.isatty():
        with contextlib.suppress(KeyboardInterrupt):
            _watch(servers, poll, interval, out)
        return
    if json:
        ranked = {
            "reads": _ranked([(key.reads_per_s, key.key) for key in poll.load.keys]),
            "writes": _ranked([(key.writes_per_s, key.key) for key in poll.load.keys]),
        }
        print_json(ranked | asdict(poll.load) | {"unreachable": poll.failures})
    else:
        _show(poll, out)
    for failure in poll.failures:
        warn(f"left out: {failure}")
    if poll.failures:
        raise typer.Exit(Exit.FAILED)


def _poll(servers: ServerOptions) -> _Poll:
    def ask(url: str) -> Load | str:
        try:
            return servers.report("load", Load, url)
        except UnavailableError as error:
            return str(error)

    with ThreadPoolExecutor(MAX_THREADS) as threads:
        answers = list(threads.map(ask, servers.urls))
    loads = [answer for answer in answers if isinstance(answer, Load)]
    failures = [answer for answer in answers if isinstance(answer, str)]
    if not loads:
        raise UnavailableError("; ".join(failures))
    if len({load.farm_id if load.epoch else load.farm for load in loads}) > 1:
        raise ConfigError("these servers do not all serve the same farm")
    merged = merge(loads)
    merged.advice = balance.advise(merged)
    return _Poll(merged, len(loads), failures)


def _watch(servers: ServerOptions, poll: _Poll, interval_s: float, out: Console) -> None:
    """Redraw until Ctrl-C. Rich's live display would break a command into lines, and spoil copying it."""
    stale = ""
    while True:
        with out.capture() as screen:
            _show(poll, out)
            notes = [stale] if stale else [f"left out: {failure}" for failure in poll.failures]
            for note in notes:
                out.print(Text(f"\n{printable(note)}", "red"))
        print(_CLEAR_SCREEN + screen.get(), end="", flush=True)
        time.sleep(interval_s)
        try:
            poll, stale = _poll(servers), ""
        except UnavailableError as error:
            stale = f"these figures are old, since no server answers: {error}"


def _ranked(rates: list[tuple[float, str]]) -> list[dict[str, str | float]]:
    return [{"key": key, "per_s": round(per_s, 3)} for per_s, key in sorted(rates, reverse=True) if per_s]


def _show(poll: _Poll, out: Console) -> None:
    load = poll.load
    reads, writes = plural(round(load.reads_per_s), "key"), plural(round(load.writes_per_s), "event")
    out.print(f"{reads} read and {writes} written a second, on {plural(poll.answered, 'server')}\n")
    clusters = [_cluster(id_, [*members]) for id_, members in groupby(load.instances, lambda i: i.cluster)]
    out.print(Columns(clusters, padding=(1, 4)))
    out.print()
    keys = [key for key in load.keys if key.per_s >= MIN_KEY_SHARE * (load.reads_per_s + load.writes_per_s)]
    out.print(_keys(keys[:MAX_KEYS_SHOWN], load) if keys else "no key stands out")
    advice_view.show(load.advice, out)


def _cluster(id_: int, instances: list[InstanceLoad]) -> Table:
    table = new_table([f"cluster {id_}"], ["keys", "load"])
    busiest = max(instance.share for instance in instances) or 1
    table.add_column(width=_BAR_WIDTH)
    for instance in instances:
        overloaded = 0 < balance.OVERLOAD * instance.fair_share < instance.share
        bar = Text("#" * round(_BAR_WIDTH * instance.share / busiest), "yellow" if overloaded else "blue")
        table.add_row(printable(instance.name), f"{instance.fair_share:.1%}", f"{instance.share:.1%}", bar)
    return table


def _keys(keys: list[KeyLoad], load: Load) -> Table:
    table = new_table(["key"], ["reads/s", "writes/s", "of all"])
    for key in keys:
        share = key.per_s / (load.reads_per_s + load.writes_per_s)
        name = Text(printable(key.key))
        if key.pinned:
            name.append(" (pinned)", "dim")
        table.add_row(name, f"{key.reads_per_s:,.1f}", f"{key.writes_per_s:,.1f}", f"{share:.1%}")
    return table
