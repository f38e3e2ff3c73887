"""Counting the events that a feed of each key would give.

Replicas count, and send a digest of the members that they counted. Where those agree no row leaves
Redis. Where they differ, ever smaller pieces are compared, and only a small one is read and merged.

A large key's digest is nearly all of its count's cost. So it is asked for in a second round trip, and
only of the replicas that the answer rests on. If those differ, any read quorum that agrees will do.
"""

from functools import partial

from roshi.cluster.counts import Count, CountQuery, Method
from roshi.cluster.reads import MAX_KEYS_PER_JOB, MAX_ROWS_PER_JOB, distinct
from roshi.events import Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.read import Read
from roshi.farm.reading.tallies import Answer
from roshi.farm.reading.timeline import TimelineReader
from roshi.support.tasks import together

#: A disputed piece with no more events than this is read.
MAX_ROWS_PER_DISPUTE = 500
#: How many keys are counted piece by piece at once.
MAX_KEYS_AT_ONCE = 8
#: A piece grows by this factor after agreement, and shrinks by it in a dispute.
_FACTOR = 4


async def counts(read: Read, window: Window, limit: int) -> dict[bytes, int]:
    """Count the events of each of the read's keys, up to `limit`, which is 1 or more."""
    found = dict.fromkeys(read.keys, 0)
    waiting, window = list(read.keys), Window(window.before, window.after)
    query = partial(CountQuery, window, read.cutoffs, limit, MAX_ROWS_PER_JOB, Method.QUICK)
    while waiting:
        wave, waiting = waiting[:MAX_KEYS_PER_JOB], waiting[MAX_KEYS_PER_JOB:]
        unfinished = []
        for answer in await read.ask(read.split(wave), query):
            answered = _versions(answer)
            waiting += answer.query.keys[len(answered) :]
            for key, versions in zip(answer.query.keys, answered, strict=False):
                if _is_final(versions, len(answer.replies)):
                    found[key] = versions[0].events
                else:
                    unfinished.append((key, versions))
        for at in range(0, len(unfinished), MAX_KEYS_AT_ONCE):
            some = dict(unfinished[at : at + MAX_KEYS_AT_ONCE])
            totals = (_count_in_pieces(read, key, window, limit, versions) for key, versions in some.items())
            found.update(zip(some, await together(totals), strict=True))
    for key in read.unavailable:
        found.pop(key, None)
    return found


def _versions(answer: Answer[CountQuery]) -> list[list[Count]]:
    """Return the distinct counts of each key that every reply has come to."""
    by_reply = [answer.query.counts(reply) for reply in distinct(answer.replies)]
    return [list(set(of_key)) for of_key in zip(*by_reply, strict=False)]


def _is_final(versions: list[Count], replies: int) -> bool:
    """Say whether the replicas have counted a key's whole window, and are known to mean the same events."""
    first = versions[0]
    return len(versions) == 1 and not first.rest and (replies == 1 or not first.unproven)


async def _count_in_pieces(read: Read, key: bytes, window: Window, limit: int, versions: list[Count]) -> int:
    """Count one key's window, a piece at a time. `versions` are those of its first piece."""
    total, piece, costly = 0, MAX_ROWS_PER_JOB, False
    rest: Window | None
    while True:
        most, method = max(version.events for version in versions), Method.HASH
        if len(versions) == 1 and versions[0].unproven:  # equal numbers, which a digest must confirm
            rest, method = window, Method.CHECKSUM
        elif len(versions) == 1:  # agreed, so go on past this piece
            total, piece = total + most, min(_FACTOR * piece, MAX_ROWS_PER_JOB)
            rest = Window(versions[0].rest, window.after) if versions[0].rest else None
        elif most > MAX_ROWS_PER_DISPUTE and not costly:  # a quorum of other replicas may agree
            rest = window
        elif most > MAX_ROWS_PER_DISPUTE:  # disputed, and too large to read
            rest, piece = window, min(max(most // _FACTOR, MAX_ROWS_PER_DISPUTE), MAX_ROWS_PER_JOB)
        else:  # disputed, and small enough to read
            events, rest = await _count_rows(read, key, window, min(MAX_ROWS_PER_DISPUTE, limit - total))
            total, piece = total + events, MAX_ROWS_PER_DISPUTE
        if rest is None or total == limit:
            return total
        window, costly = rest, True
        query = partial(CountQuery, window, read.cutoffs, limit - total, piece, method)
        answers = await read.ask(read.split([key]), query, costly=True)
        if not answers:  # the key has become unavailable
            return total
        (versions,) = _versions(answers[0])


async def _count_rows(read: Read, key: bytes, window: Window, limit: int) -> tuple[int, Window | None]:
    """Read a window's first events. Return their number, and what is left of the window."""
    timeline, total = TimelineReader(read, [key], window, 0, limit, Allowance(None), MAX_KEYS_AT_ONCE), 0
    while not timeline.finished:
        if events := await timeline.advance():
            total, window = total + len(events), window.past(events[-1])
    return total, window if total == limit else None
