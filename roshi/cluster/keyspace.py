"""These calls work on whole keys and the whole keyspace: scans, sizes, digests, pieces and dumps.

Each does a bounded amount of work, however large a key is.
"""

import re
from bisect import bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable
from itertools import chain
from typing import Any, NamedTuple

from roshi.cluster.names import FLOOR_IN_LUA, PATTERN, both_names, key_of, set_names
from roshi.cluster.reads import SEEK, Cutoffs, cutoff_argument, unpack
from roshi.cluster.writes import Caps
from roshi.errors import InstanceError
from roshi.events import FLOOR
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import FREES_MEMORY, READS, WRITES, Job, Script, lua, make_job, plain_job
from roshi.pool.resp import pack

SCAN_COUNT = 500
MAX_PIECE_ENTRIES = 500
MAX_PIECE_BYTES = 64 * 2**10
#: The memory of a larger set is estimated from this many of its entries.
MAX_SAMPLED_ENTRIES = 10_000

#: These stand in for a digest: there is no such set, another type has its name, or it is too large.
ABSENT, FOREIGN, UNKNOWN = b"", b"!", b"?"
#: Any other digest starts with the set's encoding, and ends with a version and a checksum, as a dump does.
_TRAILER_BYTES = 10

_DIGEST = Script.fenced(READS, FLOOR_IN_LUA, lua("roshi.cluster", "small"), lua("roshi.cluster", "digest"))
_DUMP = Script.fenced(READS, lua("roshi.cluster", "small"), lua("roshi.cluster", "dump"))
_RESTORE = Script.fenced(WRITES, lua("roshi.cluster", "restore"))
_LARGEST = Script.fenced(READS, lua("roshi.cluster", "largest"))
_MEASURE = Script.fenced(READS, lua("roshi.cluster", "measure"))
_UNCLEAR = Script.fenced(FREES_MEMORY, FLOOR_IN_LUA, lua("roshi.cluster", "unclear"))
_PIECE = Script.fenced(READS, SEEK, lua("roshi.cluster", "piece"))

#: An entry is (score, member), which sorts as a sorted set does.
Entry = tuple[float, bytes]
#: Each key has two dumps, in a form that only `restore` reads.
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
        """Return the part of this piece up to and including an entry."""
        if not self.rows or self.last <= horizon:
            return self
        return SetPiece(self.rows[: 2 * bisect_right(self.entries, horizon)], True)


class InstanceDigests(NamedTuple):
    """The digests of both sets of some keys on one instance, and the sizes of their live sets.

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
        """The version of the DUMP format that its checksums depend on, or None if it has no checksum."""
        checksums = (d for d in chain(self.live, self.deleted) if len(d) == 1 + _TRAILER_BYTES)
        return next((digest[1:3] for digest in checksums), None)


class KeyFigures(NamedTuple):
    """The size of one key on one instance. `memory_bytes` is None where Redis will not say."""

    events: int
    tombstones: int
    memory_bytes: int | None
    newest: float | None
    floor: float | None


async def scan(
    link: Link, run: Callable[[Job], Awaitable[Any]] | None = None, prefix: bytes = b""
) -> AsyncIterator[list[bytes]]:
    """Yield the key of every set on an instance, in batches. A key with both sets comes twice.

    `run` sends a job behind the fence. Without it, whatever answers at the address is scanned.
    """
    cursor = None
    first_connection = None
    pattern = re.sub(rb"[][*?\\]", rb"\\\g<0>", prefix) + PATTERN
    while cursor != b"0":
        command = ("SCAN", cursor or b"0", "MATCH", pattern, "COUNT", SCAN_COUNT, "TYPE", "zset")
        if run:
            ((cursor, names),) = await run(plain_job(1, pack(command), SCAN_COUNT))
        else:
            cursor, names = await link.command(*command)
        if first_connection is None:
            first_connection = link.connections
        if link.connections != first_connection:
            raise InstanceError(link.address, "it reconnected in mid-scan, and may have restarted")
        with link.kept_open():  # the cursor is good on this connection only, however slow our caller is
            yield list(map(key_of, names))


async def holds_events(link: Link) -> bool:
    async for keys in scan(link):
        if keys:
            return True
    return False


async def largest_set(link: Link, fence: bytes, keys: list[bytes]) -> int:
    """Return how many events the largest of these keys has."""
    size: int = await link.run(make_job(_LARGEST, set_names(keys, False), (), len(keys)), fence)
    return size


async def measure(link: Link, fence: bytes, key: bytes) -> KeyFigures:
    job = make_job(_MEASURE, both_names([key]), (FLOOR, MAX_SAMPLED_ENTRIES), MAX_SAMPLED_ENTRIES)
    events, tombstones, memory_bytes, *scores = await link.run(job, fence)
    newest, floor = (None if score is None else float(score) for score in scores)
    return KeyFigures(events, tombstones, memory_bytes, newest, floor)


async def summarise(
    link: Link, fence: bytes, keys: list[bytes], caps: Caps, expiries: Cutoffs, exact: bool
) -> InstanceDigests:
    """Take the digests of some keys. They are 64-bit checksums, unless `exact` or over a limit."""
    found = InstanceDigests([], [], [], {}, set())
    while len(found.live) < len(keys):  # a call ends early once it has spent its budget
        done = len(found.live)
        rest = keys[done:]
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
    """Cut the checksum and the version off each exact digest, so that all servers give the same."""
    return [d[:-_TRAILER_BYTES] if len(d) > 1 + _TRAILER_BYTES else d for d in digests]


async def dump(link: Link, fence: bytes, keys: list[bytes]) -> Dumps:
    """Dump the sets of the first of these keys, as many as fit in one reply."""
    dumps: Dumps = await link.run(make_job(_DUMP, both_names(keys), (), 8 * len(keys)), fence)
    return dumps


async def restore(link: Link, fence: bytes, keys: list[bytes], dumps: Dumps) -> list[bytes]:
    """Store dumps under the keys that the instance has nothing of, and return those keys."""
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
