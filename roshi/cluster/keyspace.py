"""Whole keys and the whole keyspace, in bounded calls: scans, digests and pieces."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from roshi.cluster.names import PATTERN, both_names, key_of, set_names
from roshi.cluster.reads import MAX_BYTES_PER_JOB, SEEK, unpack
from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import READS, Script, lua, make_job

SCAN_COUNT = 500
MAX_PIECE_ENTRIES = 500
MAX_PIECE_BYTES = 64 * 2**10

#: Digests that are none: there is no such set, another type has its name, or it is too large.
ABSENT, FOREIGN, UNKNOWN = b"", b"!", b"?"

_DIGEST = Script.fenced(READS, lua("roshi.cluster", "digest"))
_LARGEST = Script.fenced(READS, lua("roshi.cluster", "largest"))
_PIECE = Script.fenced(READS, SEEK, lua("roshi.cluster", "piece"))

#: (score, member), which sorts as a sorted set does.
Entry = tuple[float, bytes]


class Piece(NamedTuple):
    entries: list[Entry]
    more: bool


async def scan(link: Link) -> AsyncIterator[list[bytes]]:
    """The key of every set on an instance, in batches. A key with both sets comes twice."""
    cursor = connection = None
    while cursor != b"0":
        cursor, names = await link.command(
            "SCAN", cursor or b"0", "MATCH", PATTERN, "COUNT", SCAN_COUNT, "TYPE", "zset"
        )
        if link.connections != (connection := connection or link.connections):
            raise InstanceError(link.address, "it reconnected in mid-scan, and may have restarted")
        yield [key_of(name) for name in names]


async def holds_events(link: Link) -> bool:
    async for keys in scan(link):
        if keys:
            return True
    return False


async def largest_set(link: Link, fence: bytes, keys: list[bytes]) -> int:
    """How many entries the largest of these keys' sets has."""
    size: int = await link.run(make_job(_LARGEST, both_names(keys), (), 2 * len(keys)), fence)
    return size


async def digests(link: Link, fence: bytes, keys: list[bytes]) -> list[bytes]:
    """The digest of each key's live set, and then of each key's tombstones."""
    names = both_names(keys)
    found: list[bytes] = []
    while rest := names[len(found) :]:
        found += await link.run(make_job(_DIGEST, rest, (MAX_BYTES_PER_JOB,), 4 * len(rest)), fence)
    return found


async def pieces(link: Link, fence: bytes, after: dict[bytes, Entry | None], deleted: bool) -> list[Piece]:
    """The next piece, oldest first, of one of each key's two sets."""
    origins = [(repr(entry[0]), entry[1]) if entry else False for entry in after.values()]
    args = (MAX_PIECE_ENTRIES, MAX_PIECE_BYTES, origins, MAX_BYTES_PER_JOB)
    job = make_job(_PIECE, set_names([*after], deleted), args, MAX_PIECE_ENTRIES * len(after))
    return [
        Piece(list(zip(map(float, rows[1::2]), rows[::2], strict=True)), more)
        for rows, more in unpack(await link.run(job, fence))
    ]
