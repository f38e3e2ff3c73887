"""Jobs that change sets."""

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

from roshi.cluster.names import FLOOR_IN_LUA, both_names, set_names
from roshi.cluster.tombstones import tombstone_bound
from roshi.events import Event
from roshi.pool.fence.script import FREES_MEMORY, WRITES, Job, Script, lua, make_job
from roshi.pool.journal.stream import APPEND

#: Lua's `unpack` fails near 8,000 values, and a script blocks its instance while it runs.
MAX_EVENTS_PER_JOB = 1_000
MAX_MEMBER_BYTES_PER_JOB = 2**20

_WRITE = Script.fenced(WRITES, FLOOR_IN_LUA, APPEND, lua("roshi.cluster", "write"))
_PURGE = Script.fenced(FREES_MEMORY, FLOOR_IN_LUA, APPEND, lua("roshi.cluster", "purge"))
_FORGET = Script.fenced(FREES_MEMORY, lua("roshi.cluster", "forget"))
_UNLINK = Script.fenced(FREES_MEMORY, lua("roshi.cluster", "unlink"))
_member = itemgetter(2)

#: For each key: score, member, score, member and so on, as ZADD takes them.
Entries = dict[bytes, list[str | bytes]]
#: The most events of a key: one number for all of a job's keys, or one for each.
Caps = int | list[int]


def portions(events: list[Event]) -> Iterator[list[Event]]:
    """The events in parts that one job can take."""
    for at in range(0, len(events), MAX_EVENTS_PER_JOB):
        part = events[at : at + MAX_EVENTS_PER_JOB]
        if len(part) == 1 or sum(map(len, map(_member, part))) <= MAX_MEMBER_BYTES_PER_JOB:
            yield part
        else:
            yield from portions(part[: len(part) // 2])
            yield from portions(part[len(part) // 2 :])


def entries_by_key(events: Iterable[Event]) -> Entries:
    entries: Entries = {}
    for key, score, member in events:
        # A whole score is quicker to write, and for Redis to read, without its ".0".
        text = b"%d" % score if score % 1 == 0 and -1e15 < score < 1e15 else repr(score)
        if key in entries:
            entries[key] += (text, member)
        else:
            entries[key] = [text, member]
    return entries


def write_job(
    keys: list[bytes], entries: Entries, deleted: bool, caps: Caps, news: bool = True, relayed: bool = False
) -> Job:
    """Its reply is (entries changed, entries trimmed, entries at or below a floor)."""
    values: list[str | bytes] = []
    ends = []
    for key in keys:
        values += entries[key]
        ends.append(len(values))
    if deleted:
        caps = tombstone_bound(caps) if isinstance(caps, int) else list(map(tombstone_bound, caps))
    arguments = caps, deleted, values, ends, news, relayed
    return make_job(_WRITE, both_names(keys, deleted), arguments, len(values))


class Purge(NamedTuple):
    """What to remove from a key, besides all at or below the floor that it has. `max_size` is of events."""

    floor: float | None = None
    expired_events: float | None = None
    expired_tombstones: float | None = None
    max_size: int | None = None
    news: bool = False


def purge_job(purges: dict[bytes, Purge]) -> Job:
    """Its reply is (entries changed, 0, keys unfinished). Repeat it until 0."""
    orders = [
        (*(s is not None and repr(s) for s in p[:3]), p.max_size or False, p.news) for p in purges.values()
    ]
    return make_job(_PURGE, both_names([*purges]), (orders,), work=10 * len(orders))


def forget_job(tombstones: Entries, caps: list[int]) -> Job:
    """Removes these very tombstones, oldest first, from sets above their cap. Its reply is how many."""
    orders = list(zip(caps, tombstones.values(), strict=True))
    return make_job(_FORGET, set_names([*tombstones], True), (orders,), sum(map(len, tombstones.values())))


def unlink_job(keys: list[bytes]) -> Job:
    """Deletes both sets of each key."""
    return make_job(_UNLINK, both_names(keys), (), work=4 * len(keys))
