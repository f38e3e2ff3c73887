"""The reading side of an import. It runs up to one batch ahead of the writing, in another thread.

So Redis works while the file is parsed, and a pipe that blocks stops neither signals nor surveys.
"""

import os
import threading
from collections import deque
from collections.abc import AsyncIterator, Iterator
from io import FileIO
from select import select
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files import Batch, Row
from roshi.support.threads import in_own_thread

#: The more events a batch has, the more of them share a key, and so a ZADD.
MAX_BATCH_EVENTS = 50_000
MAX_BATCH_BYTES = 4 * 2**20
#: How long rows wait for their batch to fill, and how long a stop may go unnoticed.
MAX_WAIT_S = 0.25


class Input(FileIO):
    """An open file or pipe, whose reading can be stopped.

    A file ends where it ended at first, so what is appended after its check is not written unchecked.
    """

    def __init__(self, stream: BinaryIO) -> None:
        super().__init__(stream.fileno(), closefd=False)
        #: Once this is set, reads fail. An end of file would make a row of half a line.
        self.stopped = False
        self.start = self.tell() if self.seekable() else 0
        self.size = os.fstat(self.fileno()).st_size - self.start if self.seekable() else None

    def read(self, size: int | None = -1, /) -> bytes:
        if self.size is not None:
            left = self.start + self.size - self.tell()
            size = left if size is None or size < 0 else min(size, left)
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
                key, _, member = row[1]
                size += len(key) + len(member)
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
