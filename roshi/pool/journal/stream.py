"""Reading a journal, waiting for it to grow, and trimming it."""

import secrets
from typing import NamedTuple

from roshi.pool.connections.link import Link
from roshi.pool.connections.node import MAX_BLOCKING_S, Node
from roshi.pool.fence.script import FREES_MEMORY, JOURNAL_KEY, READS, TOPOLOGY_KEY, Job, Script, lua, make_job
from roshi.pool.journal.limits import JournalLimits

#: A journal whose ids are further ahead of its instance's clock starts anew.
MAX_AHEAD_S = 60
#: What an entry counts for beside its news, toward the bytes of a read. read.lua has it too.
BYTES_BESIDE_NEWS = 64

#: Where an entry is in a journal: its id and its check, as in b"1700000000000-0 42".
Place = bytes
#: The place of a reader that is new to an instance. It stands for where the instance joined the farm.
BEGINNING = b"0-0 0"
#: How many checks a new journal's first place can have.
_FIRST_CHECKS = 60_000

_CHAIN, _BOUND = lua(__package__, "chain"), lua(__package__, "bound")
#: The Lua that a script needs before its jobs, if they change sets.
APPEND = _BOUND + lua(__package__, "append")
_READ = Script.fenced(READS, _CHAIN, lua(__package__, "read"))
_TRIM = Script(FREES_MEMORY, _CHAIN, _BOUND, lua(__package__, "trim"))
#: The script that breaks a journal, for whoever has changed sets without an entry. Its key is the topology.
BREAK = Script(FREES_MEMORY, _CHAIN, "break_chain(redis.call('HGET', KEYS[1], 'journal_head'), 0)")


def time_of(place: Place) -> int:
    """Return when its entry was appended, in milliseconds by the instance's clock."""
    return int(place.partition(b"-")[0])


def id_of(place: Place) -> tuple[int, int]:
    """Return its entry's time and sequence number, by which the places of one journal are ordered."""
    ms, _, sequence = place.partition(b" ")[0].partition(b"-")
    return int(ms), int(sequence)


def check_of(place: Place) -> int:
    return int(place.partition(b" ")[2])


def read_job(place: Place | None, max_bytes: int) -> Job:
    """Make the job that reads the entries after a place. `parse` takes its reply."""
    return make_job(_READ, [], (place or False, max_bytes), 1)


class Reading(NamedTuple):
    """A journal's end, and the place and the packed news of each entry that was read.

    If the chain does not go on from the reader's place, `after_break` is the next place from which it does.
    """

    end: Place
    after_break: Place | None
    entries: list[tuple[Place, bytes]]


def parse(reply: list[bytes], place: Place | None) -> Reading:
    end, *rest = reply
    if len(rest) == 1:
        return Reading(end, rest[0], [])
    if not rest and place != end:
        return Reading(end, end, [])
    return Reading(end, None, list(zip(rest[::2], rest[1::2], strict=True)))


async def wait_for_entry(node: Node, place: Place) -> bool:
    """Wait a while for an entry after a place. It passes no fence, so an entry is only a reason to read."""
    after = place.partition(b" ")[0]
    command = ("XREAD", "COUNT", 1, "BLOCK", MAX_BLOCKING_S * 1000, "STREAMS", JOURNAL_KEY, after)
    return bool(await node.blocking.command(*command))


class JournalSpan(NamedTuple):
    """The time that a journal covers. It has every change from `since_ms` on, and the last at `end_ms`."""

    since_ms: int | None = None
    end_ms: int = 0

    def reach_s(self, limits: JournalLimits, now_s: float) -> float:
        if self.since_ms is None:
            return 0
        return min(max(now_s - self.since_ms / 1000, 0), limits.max_age_s)

    def needs_trim(self, limits: JournalLimits, now_s: float) -> bool:
        if self.since_ms is None or self.end_ms > (now_s + MAX_AHEAD_S) * 1000:
            return True
        return self.since_ms <= self.end_ms and self.since_ms < (now_s - limits.max_age_s) * 1000


async def trim(link: Link, limits: JournalLimits, its_time_s: float) -> None:
    times_ms = (round(seconds * 1000) for seconds in (its_time_s, limits.max_age_s, MAX_AHEAD_S))
    await link.evaluate(_TRIM, [TOPOLOGY_KEY], *times_ms)


def fields(limits: JournalLimits | None, epoch: int, *, anew: bool, broken: bool) -> dict[str, bytes]:
    """Return the journal's fields of the topology hash, where an empty value removes its field.

    A new journal starts at a place of its own, so that a reader of an earlier, empty one finds it broken.
    """
    stored = {"journal_limit": b"%d" % limits.max_bytes if limits else b""}
    if anew:
        stored |= dict.fromkeys(("journal_written", "journal_marks", "journal_since"), b"")
        check = secrets.randbelow(_FIRST_CHECKS) if broken else epoch % _FIRST_CHECKS
        end = b"0-0 %d" % (1 + check)
        stored |= {"journal_head": end, "journal_start": b"" if broken else end}
    return stored
