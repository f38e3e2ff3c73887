"""Reading all of a farm's journals from a position on. Everything that learns of changes does it here.

A reader gives entries as they come, and its position moves past them. Whether they were all is found by a
*check*: each journal is read to its end, by calls that are sent after the check began. Its verdict on some
keys is then one of these:

- sure: every write to them that was acknowledged before the check is in the entries given so far;
- degraded: too few journals answer, but enough of them may yet;
- reset: too many are broken, so some changes may never be given.

When a journal turns out to be broken, the check starts over, so that the others vouch for all that came
before that journal's end. Once the check is settled, it counts again. `journal.py` has each one's states.
"""

import asyncio
from collections.abc import Collection, Container, Iterable
from enum import StrEnum
from functools import partial
from math import inf
from typing import Any, NamedTuple
from zlib import crc32

from roshi.errors import FencedError, InstanceError
from roshi.farm.changes.coverage import Owners, coverage_of, covered, fingerprint, with_quorum
from roshi.farm.changes.journal import Entry, Journal, State, Stretch, time_of_entry
from roshi.farm.changes.position import Mark, Position, tag_of
from roshi.farm.routing.retry import MAX_CAUSES_NAMED
from roshi.farm.routing.routes import Routes, View
from roshi.pool.journal import stream
from roshi.pool.journal.stream import BEGINNING, Place, time_of
from roshi.pool.topology.record import Topology
from roshi.support.tasks import Tasks

#: One read brings about this much from all journals together, but no less than the least from each.
MAX_BYTES_PER_READ, MIN_BYTES_PER_CALL = 2**18, 2**13
#: An older position is of no use. In eight epochs, a reshard can reach its last step and be undone, so an
#: instance can join, take writes that no other has, and leave again.
MAX_EPOCHS_BEHIND = 7
#: In so many epochs from the step `switch`, a reshard's target layout can take such writes and be gone.
EPOCHS_TO_HIDE_A_LAYOUT = 5
MAX_FENCE_RETRIES = 3


class Kind(StrEnum):
    SURE = "sure"
    DEGRADED = "degraded"
    RESET = "reset"


class Verdict(NamedTuple):
    kind: Kind
    reason: str = ""


SURE = Verdict(Kind.SURE)


class JournalReader:
    """A reader of all journals. Without a position, it starts at their ends.

    With `tasks`, it also reads whatever is appended between checks. With a `stretch`, it shares the entries
    that it reads with other readers.
    """

    def __init__(
        self,
        routes: Routes,
        position: Position | None,
        tasks: Tasks | None = None,
        stretch: Stretch | None = None,
    ) -> None:
        self._routes, self._tasks, self._stretch = routes, tasks, stretch
        #: The position as of the last check that was settled.
        self._settled = position
        #: Why that position is of no use. It is empty for a good one.
        self._unusable = ""
        self._view: View | None = None
        self._journals: list[Journal] = []
        #: The places that it has lost since then, by address.
        self.broken: dict[str, Place] = {}
        #: The addresses whose journals are read, but count toward no quorum.
        self.ignored: Container[str | None] = ()
        #: The number of the check, and the timer until which it waits for journals that it can do without.
        self._check = 1
        self._waiting_for_all: asyncio.TimerHandle | None = None
        self._fenced, self._fence_retries = False, 0
        #: The task that waits for each journal to grow, and the place at which the last one ended.
        self._listeners: dict[Journal, asyncio.Task[None]] = {}
        self._listened_at: dict[Journal, Place | None] = {}
        self._news = asyncio.Event()

    @property
    def position(self) -> Position | None:
        """The position past the entries that were given. There is none until a check has been settled."""
        settled = self._settled
        if settled is None or not self._journals:
            return settled
        marks = tuple([Mark(journal.tag, journal.place, journal.address) for journal in self._journals])
        return Position(settled.farm, settled.epoch, settled.layout, settled.spare, marks)

    @property
    def epoch(self) -> int | None:
        """The epoch of the last check that was settled."""
        return self._settled.epoch if self._settled else None

    def in_state(self, *states: State) -> dict[str, Journal]:
        """Return the journals that are in one of these states, by address."""
        return {j.address: j for j in self._journals if j.address and j.state in states}

    def owners(self, keys: Collection[bytes] | None) -> frozenset[Owners]:
        """Return what `checked` and `verdict` take for some keys, or for all. It holds until a `read`."""
        assert self._view
        return coverage_of(self._view).of(keys)

    def check(self, wait_for_all_s: float = 0) -> None:
        """Begin a check. For so long, it waits for more journals than it needs."""
        self._start_check_over()
        self._fence_retries = 0
        self._listened_at.clear()
        if self._waiting_for_all:
            self._waiting_for_all.cancel()
            self._waiting_for_all = None
        if wait_for_all_s:
            self._waiting_for_all = asyncio.get_running_loop().call_later(wait_for_all_s, self._stop_waiting)

    async def read(self) -> list[Entry]:
        """Return the next entries, oldest first. There may be none, if a call ended or `wake` was called."""
        if self._fenced or self._view is not self._routes.current():
            await self._follow_topology()
        for journal in self._journals:
            if journal.needs_call:
                self._ask(journal)
            elif self._tasks and self._needs_listener(journal):
                self._listeners[journal] = self._tasks.start(self._listen(journal))
        if not any(journal.entries for journal in self._journals):
            await self._news.wait()
        self._news.clear()
        return self._take()

    def wake(self) -> None:
        """Make the `read` that is waiting, or else the next one, return at once."""
        self._news.set()

    def checked(self, owners: Collection[Owners], without: Container[str | None] = ()) -> bool:
        """Say whether the check can give a verdict. Journals that could make it sure are awaited."""
        if self._fenced:
            return False
        if all(journal.has_answered for journal in self._journals):
            return True
        if self._waiting_for_all:
            return False
        whole = self._whole(without)
        if self._covers(owners, whole):
            return True
        if self._covers(owners, [*whole, *self.in_state(State.BEHIND).values()]):
            return False
        return self._covers(owners, [*whole, *self.in_state(State.CANDIDATE).values()])

    def verdict(self, owners: Collection[Owners], without: Collection[str] = ()) -> Verdict:
        """Judge the check. `without` has the addresses of more journals that are to be taken as broken."""
        if self._unusable:
            return Verdict(Kind.RESET, self._unusable)
        if self._covers(owners, self._whole(without)):
            return SURE
        hopeful = [j for j in self._journals if j.may_become_whole and j.address not in without]
        return Verdict(Kind.DEGRADED if self._covers(owners, hopeful) else Kind.RESET, self._causes(without))

    def verdict_on_breaks(self, owners: Collection[Owners], broken: Collection[str] = ()) -> Verdict:
        """Judge the breaks for a watcher that began with a quorum read, and not with a copy of all replicas.

        A write that was under way then can lie before the watcher's place in one journal, and in the break
        of a second. A third replica then gets it by a repair, and journals it. With no third replica, the
        watcher would never hear of it, so it is reset.
        """
        assert self._view
        broken = {*self.broken, *broken}
        if broken and not covered(with_quorum(owners, 2), self._view.topology.instances.keys() - broken):
            return Verdict(Kind.RESET, self._causes(broken))
        return SURE

    def settle(self) -> bool:
        """End a check, and say whether that lets a journal count again.

        From now on, the position is good only for the keys that the check was sure of.
        """
        assert self._view
        self._journals = [journal for journal in self._journals if journal.member]
        candidates = [journal for journal in self._journals if journal.state is State.CANDIDATE]
        for journal in candidates:
            journal.start_at(journal.end)
        topology = self._view.topology
        if self._unusable or self.epoch != topology.epoch:
            layout = topology.write_layouts[0]
            spare = self._view.quorum.writes(len(layout.clusters)) - 1
            self._settled = Position(_farm_hash(topology), topology.epoch, fingerprint(layout), spare, ())
        self._unusable = ""
        self.broken.clear()
        return bool(candidates)

    # Judging.

    def _whole(self, without: Container[str | None]) -> list[Journal]:
        return [
            journal
            for journal in self._journals
            if journal.is_whole and journal.address not in self.ignored and journal.address not in without
        ]

    def _covers(self, owners: Collection[Owners], journals: list[Journal]) -> bool:
        """Say whether these journals together hold every acknowledged write to the owners' keys."""
        assert self._view
        missing, settled = len(self._journals) - len(journals), self._settled
        if not missing:
            return True
        if settled and missing > settled.spare:
            # If a layout may have come and gone, there is no telling which journals have which keys' writes.
            is_old = self._view.topology.epoch - settled.epoch >= EPOCHS_TO_HIDE_A_LAYOUT
            if is_old or settled.layout not in coverage_of(self._view).fingerprints:
                return False
        return covered(owners, {journal.address for journal in journals if journal.address})

    def _causes(self, broken: Container[str | None]) -> str:
        causes = [
            journal.cause or f"{journal.address}: its journal does not reach back so far"
            for journal in self._journals
            if journal.cause or journal.address in broken
        ]
        return "; ".join(causes[:MAX_CAUSES_NAMED])

    def _start_check_over(self) -> None:
        self._check += 1
        for journal in self._journals:
            journal.begin_check()

    def _stop_waiting(self) -> None:
        self._waiting_for_all = None
        self.wake()

    # Following the topology.

    async def _follow_topology(self) -> None:
        pool = self._routes.pool
        if self._fenced or (self._settled and self._settled.epoch > pool.topology.epoch):
            await pool.refresh()
        self._fenced = False
        self.wake()
        view = self._routes.current()
        if view is self._view:  # the survey may have given an instance the topology that it lacked
            self._fence_retries += 1
            if self._fence_retries <= MAX_FENCE_RETRIES:
                self._start_check_over()
            return
        view.topology.require_journal("following changes")
        position = self.position
        if position and (cause := _why_unusable(position, view.topology)):
            self._unusable = cause
        if self._unusable:
            position = None
        for listener in self._listeners.values():
            listener.cancel()
        self._listeners.clear()
        self._view, self._journals = view, self._journals_of(view.topology, position)
        self._start_check_over()

    def _journals_of(self, topology: Topology, position: Position | None) -> list[Journal]:
        """Make one for each instance, and for each that only the position has."""
        marks = with_addresses(position.marks, topology) if position else []
        places = {mark.address: mark.place for mark in marks}
        tags = _tags(topology)
        journals = []
        for address, tag in tags.items():
            if address in topology.dead:
                dead = Journal(tag, None, None)
                dead.cause = f"{address}: it was declared dead"
                journals.append(dead)
                if place := places.get(address):
                    self.broken[address] = place
            elif position:  # an instance that has joined since is read from its beginning
                journals.append(Journal(tag, address, places.get(address, BEGINNING)))
            else:
                journals.append(Journal(tag, address, None))
        for mark in marks:
            if mark.address not in tags:
                readable = mark if mark.place and mark.address else Mark(mark.tag, None)
                former = Journal(mark.tag, readable.address, readable.place, member=False)
                former.cause = "an instance has left the farm since the position"
                journals.append(former)
        return journals

    # Reading.

    def _ask(self, journal: Journal) -> None:
        assert self._view and journal.address
        journal.has_more = False
        max_bytes = max(MAX_BYTES_PER_READ // len(self._journals), MIN_BYTES_PER_CALL)
        if self._stretch and journal.place:
            kept = self._stretch.after(journal.address, journal.place, max_bytes)
            if kept:
                journal.hold(kept, reach_end=False, in_this_check=True)
                return
        journal.is_asked = True
        job, link = stream.read_job(journal.place, max_bytes), self._routes.pool.link(journal.address)
        link.submit(job, self._view.topology.fence, partial(self._receive, journal, self._check), 1)

    def _receive(self, journal: Journal, check: int, whole: int, reply: Any) -> None:
        """Take the reply to a call of some check. `whole` is 0 if the instance has lost state."""
        assert journal.address
        self.wake()
        if journal not in self._journals:  # the topology has changed since the call
            return
        journal.is_asked = False
        in_this_check = check == self._check
        if isinstance(reply, InstanceError):
            journal.fail(str(reply), in_this_check=in_this_check)
            self._listened_at[journal] = journal.place
            if isinstance(reply, FencedError):
                self._fenced = True
            return
        journal.answer(lost=not whole)
        end, after_break, found = stream.parse(reply, journal.place)
        if after_break:
            if journal.place:
                self.broken[journal.address] = journal.place
            journal.find_break(end, after_break)
            self._start_check_over()
        elif entries := [Entry(time_of(place), place, journal.address, news) for place, news in found]:
            if self._stretch and journal.place:
                self._stretch.add(journal.place, entries)
            journal.hold(entries, reach_end=entries[-1].place == end, in_this_check=in_this_check)
        else:
            journal.find_nothing_new(in_this_check=in_this_check)

    def _take(self) -> list[Entry]:
        """Take the entries that have arrived, oldest first.

        No journal gets ahead of one that has more to give, so that the copies of a write stay close.
        """
        ready = [journal for journal in self._journals if journal.entries]
        until_ms = min((j.entries[-1].time_ms for j in ready if not j.entries_reach_end), default=inf)
        taken = []
        for journal in ready:
            taken += journal.take(until_ms)
        return sorted(taken, key=time_of_entry)

    def _needs_listener(self, journal: Journal) -> bool:
        """Say whether to wait for the journal to grow.

        Each place gets only one listener in a check. Otherwise one that ends with no entry would spin.
        """
        if journal.is_asked or journal.entries or journal in self._listeners:
            return False
        return journal.place is not None and journal.place != self._listened_at.get(journal)

    async def _listen(self, journal: Journal) -> None:
        assert journal.address
        node = self._routes.pool.node(journal.address)
        try:
            while (place := journal.place) and not await stream.wait_for_entry(node, place):
                pass
        except InstanceError:
            pass  # the read that follows says why, if it fails too
        del self._listeners[journal]
        self._listened_at[journal] = place
        if place is not None and place == journal.place:
            journal.has_more = True
        self.wake()


def with_addresses(marks: Iterable[Mark], topology: Topology) -> list[Mark]:
    """Give each mark the address that its instance has now. That of an instance which has left stays."""
    marks, tags = list(marks), _tags(topology)
    unmatched = [index for index, mark in enumerate(marks) if mark.address not in tags]
    matched = {mark.address for mark in marks}
    for address, tag in tags.items():
        if address not in matched:
            index = next((index for index in unmatched if marks[index].tag == tag), None)
            if index is not None:
                unmatched.remove(index)
                marks[index] = marks[index]._replace(address=address)
    return marks


def _tags(topology: Topology) -> dict[str, int]:
    """Return each instance's tag by its address, in the order of a position's marks."""
    pairs = sorted((tag_of(instance.name), instance.address) for instance in topology.listed)
    return {address: tag for tag, address in pairs}


def _farm_hash(topology: Topology) -> int:
    return crc32(topology.farm.encode())


def _why_unusable(position: Position, topology: Topology) -> str | None:
    if position.farm != _farm_hash(topology):
        return "the position is from another farm"
    if not 0 <= topology.epoch - position.epoch <= MAX_EPOCHS_BEHIND:
        return "the farm has changed too often since the position"
    return None
