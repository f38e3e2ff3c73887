"""The limits on a read, which both protocols share: on its rows, on its bytes, and on how many run."""

import asyncio
from collections.abc import Awaitable, Coroutine
from contextlib import closing
from typing import Any, TypeVar

from roshi.cluster.reads import MAX_KEYS_PER_JOB
from roshi.errors import InputError
from roshi.server.settings import Limits

#: Reads that may touch more rows than this wait for each other.
LARGE_READ_ROWS = 10_000
MAX_LARGE_READS = 2

T = TypeVar("T")


class ReadLimiter:
    """Reads that wait here count as requests in flight, and so have that limit."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._large_reads = asyncio.Semaphore(MAX_LARGE_READS)

    def select_rows(self, keys: int, offset: int, limit: int) -> int:
        """How many rows a select may touch. Rows that an offset skips are read too."""
        if (rows := (keys or 1) * (offset + limit)) > self._limits.max_rows:
            product = "offset + limit" if keys <= 1 else "keys × (offset + limit)"
            raise InputError(f"{product} is more rows than {self._limits.describe('max_rows')}")
        return rows

    def feed_rows(self, keys: int, offset: int, limit: int) -> int:
        """The limit counts one page, though each job over many keys brings its own."""
        return self.select_rows(1, offset, limit) * (1 + keys // MAX_KEYS_PER_JOB)

    def run(self, rows: int, read: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """Run a read of so many rows. A large one waits for its turn."""
        return read if rows <= LARGE_READ_ROWS else self._in_turn(read)

    async def _in_turn(self, read: Coroutine[Any, Any, T]) -> T:
        with closing(read):  # it may be cancelled before it has begun
            async with self._large_reads:
                return await read
