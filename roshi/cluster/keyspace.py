"""Whole keys and the whole keyspace, in bounded calls: scans, digests, pieces and dumps."""

import re
from bisect import bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable
from itertools import chain
from typing import Any, NamedTuple

from roshi.cluster.names import FLOOR_IN_LUA, PATTERN, both_names, key_of, set_names
from roshi.cluster.reads import SEEK, Cutoffs, cutoff_argument, unpack
from roshi.cluster.writes import Caps
from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import FREES_MEMORY, READS, WRITES, Job, Script, lua, make_job, plain_job
from roshi.pool.resp import pack

SCAN_COUNT = 500
MAX_PIECE_ENTRIES = 500
MAX_PIECE_BYTES = 64 * 2**10

#: Digests that are none: there is no such set, another type has its name, or it is too large.
ABSENT, FOREIGN, UNKNOWN = b"", b"!", b"?"
#: Any other starts as a dump does, with the set's encoding, and has a dump's version and checksum last.
_TRAILER_BYTES = 10

_DIGEST = Script.fenced(READS, FLOOR_IN_LUA, lua("roshi.cluster", "small"), lua("roshi.cluster", "digest"))
_DUMP = Script.fenced(READS, lua("roshi.cluster", "small"), lua("roshi.cluster", "dump"))
_RESTORE = Script.fenced(WRITES, lua("roshi.cluster", "restore"))
_LARGEST = Script.fenced(READS, lua("roshi.cluster", "largest"))
_UNCLEAR = Script.fenced(FREES_MEMORY, FLOOR_IN_LUA, lua("roshi.cluster", "unclear"))
_PIECE = Script.fenced(READS, SEEK, lua("roshi.cluster", "piece"))

#: (score, member), which sorts as a sorted set does.
Entry = tuple[float, bytes]
#: Two for each key, in a form that only `restore` reads.
Dumps = list[bytes | None]


class SetPiece(NamedTuple):
    """A part of a set, oldest first. `rows` are member, score, member and so on, as Redis spells them."""

    rows: list[bytes]
    more: bool

    @property
    def entries(self) -> list[Entry]:
        return list(zip(map(float, self.rows[1::2]), self.rows[::2], strict=True))

    @property
    def last(self) -> Entry:
        return float(self.rows[-1]), self.rows[-2]

    def through(self, horizon: Entry) -> "SetPiece":
        if not self.rows or self.last <= horizon:
            return self
        return SetPiece(self.rows[: 2 * bisect_right(self.entries, horizon)], True)


class InstanceDigests(NamedTuple):
    """Some keys on one instance: the digests of their two sets, and the sizes of the live ones.

    `over_limit` keys hold something past a cap, at or below their floor, or expired. Equal sets can
    differ in encoding, and so in digest.
    """

    live: list[bytes]
    deleted: list[bytes]
    sizes: list[int]
    floors: dict[bytes, float]
    over_limit: set[bytes]

    @property
    def dump_version(self) -> bytes | None:
        """The version that its checksums depend on, if it has any."""
        checksums = (d for d in chain(self.live, self.deleted) if len(d) == 1 + _TRAILER_BYTES)
        return next((digest[1:3] for digest in checksums), None)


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
            ((cursor, names),) = await run(plain_job(1, pack(command), SCAN_COUNT))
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
    link: Link, fence: bytes, keys: list[bytes], caps: Caps, expiries: Cutoffs, exact: bool
) -> InstanceDigests:
    """Digests are 64-bit checksums, or else `exact`. Those of keys over a limit are always exact."""
    found = InstanceDigests([], [], [], {}, set())
    while rest := keys[(done := len(found.live)) :]:
        args = (caps if isinstance(caps, int) else caps[done:], cutoff_argument(expiries, rest), exact)
        job = make_job(_DIGEST, both_names(rest), args, 8 * len(rest))
        live, deleted, sizes, notes = await link.run(job, fence)
        if exact or notes:
            live, deleted = _for_any_version(live), _for_any_version(deleted)
        found.live.extend(live)
        found.deleted.extend(deleted)
        found.sizes.extend(sizes)
        found.floors.update((rest[index], float(floor)) for index, floor, _ in notes if floor)
        found.over_limit.update(rest[index] for index, _, over_limit in notes if over_limit)
    return found


def _for_any_version(digests: list[bytes]) -> list[bytes]:
    """An exact digest needs no checksum. It loses that, and the version with it."""
    return [d[:-_TRAILER_BYTES] if len(d) > 1 + _TRAILER_BYTES else d for d in digests]


async def dump(link: Link, fence: bytes, keys: list[bytes]) -> Dumps:
    """The sets of the first of these keys, as many as fit."""
    dumps: Dumps = await link.run(make_job(_DUMP, both_names(keys), (), 8 * len(keys)), fence)
    return dumps


async def restore(link: Link, fence: bytes, keys: list[bytes], dumps: Dumps) -> list[bytes]:
    """Returns the keys that the instance took."""
    job = make_job(_RESTORE, both_names(keys), (dumps,), 8 * len(keys))
    return [keys[index] for index in await link.run(job, fence)]


def unclear_job(key: bytes, floor: float) -> Job:
    """Return the job that removes a key's floor, if it is no higher than this one and hides nothing."""
    return make_job(_UNCLEAR, both_names([key]), (repr(floor),), 1)


async def pieces(
    link: Link, fence: bytes, after: dict[bytes, Entry | None], deleted: bool, max_entries: int | None = None
) -> list[SetPiece]:
    """Read the next piece of one of each key's two sets."""
    max_entries = max_entries or MAX_PIECE_ENTRIES
    origins = [(repr(entry[0]), entry[1]) if entry else False for entry in after.values()]
    args = (max_entries, MAX_PIECE_BYTES, origins)
    job = make_job(_PIECE, set_names([*after], deleted), args, max_entries * len(after))
    return list(map(SetPiece._make, unpack(await link.run(job, fence))))
