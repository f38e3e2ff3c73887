"""Asking the operator before a change to the farm."""

import os
import sys
from typing import Annotated

from typer import Option

from roshi.cli.common.console import StoppedError, warn
from roshi.errors import ConfigError
from roshi.support.tasks import in_own_thread

Yes = Annotated[bool, Option("--yes", help="Do not ask.")]
Force = Annotated[bool, Option("--force", help="Go ahead despite objections.", allow_from_autoenv=False)]


def overrule(objections: list[str], force: bool) -> None:
    """Refuse with every objection, since --force overrules them all at once."""
    if objections and not force:
        raise ConfigError(f"refused: {'; '.join(objections)} (--force goes ahead anyway)")
    for objection in objections:
        warn(objection)


async def confirm(question: str) -> None:
    """Raise unless the user says yes. A thread waits, so that connections stay alive and Ctrl-C is heard."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    said = await in_own_thread(lambda: os.read(sys.stdin.fileno(), 100))
    if not said.endswith(b"\n"):
        print(file=sys.stderr)
    if said.strip().lower() not in (b"y", b"yes"):
        raise StoppedError("not confirmed, so nothing was changed (--yes skips the question)")
