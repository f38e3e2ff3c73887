"""Asking the operator before a change to the farm, and refusing what they cannot have meant."""

import os
import sys
from typing import Annotated

from typer import Option

from roshi.cli.common.console import StoppedError, warn
from roshi.errors import ConfigError
from roshi.support.text import quoted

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
    from roshi.support.tasks import in_own_thread  # it loads asyncio, which `roshi select` does without

    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    said = await in_own_thread(lambda: os.read(sys.stdin.fileno(), 100))
    if not said.endswith(b"\n"):
        print(file=sys.stderr)
    if said.strip().lower() not in (b"y", b"yes"):
        raise StoppedError("not confirmed, so nothing was changed (--yes skips the question)")


def refuse_pattern(prefix: str) -> None:
    """Refuse a prefix that is written like a Redis pattern, since it would silently match no key."""
    if prefix.endswith("*"):
        raise ConfigError(f"a prefix is plain text, and no pattern: leave the * out of {quoted(prefix)}")
