"""Stdout for a command that must keep its connections alive while its reader pauses, as a pager does."""

import asyncio
import sys
from typing import BinaryIO, Self

from roshi.errors import RoshiError
from roshi.support.tasks import in_own_thread

#: What may wait for the reader before `write` waits too. It is the size of a pipe's buffer.
MAX_PENDING_BYTES = 64 * 2**10


class Output:
    """Buffered stdout, for `async with`. A full pipe holds up its writers, and not the event loop."""

    def __init__(self) -> None:
        # Python aborts at exit if a thread still waits inside a buffered stream.
        self._stream: BinaryIO = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
        self._pending = bytearray()
        self._turn = asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None or isinstance(error, RoshiError):
            await self._flush()

    async def write(self, data: bytes) -> None:
        self._pending += data
        if len(self._pending) > MAX_PENDING_BYTES:
            await self._flush()

    async def _flush(self) -> None:
        def send() -> None:
            rest = memoryview(data)
            while rest:
                rest = rest[self._stream.write(rest) :]

        async with self._turn:
            data, self._pending = self._pending, bytearray()
            if self._stream.seekable():  # a file has no reader to wait for
                send()
            else:
                await in_own_thread(send)
