"""Writing answers, so that a large one neither stalls a worker nor fills its memory."""

import asyncio
from collections.abc import Awaitable, Callable

from roshi.events import Event
from roshi.server.api.parsing import EVENTS_PER_TURN

#: Reads that may touch more rows than this take turns, a few at a time.
LARGE_READ_ROWS = 10_000
MAX_LARGE_READS = 2

#: Writes events as JSON objects with commas between them.
Encoder = Callable[[list[Event]], bytes]


class LargeReads:
    """Those who wait here count as requests in flight, and so have that limit."""

    def __init__(self) -> None:
        self._places = asyncio.Semaphore(MAX_LARGE_READS)

    def admit(self, rows: int, read: Callable[[], Awaitable[bytes]]) -> Awaitable[bytes]:
        return read() if rows <= LARGE_READ_ROWS else self._in_turn(read)

    async def _in_turn(self, read: Callable[[], Awaitable[bytes]]) -> bytes:
        async with self._places:
            return await read()


async def json_arrays(pages: list[list[Event]], encode: Encoder) -> list[bytes]:
    arrays, done = [], 0
    for page in pages:
        parts = []
        for at in range(0, len(page), EVENTS_PER_TURN):
            if done >= EVENTS_PER_TURN:
                done = 0
                await asyncio.sleep(0)
            parts.append(encode(part := page[at : at + EVENTS_PER_TURN]))
            done += len(part)
        arrays.append(b"[%b]" % b",".join(parts))
    return arrays


def json_object(names: list[bytes], values: list[bytes]) -> bytes:
    return b"{%b}" % b",".join(map(b":".join, zip(names, values, strict=True)))


def read_flags(degraded: bool, unavailable: list[bytes]) -> bytes:
    """The fields that a read has only when they apply. `unavailable` holds JSON strings."""
    flags = b',"degraded":true' if degraded else b""
    return flags + b',"unavailable":[%b]' % b",".join(unavailable) if unavailable else flags
