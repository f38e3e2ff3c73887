"""These calls read and write the records that we keep on each instance, beside the events."""

import time

from roshi.errors import InstanceError
from roshi.pool.connections.link import Link
from roshi.pool.fence.script import (
    FREES_MEMORY,
    JOURNAL_KEY,
    PROGRESS_KEY,
    READS,
    TOPOLOGY_KEY,
    WALKED_KEY,
    WRITES,
    Script,
    lua,
)
from roshi.pool.journal import stream
from roshi.pool.journal.stream import JournalSpan
from roshi.pool.topology import codec
from roshi.pool.topology.record import Topology
from roshi.pool.topology.trust import Stored

#: A stopped reshard shows how far it came for this long.
PROGRESS_TTL_MS = 30 * 24 * 3_600_000
#: Readers may take the last entries of a retired instance's journal for this long. Then it is deleted.
RETIRED_JOURNAL_TTL_MS = 60_000

_READ = Script(READS, lua(__package__, "read"))
_STORE = Script(FREES_MEMORY, lua(__package__, "store"))
_SET = Script(FREES_MEMORY, "return redis.call('SET', KEYS[1], unpack(ARGV))")
_NOTE_TIME = Script(
    FREES_MEMORY,
    "return redis.call('HGET', KEYS[1], 'fence') == ARGV[1] and redis.call('HSET', KEYS[1], 'time', ARGV[2])",
)
_MAY_WRITE = Script(WRITES, "return 1")


async def read(link: Link, known: Topology | None) -> Stored:
    """Return what an instance stores. Its record is fetched only if it is not the `known` one."""
    known_fence = known.fence if known else b""
    record, walked, progress, fields = await link.evaluate(
        _READ, [TOPOLOGY_KEY, WALKED_KEY, PROGRESS_KEY], known_fence
    )
    fence, name, loss, peers, retired, gaps, unconfirmed, journal_since, journal_end, time_s = fields
    if fence is None:
        topology = None
    elif fence == known_fence:
        topology = known
    else:
        topology = codec.decode(record or b"")
    return Stored(
        topology=topology,
        name=name.decode() if name else None,
        loss=loss,
        peers=tuple((peer, int(counter)) for peer, counter in _pairs(peers)),
        retired=retired.decode() if retired else None,
        walked_at=float(walked or 0),
        progress=progress,
        gaps=tuple((int(start), int(end)) for start, end in _pairs(gaps)),
        unconfirmed=unconfirmed is not None,
        journal=JournalSpan(
            int(journal_since) if journal_since else None, stream.time_of(journal_end or stream.BEGINNING)
        ),
        time_s=float(time_s) if time_s else None,
    )


def _pairs(field: bytes | None) -> list[tuple[str, str]]:
    """Split a field into its words, two at a time."""
    words = (field or b"").decode().split()
    return list(zip(words[::2], words[1::2], strict=True))


async def replace(link: Link, found: Stored, topology: Topology, name: str, *, lost: bool) -> bool:
    """Store a topology, unless the instance has changed since `found` was read. `lost` stores a loss.

    Returns whether the instance now holds the topology.
    """
    fields = {
        "fence": topology.fence,
        "record": codec.encode(topology),
        "name": name.encode(),
        "retired": b"" if link.address in topology.instances else link.address.encode(),
    }
    if len(topology.instances) == 1:  # no survey would replace the counters of those that have left
        fields["peers"] = b""
    if lost:
        fields["emptied"] = b"%.6f" % time.time()
    member = link.address in topology.instances
    broken = lost or not topology.journal
    had_no_journal = found.topology is None or found.topology.needs_upgrade or found.retired is not None
    anew = broken or (member and had_no_journal)
    fields |= stream.fields(topology.journal, topology.epoch, anew=anew, broken=broken)
    journal_left_ms: int | str = ""
    if anew:
        journal_left_ms = 0
    elif not member:
        journal_left_ms = RETIRED_JOURNAL_TTL_MS
    before = found.topology.fence if found.topology else b""
    arguments = (value for field, text in fields.items() for value in (field.encode(), text))
    held = await link.evaluate(
        _STORE, [TOPOLOGY_KEY, JOURNAL_KEY], before, found.name or "", journal_left_ms, *arguments
    )
    return bool(held == [fields["record"], fields["name"]])


async def note_time(link: Link, fence: bytes, now_s: float) -> None:
    """Leave our count of the farm's time for the processes that start later."""
    await link.evaluate(_NOTE_TIME, [TOPOLOGY_KEY], fence, f"{now_s:.3f}")


async def note_walk(link: Link, now_s: float) -> None:
    await link.evaluate(_SET, [WALKED_KEY], f"{now_s:.3f}")


async def note_progress(link: Link, progress: bytes) -> None:
    await link.evaluate(_SET, [PROGRESS_KEY], progress, "PX", PROGRESS_TTL_MS)


async def forget_progress(link: Link) -> None:
    await link.command("DEL", PROGRESS_KEY)


async def write_refusal(link: Link) -> InstanceError | None:
    """Return why an instance that answers takes no writes, or None if it takes them."""
    try:
        await link.evaluate(_MAY_WRITE, [])
    except InstanceError as error:
        if link.fault:
            raise
        return error
    return None
