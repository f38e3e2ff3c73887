"""Memory that a server's workers share. It is made before they fork, and outlives each of them.

Counts lie in rows of numbers, so a worker that is killed loses none. What has no fixed shape, such as hot
keys, is posted as a note. The shared memory of `multiprocessing` and of prometheus_client lies in files,
which need a writable directory with room. An anonymous mapping needs none.
"""

import mmap
import struct
import zlib
from collections.abc import MutableSequence
from typing import Any, cast

from msgspec import json

from roshi.farm.coordinator import SharedCells
from roshi.metrics import row_length

#: Room for the most instances that a reshard can involve, and for the longest hot keys.
MAX_NOTE_BYTES = 4 * 2**20
_MAX_NOTE_READS = 5
_HEADER = struct.Struct("II")  # a note's length and checksum


def _numbers(count: int) -> MutableSequence[float]:
    return cast(MutableSequence[float], memoryview(mmap.mmap(-1, 8 * count)).cast("d"))


class Note:
    """A JSON value that forked processes share. A checksum catches one that is being rewritten."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _HEADER.size + MAX_NOTE_BYTES)

    def __bool__(self) -> bool:
        """Say whether any process has written it, even one that was killed halfway."""
        return any(self._memory[: _HEADER.size])

    def write(self, value: object) -> None:
        text = json.encode(value)
        self._memory[: _HEADER.size + len(text)] = _HEADER.pack(len(text), zlib.crc32(text)) + text

    def read(self) -> Any:
        """Give the value, or None if there is no whole one."""
        for _ in range(_MAX_NOTE_READS):
            length, checksum = _HEADER.unpack_from(self._memory)
            text = self._memory[_HEADER.size : _HEADER.size + length]
            if length and zlib.crc32(text) == checksum:
                return json.decode(text)
        return None


class SharedMemory:
    """A slot for each worker, which it alone writes: a row of metrics, and a note of gauges and hot keys."""

    def __init__(self, slots: int) -> None:
        self.notes = [Note() for _ in range(slots)]
        self._rows = [_numbers(row_length()) for _ in range(slots)]
        self._rates = _numbers(1), _numbers(1)

    def shared(self, slot: int) -> SharedCells:
        return SharedCells(self._rows[slot], *self._rates)

    def totals(self) -> list[float]:
        return list(map(sum, zip(*self._rows, strict=True)))
