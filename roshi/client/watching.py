"""A watch outlasts its connections: it reads Server-Sent Events, and resumes from their ids.

This module does no I/O.
"""

import random
from collections.abc import Callable, Generator
from typing import Any

from msgspec import json

from roshi.client import failures
from roshi.client.batches import to_json
from roshi.client.messages import Attempt, Pull
from roshi.client.servers import FIRST_PAUSE_S, MAX_PAUSE_S, Call, Series, Servers
from roshi.errors import ConfigError, InputError, UnavailableError
from roshi.events import Change, new_change

#: A server sends a heartbeat at least this often.
HEARTBEAT_S = 15
MAX_MESSAGE_BYTES = 2**28
#: The messages that the caller gets. Any other, such as a heartbeat, only moves the position.
_OPS = frozenset({"insert", "delete", "clear", "ready", "degraded", "reset"})
_END_OF_MESSAGE = b"\n\n"


def watch(
    servers: Servers, fields: dict[str, Any], position: str | None, name: Callable[[str], Any]
) -> Series[Change[Any]]:
    """Yield a watch's changes for ever, over one connection after another.

    If the first request finds no server, that is an error. Later it is a `degraded`, and the watch waits.
    """
    messages = _Messages(position, name)
    stream = yield from _open(servers, fields, position, 0)
    while True:
        piece = yield Pull(stream)
        if isinstance(piece, bytes):
            yield messages.take(piece)
        else:
            messages.drop_unfinished()
            servers.move_on()
            stream = yield from _reopen(servers, fields, messages.position)


def _open(servers: Servers, fields: dict[str, Any], position: str | None, pause_s: float) -> Call[Any]:
    if position is not None:
        fields = {**fields, "position": position}
    return servers.ask("watch", to_json(fields), lambda stream: stream, HEARTBEAT_S, pause_s)


def _reopen(
    servers: Servers, fields: dict[str, Any], position: str | None
) -> Generator[Attempt | list[Change[Any]], Any, Any]:
    """Try until a server answers, and return its stream. The first failure yields a `degraded`."""
    pause_s = FIRST_PAUSE_S * random.uniform(0.25, 1)
    reported = False
    while True:
        try:
            return (yield from _open(servers, fields, position, pause_s))
        except UnavailableError as error:
            if not reported:
                yield [Change("degraded", position=position, reason=str(error))]
                reported = True
        pause_s = min(2 * pause_s, MAX_PAUSE_S) * random.uniform(0.75, 1)


class _Messages:
    """A parser of a watch's stream. A message counts, and so does its id, only once it has arrived whole."""

    def __init__(self, position: str | None, name: Callable[[str], Any]) -> None:
        self.position = position
        self._name = name
        self._unfinished = bytearray()

    def drop_unfinished(self) -> None:
        self._unfinished.clear()

    def take(self, piece: bytes) -> list[Change[Any]]:
        """Take the next bytes of the stream, and return the changes that they complete."""
        # The end of a message can begin in the last byte that was here before.
        search_from = max(0, len(self._unfinished) - 1)
        self._unfinished += piece
        if len(self._unfinished) > MAX_MESSAGE_BYTES:
            raise ConfigError(f"a watch's message is longer than the limit of {MAX_MESSAGE_BYTES} bytes")
        end = self._unfinished.rfind(_END_OF_MESSAGE, search_from)
        if end < 0:
            return []
        blocks = self._unfinished[:end].split(_END_OF_MESSAGE)
        del self._unfinished[: end + len(_END_OF_MESSAGE)]
        try:
            changes = [self._change(block.decode()) for block in blocks]
        except InputError:
            raise
        except failures.MALFORMED:
            raise ConfigError("a watch's message is not roshi's: check the URL, and any proxy") from None
        return [change for change in changes if change is not None]

    def _change(self, block: str) -> Change[Any] | None:
        fields = {}
        for line in block.split("\n"):
            field, _, value = line.partition(": ")
            fields[field] = value
        self.position = fields.get("id", self.position)
        op = fields.get("event")
        if op not in _OPS:
            return None
        data = json.decode(fields["data"])
        if "key" not in data:
            return new_change((op, None, None, None, self.position, data.get("reason")))
        member = self._name(data["member"]) if "member" in data else None
        return new_change((op, self._name(data["key"]), float(data["score"]), member, self.position, None))
