"""Whole keys and the whole keyspace, in bounded calls: scans, digests, pieces and dumps."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple

from roshi.cluster.names import FLOOR_IN_LUA, PATTERN, both_names, key_of, set_names
from roshi.cluster.reads import SEEK, unpack
from roshi.cluster.writes import Caps
from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.connections.wire import pack
from roshi.pool.fence.script import READS, WRITES, Job, Script, lua, make_job, plain_job

SCAN_COUNT = 500
MAX_PIECE_ENTRIES = 500
MAX_PIECE_BYTES = 64 * 2**10

#: Digests that are none: there is no such set, another type has its name, or it is too large.
ABSENT, FOREIGN, UNKNOWN = b"", b"!", b"?"

_SMALL = lua("roshi.cluster", "small")
_DIGEST = Script.fenced(READS, FLOOR_IN_LUA, _SMALL, lua("roshi.cluster", "digest"))
_DUMP = Script.fenced(READS, _SMALL, lua("roshi.cluster", "dump"))
_RESTORE = Script.fenced(WRITES, lua("roshi.cluster", "restore"))
_LARGEST = Script.fenced(READS, lua("roshi.cluster", "largest"))
_PIECE = Script.fenced(READS, SEEK, lua("roshi.cluster", "piece"))

#: (score, member), which sorts as a sorted set does.
Entry = tuple[float, bytes]


class Piece(NamedTuple):
    entries: list[Entry]
    more: bool


class Summary(NamedTuple):
    """Some keys on one instance: the digests of their two sets, and the sizes of the live ones.

    `untidy` keys hold something past a cap, at or below their floor, or expired.
    """

    live: list[bytes]
    deleted: list[bytes]
    sizes: list[int]
    floors: dict[bytes, float]
    untidy: set[bytes]


async def scan(
    link: Link, run: Callable[[Job], Awaitable[Any]] | None = None, prefix: bytes = b""
) -> AsyncIterator[list[bytes]]:
    """The key of every set on an instance, in batches. A key with both sets comes twice.

    `run` sends a job behind the fence. Without it, whatever answers at the address is scanned.
    """
    cursor = connection = None
    pattern = re.sub(rb"[][*?\\]", rb"\\\g<0>", prefix) + PATTERN
    while cursor != b"0":
        command = ("SCAN", cursor or b"0", "MATCH", pattern, "COUNT", SCAN_COUNT, "TYPE", "zset")
        if run:
            ((cursor, names),) = await run(plain_job([b""], pack(command), SCAN_COUNT))
        else:
            cursor, names = await link.command(*command)
        if link.connections != (connection := connection or link.connections):
            raise InstanceError(link.address, "it reconnected in mid-scan, and may have restarted")
        with link.kept_open():  # the cursor is good on this connection only, however slow our caller is
            yield list(map(key_of, names))


async def holds_events(link: Link) -> bool:
    async for keys in scan(link):
        if keys:
            return True
    return False


async def largest_set(link: Link, fence: bytes, keys: list[bytes]) -> int:
    """How many events the largest of these keys has."""
    size: int = await link.run(make_job(_LARGEST, set_names(keys, False), (), len(keys)), fence)
    return size


async def summarise(
    link: Link, fence: bytes, keys: list[bytes], caps: Caps, expiries: list[float | None] | None
) -> Summary:
    found = Summary([], [], [], {}, set())
    while rest := keys[(done := len(found.live)) :]:
        args = (
            caps if isinstance(caps, int) else caps[done:],
            [score is not None and repr(score) for score in expiries[done:]] if expiries else False,
        )
        job = make_job(_DIGEST, both_names(rest), args, 8 * len(rest))
        live, deleted, sizes, notes = unpack(await link.run(job, fence))
        found.live.extend(live)
        found.deleted.extend(deleted)
        found.sizes.extend(sizes)
        found.floors.update((rest[index], float(floor)) for index, floor, _ in notes if floor)
        found.untidy.update(rest[index] for index, _, untidy in notes if untidy)
    return found


async def dump(link: Link, fence: bytes, keys: list[bytes]) -> bytes:
    """The sets of the first of these keys, as many as fit, in a form that only `restore` reads."""
    dumps: bytes = await link.run(make_job(_DUMP, both_names(keys), (), 8 * len(keys)), fence)
    return dumps


async def restore(link: Link, fence: bytes, keys: list[bytes], dumps: bytes) -> tuple[int, list[bytes]]:
    """Returns how many of the keys the dumps covered, and those that the instance took."""
    covered, restored = await link.run(make_job(_RESTORE, both_names(keys), (dumps,), 8 * len(keys)), fence)
    return covered, [keys[index] for index in restored]


async def pieces(link: Link, fence: bytes, after: dict[bytes, Entry | None], deleted: bool) -> list[Piece]:
    """The next piece, oldest first, of one of each key's two sets."""
    origins = [(repr(entry[0]), entry[1]) if entry else False for entry in after.values()]
    args = (MAX_PIECE_ENTRIES, MAX_PIECE_BYTES, origins)
    job = make_job(_PIECE, set_names([*after], deleted), args, MAX_PIECE_ENTRIES * len(after))
    return [
        Piece(list(zip(map(float, rows[1::2]), rows[::2], strict=True)), more)
        for rows, more in unpack(await link.run(job, fence))
    ]
