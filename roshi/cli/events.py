"""`roshi insert`, `roshi delete`, `roshi select` and `roshi feed`: the commands that ask a server."""

import os
import time
from contextlib import suppress
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

from typer import Argument, Option

from roshi.cli import eventview
from roshi.cli.console import print_json, warn
from roshi.cli.options import Group, Json
from roshi.errors import ConfigError, UnavailableError
from roshi.events import DEFAULT_LIMIT, plain_score
from roshi.server.settings import ServerSettings
from roshi.text import quoted

if TYPE_CHECKING:
    from roshi.client import Client

DEFAULT_URL = f"http://{ServerSettings.host}:{ServerSettings.port}"
FOLLOW_PAGE_SIZE = 500
MAX_WAIT_S = 3_600


def _client(
    url: Annotated[
        list[str] | None, Option(help=f"A server; repeat it to fail over. [default: {DEFAULT_URL}]")
    ] = None,
    token: Annotated[str | None, Option(help="A bearer token. ROSHI_TOKEN keeps it out of `ps`.")] = None,
    ca_file: Annotated[Path | None, Option(help="CA certificates for https:// servers.")] = None,
    timeout: Annotated[float, Option(max=MAX_WAIT_S, help="Seconds that a server may stay silent.")] = 10,
    retries: Annotated[int, Option(help="How often to go round the servers again.")] = 1,
) -> "Client":
    from roshi.client import Client

    return Client(url or DEFAULT_URL, token=token, ca_file=ca_file, timeout_s=timeout, retries=retries)


Server = Annotated["Client", Group(_client)]
Key = Annotated[str, Argument(help="The set.")]
Keys = Annotated[list[str], Argument(help="The sets to read.")]
Members = Annotated[list[str], Argument(help="Its members.")]
Score = Annotated[
    str | None, Option(help="A number, or a time such as 2025-03-04T12:00Z. [default: now, in seconds]")
]


def insert(key: Key, members: Members, client: Server, score: Score = None, json: Json = False) -> None:
    """Add members to a key. Of all writes to a member, the one with the highest score counts."""
    with client:
        _write(client, key, members, score, json, deleted=False)


def delete(key: Key, members: Members, client: Server, score: Score = None, json: Json = False) -> None:
    """Remove members from a key, unless they were inserted with a score above --score."""
    with client:
        _write(client, key, members, score, json, deleted=True)


def select(
    keys: Keys,
    client: Server,
    offset: Annotated[int, Option(min=0, help="Events to skip in each key.")] = 0,
    limit: Annotated[int, Option(min=0, help="The most events of each key.")] = DEFAULT_LIMIT,
    json: Json = False,
) -> None:
    """Show each key's newest events."""
    with client:
        found = client.select(_raw(keys), offset=offset, limit=limit)
    eventview.show(list(chain.from_iterable(found.records.values())), found, json)


def feed(
    keys: Keys,
    client: Server,
    limit: Annotated[
        int, Option(min=1, help="The most events; with --follow, to start with.")
    ] = DEFAULT_LIMIT,
    before: Annotated[str | None, Option(help="The `older` cursor of an earlier page.")] = None,
    after: Annotated[str | None, Option(help="The `newer` cursor of an earlier page.")] = None,
    follow: Annotated[
        bool, Option("--follow", "-f", help="Print oldest first, and go on as higher scores arrive.")
    ] = False,
    interval: Annotated[
        float, Option(min=0.01, max=MAX_WAIT_S, help="For --follow: seconds between polls.")
    ] = 0.5,
    json: Json = False,
) -> None:
    """Show one timeline over all the keys, newest first."""
    with client:
        if follow and before:
            raise ConfigError("--follow and --before cannot be combined")
        if follow:
            _follow(client, _raw(keys), limit, after, interval, json)
        page = client.feed(_raw(keys), limit=limit, before=before, after=after)
    eventview.show(page.events, page, json, older=page.older, newer=page.newer)


def _raw(arguments: list[str]) -> list[bytes]:
    """The bytes that the shell passed, UTF-8 or not."""
    return [os.fsencode(argument) for argument in arguments]


def _write(
    client: "Client", key: str, members: list[str], text: str | None, json: bool, *, deleted: bool
) -> None:
    score = time.time() if text is None else _parse_score(text)
    send, done = (client.delete, "deleted") if deleted else (client.insert, "inserted")
    count = send((os.fsencode(key), score, member) for member in _raw(members))
    shown = plain_score(float(score))
    if json:
        print_json({done: count, "score": shown})
    else:
        print(f"{done} {count} at score {shown}")


def _parse_score(text: str) -> float:
    for parse in (int, float):  # int first, so that one too large is refused and not rounded
        with suppress(ValueError):
            return parse(text)
    with suppress(ValueError):
        if (moment := datetime.fromisoformat(text)).tzinfo:
            return moment.timestamp()
    raise ConfigError(
        f"--score must be a number, or a time with its zone such as 2025-03-04T12:00Z, not {quoted(text)}"
    )


def _follow(
    client: "Client", keys: list[bytes], limit: int, after: str | None, interval_s: float, json: bool
) -> NoReturn:
    """Only a whole page moves the cursor, so a fault delays events and skips none."""
    answered = waiting = False
    while True:
        size = limit if after is None else FOLLOW_PAGE_SIZE
        try:
            page = client.feed(keys, limit=size, after=after)
            answered = True
            page.require_whole()
        except UnavailableError as error:
            if not answered:
                raise  # more likely a wrong URL than a restart
            if not waiting:
                warn(f"{error}; waiting")
            waiting = True
        else:
            if waiting:
                warn("following again")
            eventview.stream(page.events[::-1], json)
            after, waiting = page.newer, False
            if len(page.events) == size:
                continue
        time.sleep(interval_s)
