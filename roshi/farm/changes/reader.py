"""Reading all of a farm's journals from a position on. Everything that learns of changes does it here.

A reader gives entries as they come, and its position moves past them. Whether they were all is found by a
*check*: each journal is read to its end, by calls that are sent after the check began. Its verdict on some
keys is then one of these:

- sure: every write to them that was acknowledged before the check is in the entries given so far;
- degraded: too few journals answer, but enough of them may yet;
- reset: too many are broken, so some changes may never be given.

A journal that is broken has no place. Its head becomes a *candidate*, and the check starts over, so that
the others vouch for all that came before that head. Once the check is settled, the journal counts again.
"""

import asyncio
from bisect import bisect_right
from collections.abc import Collection, Container
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple
from zlib import crc32

from roshi.errors import FencedError, InstanceError
from roshi.farm.changes.coverage import Owners, coverage_of, covered, fingerprint
from roshi.farm.changes.position import Mark, Position, tag_of
from roshi.farm.routing.retry import MAX_CAUSES_NAMED
from roshi.farm.routing.routes import Routes, View
from roshi.pool.journal import stream
from roshi.pool.journal.stream import BEGINNING, Place, time_of
from roshi.support.tasks import Tasks

#: One round of calls brings about this much from all journals together, but no less than the least from each.
MAX_BYTES_PER_ROUND, MIN_BYTES_PER_CALL = 2**18, 2**13
#: A reshard that is undone at its last step takes eight epochs, and an instance that it brought in has then
#: had writes of its own and left. Its target has had such writes, and has gone, five epochs after `switch`.
MAX_EPOCHS_BEHIND, EPOCHS_TO_HIDE_A_LAYOUT = 7, 5
MAX_FENCE_RETRIES = 3

_time = itemgetter(0)


class Entry(NamedTuple):
    """`news` is packed: see `cluster/news.py`."""

    time_ms: int
    place: Place
    address: str
    news: bytes


class Kind(StrEnum):
    SURE = "sure"
    DEGRADED = "degraded"
    RESET = "reset"


class Verdict(NamedTuple):
    kind: Kind
    reason: str = ""


SURE = Verdict(Kind.SURE)


@dataclass(slots=True, eq=False)
class _Journal:
    """`answered` is the last check that read it to its end or failed, and `cause` why it does not count.

    `entries` have arrived, and wait to be given. They reach its end if `ends` has the check that asked.
    """

    tag: int
    address: str | None
    place: Place | None
    member: bool = True
    candidate: Place | None = None
    cause: str = ""
    lost: bool = False
    answered: int = 0
    ends: int | None = None
    entries: list[Entry] = field(default_factory=list)
    asking: bool = False
    due: bool = False
    listener: asyncio.Task[None] | None = None
    rang_at: Place | None = None


class JournalReader:
    """Without a position, it starts at the heads. With `tasks`, it also reads whatever is appended."""

    def __init__(self, routes: Routes, position: Position | None, tasks: Tasks | None = None) -> None:
        self._routes, self._tasks, self._settled = routes, tasks, position
        self._view: View | None = None
        self._journals: list[_Journal] = []
        self._check, self._patient, self._fenced = 1, False, False
        self._retries = 0
        self._patience: asyncio.TimerHandle | None = None
        self._unusable = ""
        #: The addresses whose journals are read, but count toward no quorum.
        self.ignored: Container[str | None] = ()
        self._news = asyncio.Event()
        self.wake = self._news.set

    @property
    def position(self) -> Position | None:
        """Past the entries that were given. There is none until the first check is settled."""
        if not (self._journals and (settled := self._settled)):
            return self._settled
        marks = tuple([Mark(journal.tag, journal.place, journal.address) for journal in self._journals])
        return Position(settled.farm, settled.epoch, settled.layout, settled.spare, marks)

    @property
    def epoch(self) -> int | None:
        """That of the last check that was settled."""
        return self._settled.epoch if self._settled else None

    @property
    def silent(self) -> set[str]:
        """The addresses that the check has yet to hear from."""
        return {j.address for j in self._journals if j.address and not self._has_answered(j)}

    def owners(self, keys: Collection[bytes] | None) -> frozenset[Owners]:
        """What `checked` and `verdict` take for some keys, or for all. It holds until the next `read`."""
        assert self._view
        return coverage_of(self._view).of(keys)

    def check(self, patience_s: float = 0) -> None:
        """Begins a check. For so long, it waits for more journals than it needs."""
        self._check, self._patient, self._retries = self._check + 1, patience_s > 0, 0
        if self._patience:
            self._patience.cancel()
        if patience_s:
            self._patience = asyncio.get_running_loop().call_later(patience_s, self._lose_patience)
        for journal in self._journals:
            journal.rang_at = None

    async def read(self) -> list[Entry]:
        """The next entries, oldest first. It may give none, once a call has ended or `wake` was called."""
        if self._fenced or self._view is not self._routes.current():
            await self._follow_topology()
        self._ask()
        if not any(journal.entries for journal in self._journals):
            await self._news.wait()
        self._news.clear()
        return self._take()

    def checked(self, owners: Collection[Owners]) -> bool:
        """Whether the check can give a verdict. Journals that could make it sure are awaited."""
        if self._fenced:
            return False
        if all(map(self._has_answered, self._journals)):
            return True
        if self._patient:
            return False
        counting = list(filter(self._counts, self._journals))
        if self._covers(owners, counting):
            return True
        candidates = [journal for journal in self._journals if journal.candidate]
        awaited = [j for j in self._journals if j.place and not self._has_answered(j)]
        return self._covers(owners, counting + candidates) and not self._covers(owners, counting + awaited)

    def verdict(self, owners: Collection[Owners]) -> Verdict:
        if self._unusable:
            return Verdict(Kind.RESET, self._unusable)
        if self._covers(owners, list(filter(self._counts, self._journals))):
            return SURE
        hopeful = [j for j in self._journals if j.place and not j.lost and (j.member or not j.cause)]
        causes = [j.cause for j in self._journals if j.cause][:MAX_CAUSES_NAMED]
        return Verdict(Kind.DEGRADED if self._covers(owners, hopeful) else Kind.RESET, "; ".join(causes))

    def settle(self) -> bool:
        """Ends a check. From now on, the position is good only for the keys that it was sure of.

        Returns whether that let a journal count again.
        """
        assert self._view
        topology, admitted = self._view.topology, False
        self._journals = [journal for journal in self._journals if journal.member]
        for journal in self._journals:
            if journal.candidate:
                journal.place, journal.candidate, admitted = journal.candidate, None, True
                journal.due = True
        if self._unusable or not self._settled or self._settled.epoch != topology.epoch:
            layout = topology.write_layouts[0]
            spare = self._view.quorum.writes(len(layout.clusters)) - 1
            self._settled = Position(
                crc32(topology.farm.encode()), topology.epoch, fingerprint(layout), spare, ()
            )
        self._unusable = ""
        return admitted

    def _has_answered(self, journal: _Journal) -> bool:
        return journal.answered == self._check or not journal.address or bool(journal.candidate)

    def _counts(self, journal: _Journal) -> bool:
        whole = journal.answered == self._check and bool(journal.place) and not journal.cause
        return whole and journal.address not in self.ignored

    def _covers(self, owners: Collection[Owners], journals: list[_Journal]) -> bool:
        """If a layout may be gone, there is no telling which journals have which keys' writes."""
        assert self._view
        if len(journals) == len(self._journals):
            return True
        if (settled := self._settled) and len(self._journals) - len(journals) > settled.spare:
            old = self._view.topology.epoch - settled.epoch >= EPOCHS_TO_HIDE_A_LAYOUT
            if old or settled.layout not in coverage_of(self._view).fingerprints:
                return False
        return covered(owners, {journal.address for journal in journals if journal.address})

    def _lose_patience(self) -> None:
        self._patient = False
        self.wake()

    async def _follow_topology(self) -> None:
        position, pool = self.position, self._routes.pool
        if self._fenced or (position and position.epoch > pool.topology.epoch):
            await pool.refresh()
        self._fenced = False
        self.wake()
        if (view := self._routes.current()) is self._view:
            self._retries += 1  # the survey may have given an instance the topology that it lacked
            self._check += self._retries <= MAX_FENCE_RETRIES
            return
        topology = view.topology
        topology.require_journal("following changes")
        if position and position.farm != crc32(topology.farm.encode()):
            self._unusable = "the position is from another farm"
        elif position and not 0 <= topology.epoch - position.epoch <= MAX_EPOCHS_BEHIND:
            self._unusable = "the farm has changed too often since the position"
        elif position and position.epoch < topology.lift_epoch:
            self._unusable = "a max age was lifted or lengthened, so expired events may show again"
        for journal in self._journals:
            if journal.listener:
                journal.listener.cancel()
        self._journals = _journals_of(view, None if self._unusable else position)
        self._view, self._check = view, self._check + 1

    def _ask(self) -> None:
        assert self._view
        fence, max_bytes = self._view.topology.fence, MAX_BYTES_PER_ROUND // len(self._journals)
        for journal in self._journals:
            if journal.asking or journal.entries or not journal.address:
                continue
            if journal.due or not self._has_answered(journal):
                journal.asking, journal.due = True, False
                job = stream.read_job(journal.place, max(max_bytes, MIN_BYTES_PER_CALL))
                link = self._routes.pool.link(journal.address)
                link.submit(job, fence, partial(self._receive, journal, self._check), 1)
            elif self._tasks and not journal.listener and journal.place not in (None, journal.rang_at):
                journal.listener = self._tasks.start(self._listen(journal))

    def _receive(self, journal: _Journal, check: int, whole: int, reply: Any) -> None:
        """`whole` is 0 if the instance has lost state."""
        journal.asking = False
        self.wake()
        if isinstance(reply, InstanceError):
            journal.cause, journal.answered, journal.rang_at = str(reply), check, journal.place
            self._fenced |= isinstance(reply, FencedError)
            return
        assert journal.address
        head, places = reply[0], reply[1::2]
        if journal.cause:  # a failure was its answer to the check, which must not now pass for its end
            journal.answered = 0
        journal.lost, journal.cause = not whole, "" if whole else f"{journal.address}: it has lost state"
        if places:
            found = zip(places, reply[2::2], strict=True)
            journal.entries = [Entry(time_of(place), place, journal.address, news) for place, news in found]
            journal.ends = check if places[-1] == head else None
        elif head == journal.place:
            journal.answered = check
        else:
            journal.cause = journal.cause or f"{journal.address}: its journal does not reach back so far"
            journal.place, journal.candidate = None, head
            self._check += 1

    def _take(self) -> list[Entry]:
        """No journal gets ahead of one that has more to give, so the copies of a write stay close."""
        ready = [journal for journal in self._journals if journal.entries]
        horizon = min((j.entries[-1].time_ms for j in ready if j.ends is None), default=2**63)
        taken = []
        for journal in ready:
            if count := bisect_right(journal.entries, horizon, key=_time):
                taken += journal.entries[:count]
                journal.place, journal.entries = taken[-1].place, journal.entries[count:]
            if not journal.entries:
                journal.due |= journal.ends is None
                journal.answered = journal.ends or journal.answered
        return sorted([entry for entry in taken if entry.news], key=_time)

    async def _listen(self, journal: _Journal) -> None:
        """If a ring leads to no entry, the journal waits for the next check."""
        assert journal.address
        node = self._routes.pool.node(journal.address)
        try:
            while (place := journal.place) and not await stream.wait_for_entry(node, place):
                pass
        except InstanceError:
            pass  # the read that follows says why, if it fails too
        journal.listener, journal.rang_at = None, place
        journal.due |= place is not None and place == journal.place
        self.wake()


def _journals_of(view: View, position: Position | None) -> list[_Journal]:
    """One for each instance, and for each that only the position has. One that joins is read whole."""
    topology, marks = view.topology, list(position.marks if position else ())
    tags = {i.address: tag_of(i.name) for i in topology.listed}
    journals = []
    for tag, address in sorted(zip(tags.values(), tags, strict=True)):
        known = next((m for m in marks if m.address == address), None)
        if known := known or next((m for m in marks if m.tag == tag and m.address not in tags), None):
            marks.remove(known)
        if address in topology.dead:
            journals.append(_Journal(tag, None, None, cause=f"{address}: it was declared dead"))
        else:
            journals.append(_Journal(tag, address, known.place if known else BEGINNING if position else None))
    left = "an instance has left the farm since the position"
    for tag, place, former in marks:
        readable = bool(place and former)
        journals.append(
            _Journal(tag, former if readable else None, place if readable else None, False, cause=left)
        )
    return journals
