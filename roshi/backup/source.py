"""The reading side of an import. It runs up to one batch ahead of the writing, in another thread.

So Redis works while the input is read, and a pipe that blocks stops neither signals nor surveys.
"""

import pickle
import tempfile
import threading
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from io import FileIO
from select import select
from typing import BinaryIO

from msgspec import msgpack

from roshi.errors import InputError, RoshiError
from roshi.events import Event
from roshi.files import Batch, Row
from roshi.support.tasks import in_own_thread

#: The more events a batch has, the more of them share a key, and so a ZADD.
MAX_BATCH_EVENTS = 50_000
MAX_BATCH_BYTES = 4 * 2**20
#: How long rows wait for their batch to fill, and how long a stop may go unnoticed.
MAX_WAIT_S = 0.25
#: A spool that outgrows this moves to a temporary file.
MAX_SPOOLED_IN_MEMORY = 4 * 2**20


class Input(FileIO):
    """An open file or pipe, whose reads fail once it is `stopped`. An end would make a row of half a line."""

    stopped = False

    def __init__(self, stream: BinaryIO) -> None:
        super().__init__(stream.fileno(), closefd=False)

    def read(self, size: int | None = -1, /) -> bytes:
        while not self.stopped:
            if select([self], [], [], MAX_WAIT_S)[0]:
                return super().read(size)
        raise InputError("stopped before the end")


async def in_batches(rows: Iterator[Row]) -> AsyncIterator[Batch]:
    """Give the rows in batches, none later than MAX_WAIT_S. A fault is raised after the rows before it."""
    waiting: deque[Row] = deque()
    paused, ended, resume = threading.Event(), threading.Event(), threading.Semaphore(0)

    def read() -> None:
        size = 0
        try:
            for row in rows:
                waiting.append(row)
                event = row[1]
                size += len(event.key) + len(event.member)
                if len(waiting) >= MAX_BATCH_EVENTS or size >= MAX_BATCH_BYTES:
                    paused.set()
                    resume.acquire()
                    size = 0
        finally:
            ended.set()
            paused.set()

    reading = in_own_thread(read)
    is_last = False
    while not is_last:
        is_paused = await in_own_thread(lambda: paused.wait(MAX_WAIT_S))
        is_last = ended.is_set()
        taken = [waiting.popleft() for _ in range(len(waiting))]
        if is_paused:
            paused.clear()
            resume.release()
        for batch in Batch.of(taken):
            yield batch
    await reading


class Spool:
    """The batches of a file that has been checked. So it is parsed once, and may change afterwards."""

    def __init__(self) -> None:
        self.events = 0
        self._file = tempfile.SpooledTemporaryFile(MAX_SPOOLED_IN_MEMORY)  # noqa: SIM115

    def add(self, batch: Batch) -> None:
        events = msgpack.encode(batch.events)  # pickle is several times slower at these
        try:
            pickle.dump((batch.lines, events, batch.deleted, batch.export), self._file)
            self._file.flush()
        except OSError as error:
            raise RoshiError(
                f"cannot keep the checked rows in a temporary file ({error.strerror}), so nothing was "
                "written: set TMPDIR to a directory with room for about the unpacked file"
            ) from None
        self.events += len(batch.events)

    async def batches(self) -> AsyncIterator[Batch]:
        self._file.seek(0)
        coming = in_own_thread(self._load)
        while batch := await coming:
            coming = in_own_thread(self._load)
            yield batch

    def close(self) -> None:
        with suppress(OSError):  # a write that failed has been reported
            self._file.close()

    def _load(self) -> Batch | None:
        try:
            lines, events, deleted, export = pickle.load(self._file)
        except EOFError:
            return None
        return Batch(lines, msgpack.decode(events, type=list[Event[bytes]]), deleted, export)
