"""Jobs that change sets."""

from collections.abc import Iterable
from operator import itemgetter
from typing import Any, NamedTuple

from roshi.cluster.names import FLOOR_IN_LUA, both_names, set_names
from roshi.cluster.tombstones import tombstone_bound
from roshi.events import Event
from roshi.pool.fence.script import FREES_MEMORY, WRITES, Job, Script, lua, make_job
from roshi.pool.journal.stream import APPEND
from roshi.pool.placement.layout import NO_MAX_SIZE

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


def portions(events: list[Event]) -> list[list[Event]]:
    """Split the events into parts that one job can take."""
    if len(events) <= 1:
        return [events] if events else []
    if len(events) > MAX_EVENTS_PER_JOB:
        size = MAX_EVENTS_PER_JOB
    elif sum(map(len, map(_member, events))) > MAX_MEMBER_BYTES_PER_JOB:
        size = (len(events) + 1) // 2
    else:
        return [events]
    return [part for at in range(0, len(events), size) for part in portions(events[at : at + size])]


def entries_by_key(events: list[Event]) -> Entries:
    entries: Entries = {}
    for (key, _, member), text in zip(events, _spelt_scores(events), strict=True):
        if key in entries:
            entries[key] += (text, member)
        else:
            entries[key] = [text, member]
    return entries


def _spelt_scores(events: list[Event]) -> list[str | bytes]:
    """Spell the scores. A whole one is quicker to write, and for Redis to read, without its ".0"."""
    return [b"%d" % s if s % 1 == 0 and -1e15 < s < 1e15 else repr(s) for _, s, _ in events]


def highest_score(entries: list[str | bytes]) -> float:
    """Return the highest score among one key's entries."""
    return max(map(float, entries[::2]))


def write_job(
    keys: list[bytes], entries: Entries, deleted: bool, caps: Caps, news: bool = True, relayed: bool = False
) -> Job:
    """Make a job that inserts or deletes. `applied` decodes its reply."""
    values: list[str | bytes] = []
    ends = []
    for key in keys:
        values += entries[key]
        ends.append(len(values))
    arguments = _limits(caps, deleted), deleted, values, ends, news, relayed
    return make_job(_WRITE, both_names(keys, deleted), arguments, len(values))


def itemised_write_job(events: list[Event], deleted: bool, caps: Caps) -> Job:
    """Make a job that writes each event by itself. `applied_by_event` decodes its reply."""
    keys: list[bytes] = []
    values: list[str | bytes] = []
    for (key, _, member), text in zip(events, _spelt_scores(events), strict=True):
        keys.append(key)
        values += (text, member)
    ends = list(range(2, len(values) + 1, 2))
    news, relayed, itemised = True, False, True
    arguments = _limits(caps, deleted), deleted, values, ends, news, relayed, itemised
    return make_job(_WRITE, both_names(keys, deleted), arguments, len(values))


def _limits(caps: Caps, deleted: bool) -> Caps:
    """Return the most entries of the sets that a write goes to, as its script takes them."""
    if caps == NO_MAX_SIZE:
        return False
    if not deleted:
        return caps
    return tombstone_bound(caps) if isinstance(caps, int) else list(map(tombstone_bound, caps))


def applied(reply: Any) -> tuple[int, int, int]:
    """Return how many entries a write changed, how many it dropped, and how many a floor kept out."""
    return (reply, 0, 0) if type(reply) is int else (reply[0], reply[1], reply[2])


#: In place of an event's dropped entries, it says that a value of another type lies under the key's name.
WRONG_TYPE = -1


def applied_by_event(reply: Any) -> Iterable[tuple[int, int, int]]:
    """Give the index of each event that pushed entries out or was kept out, with both numbers."""
    return () if type(reply) is int else zip(reply[3::3], reply[4::3], reply[5::3], strict=True)


class Purge(NamedTuple):
    """What to remove from a key, besides all at or below its floor. `max_size` counts events."""

    floor: float | None = None
    expired_events: float | None = None
    expired_tombstones: float | None = None
    max_size: int | None = None
    news: bool = False


def purge_job(purges: dict[bytes, Purge]) -> Job:
    """Make a job that purges keys. Its reply is (entries changed, 0, keys unfinished): repeat it until 0."""
    orders = [
        (*(s is not None and repr(s) for s in p[:3]), p.max_size or False, p.news) for p in purges.values()
    ]
    return make_job(_PURGE, both_names([*purges]), (orders,), work=10 * len(orders))


def forget_job(tombstones: Entries, caps: list[int]) -> Job:
    """Make a job that removes these very tombstones from sets above their cap, and replies how many."""
    orders = list(zip(caps, tombstones.values(), strict=True))
    return make_job(_FORGET, set_names([*tombstones], True), (orders,), sum(map(len, tombstones.values())))


def unlink_job(keys: list[bytes]) -> Job:
    """Make a job that deletes both sets of each key."""
    return make_job(_UNLINK, both_names(keys), (), work=4 * len(keys))
