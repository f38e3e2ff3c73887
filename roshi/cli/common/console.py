"""What every command shares in talking to its user: exit codes, errors, JSON and signals."""

import json
import sys
from collections.abc import Coroutine, Iterable
from contextlib import AbstractContextManager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

from roshi.cli.common import logs
from roshi.errors import RoshiError
from roshi.support import garbage
from roshi.support.platforms import require_unix
from roshi.support.text import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

T = TypeVar("T")


class Exit(IntEnum):
    FAILED = 1
    USAGE = 2
    DIFFERENCES = 3
    BUSY = 4
    INTERRUPTED = 130


class StoppedError(RoshiError):
    """A signal ended the work before it was done."""


def complain(message: str, code: Exit) -> Exit:
    logs.say("error", printable(" ".join(message.splitlines())))
    return code


def warn(message: str) -> None:
    logs.say("warning", printable(message))


def print_json(value: Any) -> None:
    print(json.dumps(value), flush=True)


def open_input(path: Path) -> AbstractContextManager[BinaryIO]:
    """Open a file, or stdin for `-`."""
    return nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")


def console(**options: Any) -> "Console":
    """Make a rich console without markup, so that a key such as `[red]` stays text. Only a terminal wraps."""
    from rich.console import Console

    stream = sys.stderr if options.get("stderr") else sys.stdout
    options.setdefault("width", None if stream.isatty() else 200)
    return Console(markup=False, highlight=False, emoji=False, **options)


def new_table(names: Iterable[str], figures: Iterable[str], *, pad_edge: bool = False) -> "Table":
    """Make a table without rules. Where it is too wide, names fold and figures stay whole."""
    from rich.table import Column, Table

    left = (Column(heading, overflow="fold") for heading in names)
    right = (Column(heading, justify="right", no_wrap=True) for heading in figures)
    return Table(*left, *right, box=None, pad_edge=pad_edge)


def figure(value: float | None, spec: str = ",") -> str:
    return "-" if value is None else format(value, spec)


def run(work: Coroutine[Any, Any, T]) -> T:
    """Run on uvloop. SIGTERM and SIGINT cancel the work, so that it cleans up, and raise StoppedError."""
    try:
        require_unix("this command")
    except RoshiError:
        work.close()  # or Python would warn that it never ran
        raise
    import asyncio
    import signal

    import uvloop

    async def stoppable() -> T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            raise StoppedError("stopped before the end") from None

    garbage.tune_collector()
    return uvloop.run(stoppable())
