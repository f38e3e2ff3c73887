"""The reading side of an import. It runs one batch ahead of the writing, in another thread.

So Redis works while the file is parsed, and a pipe that blocks stops neither signals nor surveys.
"""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from roshi.errors import InputError
from roshi.files import Batch, Findings, ReadOptions, read_batches
from roshi.threads import in_own_thread

#: The more events a batch has, the more of them share a key, and so a ZADD.
MAX_BATCH_EVENTS = 50_000
MAX_BATCH_BYTES = 4 * 2**20


class Source:
    """`stream` must be unbuffered: a thread that waits inside a buffered one makes Python abort at exit."""

    def __init__(self, stream: BinaryIO, options: ReadOptions, findings: Findings) -> None:
        batches = _joined(read_batches(stream, options, findings))
        self._read = lambda: next(batches, None)
        self._coming = in_own_thread(self._read)

    async def peek(self) -> Batch | None:
        return await self._coming

    async def take(self) -> Batch | None:
        if batch := await self._coming:
            self._coming = in_own_thread(self._read)
        return batch


def _joined(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The rows before a bad one are still handed out, so that the count of what was written is exact."""
    parts: list[Batch] = []
    events = size = 0
    try:
        for batch in batches:
            parts.append(batch)
            events, size = events + len(batch.events), size + batch.size
            if events >= MAX_BATCH_EVENTS or size >= MAX_BATCH_BYTES:
                yield _join(parts)
                parts, events, size = [], 0, 0
    except InputError:
        if parts:
            yield _join(parts)
        raise
    if parts:
        yield _join(parts)


def _join(parts: list[Batch]) -> Batch:
    lines, events, deleted, sizes = zip(*parts, strict=True)
    return Batch([*chain(*lines)], [*chain(*events)], [*chain(*deleted)], sum(sizes))
