"""Redis counts a window's events, and sends a digest that shows whether replicas mean the same ones."""

from enum import StrEnum
from typing import NamedTuple

from roshi.cluster.names import set_names
from roshi.cluster.reads import (
    MAX_BYTES_PER_JOB,
    MAX_ROWS_PER_JOB,
    SEEK,
    Cutoffs,
    Query,
    Reply,
    cursor_argument,
    cutoff_argument,
    read_job,
    unpack,
)
from roshi.events import Cursor, Window
from roshi.pool.fence.script import READS, Script, lua

#: A job that has counted this many entries leaves its remaining keys unread.
MAX_ENTRIES_PER_COUNT = 5 * MAX_ROWS_PER_JOB
_HASH_BYTES = 40

_COUNT = Script.fenced(READS, SEEK, lua("roshi.cluster", "count"))


class Method(StrEnum):
    """What vouches for a count of 1,000 or more. A smaller one always comes with a hash of its members."""

    QUICK = "quick"  # nothing
    CHECKSUM = "checksum"  # the whole set's checksum where that is quicker, and else a hash
    HASH = "hash"  # a hash, which is the same on every kind of server


class Count(NamedTuple):
    """One replica's count of one key. With `rest`, it has counted only as far back as that cursor.

    Equal counts with a digest stand for the same members, so their number is the true one.
    """

    events: int
    digest: bytes
    rest: Cursor | None

    @property
    def unproven(self) -> bool:
        return self.events > 0 and not self.digest

    def contradicts(self, other: "Count") -> bool:
        """Say whether two replicas' counts prove that they differ.

        Unequal checksums do not: they also depend on the server's version, and on what is outside the window.
        """
        if len(self.digest) == len(other.digest) == _HASH_BYTES:
            return self != other
        return self.rest is None and other.rest is None and self.events != other.events


class CountQuery(Query):
    """Counts up to `limit` events of each key, newest first. A hash covers at most `piece` of them."""

    __slots__ = ()

    def __init__(
        self, window: Window, cutoffs: Cutoffs, limit: int, piece: int, method: Method, keys: list[bytes]
    ) -> None:
        self.keys = keys = sorted(keys)
        args = (
            cursor_argument(window.before, keys),
            cursor_argument(window.after, keys),
            cutoff_argument(cutoffs, keys),
            limit,
            piece,
            method.value,
            MAX_BYTES_PER_JOB // 2,
            MAX_ENTRIES_PER_COUNT,
        )
        members = min(limit, piece) * len(keys)
        self.job = read_job(_COUNT, set_names(keys, False), args, len(keys), members)

    def counts(self, reply: Reply) -> list[Count]:
        """Those of the first keys, and of one at least: Redis stops when the job has taken long enough."""
        return [
            Count(events, digest, Cursor(float(rest[0]), rest[1]) if rest else None)
            for events, digest, *rest in unpack(reply)
        ]
