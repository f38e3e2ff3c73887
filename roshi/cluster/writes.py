"""Jobs that change sets."""

from collections.abc import Iterable

from roshi.cluster.names import both_names
from roshi.events import Event
from roshi.pool.fence.script import FREES_MEMORY, WRITES, Job, Script, lua, make_job

#: Lua's `unpack` fails near 8,000 values, and a script blocks its instance while it runs.
MAX_EVENTS_PER_JOB = 1_000

_WRITE = Script.fenced(WRITES, lua("roshi.cluster", "write"))
_TRIM = Script.fenced(FREES_MEMORY, lua("roshi.cluster", "trim"))

#: For each key: score, member, score, member and so on, as ZADD takes them.
Entries = dict[bytes, list[str | bytes]]


def entries_by_key(events: Iterable[Event]) -> Entries:
    entries: Entries = {}
    for key, score, member in events:
        if key in entries:
            entries[key] += (repr(score), member)
        else:
            entries[key] = [repr(score), member]
    return entries


def write_job(keys: list[bytes], entries: Entries, deleted: bool, max_size: int) -> Job:
    """Its reply is (entries changed, entries trimmed)."""
    groups = [entries[key] for key in keys]
    args = (_last_rank_beyond(max_size), deleted, groups)
    return make_job(_WRITE, both_names(keys, deleted), args, work=sum(map(len, groups)))


def trim_job(keys: list[bytes], max_size: int) -> Job:
    """Cuts both sets down to a size, which may be 0. Its reply is the number of entries removed."""
    return make_job(_TRIM, both_names(keys), (_last_rank_beyond(max_size),), work=100 * len(keys))


def _last_rank_beyond(max_size: int) -> str:
    return str(-max_size - 1)
