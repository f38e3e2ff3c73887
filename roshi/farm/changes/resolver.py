"""From entries to changes.

An entry only says what to look at. A replica that missed a delete takes a late insert and journals it, and to
send that as it stands would revive the event on a screen. So the members that entries name are looked up as
a quorum read does, and their states are sent.

The lookup also hears the replica that named a member, as a write on its way may have reached no other.
If that replica fails, its entry stands in for its reply. Else the reader would be past that entry, and count
its journal toward a quorum for a write that it never sent.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from roshi.cluster.reads import writes_in
from roshi.errors import UnavailableError, WrongTypeError
from roshi.events import FLOOR, Change, State, merge, new_change
from roshi.farm.changes.journal import Entry
from roshi.farm.changes.memory import Known, Memory, Repeats, Serials, any_after
from roshi.farm.reading.reader import Reader
from roshi.farm.repair.disputes import Slot
from roshi.farm.routing.retry import any_of, explain
from roshi.farm.routing.routes import Routes
from roshi.pool.topology.policies import NO_POLICY


class Resolved(NamedTuple):
    """The changes that some entries led to, and for each the serials of those entries.

    `repeats` has the index of each change that some watchers have had already. `doubtful` has the keys that
    had too few replies, each with the reason.
    """

    changes: list[Change]
    serials: list[Serials]
    repeats: dict[int, Repeats]
    doubtful: dict[bytes, str]


class Resolver:
    """A resolver looks up the members that entries name, and leaves out what all its watchers have had."""

    def __init__(self, routes: Routes, reader: Reader) -> None:
        self._routes, self._reader = routes, reader
        self.memory = Memory()
        #: The serial of the last entry.
        self.serial = 0
        #: For each journal, the serial at which the last watcher joined. Whoever lets one join sets it.
        self.all_since: dict[str, float] = {}
        self._topology = routes.current().topology

    async def resolve(self, entries: list[Entry], wanted: Callable[[bytes], bool]) -> Resolved:
        """Look up the members of the `wanted` keys."""
        self._follow_limits()
        writes, sources = self._journalled(entries, wanted)
        resolved = Resolved([], [], {}, {})
        if not writes:
            return resolved

        pool = self._routes.pool
        errors_before = {address: pool.link(address).errors for address in sources}
        states, read = await self._reader.states(list(writes), sources)
        unheard = tuple(address for address in sources if pool.link(address).errors > errors_before[address])
        for key, errors in (read.degraded | read.unavailable).items():
            if not any_of(WrongTypeError, errors):  # which no wait would mend
                resolved.doubtful[key] = str(explain(UnavailableError, "no read quorum", key, errors))

        for slot, write in writes.items():
            key, state = slot[0], states.get(slot)
            if key in resolved.doubtful:
                continue
            if state is None and write.state.deleted:  # a walk has removed it, but a watcher has its event
                state = write.state
            if unheard and write.is_held_by_any(unheard) and not self._is_overtaken(slot, write.state):
                state = merge((state, write.state))
            if state and (state.deleted or state.score > read.cutoffs.get(key, -inf)):
                self._give(slot, write if state == write.state else Known(state, (), write.serials), resolved)
            elif (floor := states.get((key, FLOOR))) and floor.score >= write.state.score:
                # The clear's own entry may lie past the end of the check.
                self._give((key, FLOOR), Known(floor, (), write.serials), resolved)
        return resolved

    def _follow_limits(self) -> None:
        """Forget the keys that a change of limits may have taken events from, since those can come again."""
        before, now = self._topology, self._routes.current().topology
        self._topology = now
        if now.limits_epoch == before.limits_epoch:
            return
        may_have_missed_one = now.limits_epoch > before.epoch + 1
        affects_all = may_have_missed_one or now.max_size != before.max_size
        slots = self.memory.slots()
        cleared = {key for key, member in slots if member == FLOOR}  # whose floors may be gone
        for key, member in slots:
            has_policy = before.policies.find(key) is not NO_POLICY or now.policies.find(key) is not NO_POLICY
            if affects_all or has_policy or key in cleared:
                self.memory.forget((key, member))

    def _journalled(
        self, entries: list[Entry], wanted: Callable[[bytes], bool]
    ) -> tuple[dict[Slot, Known], set[str]]:
        """Return the best write to each member that needs a lookup, and the instances that named them."""
        # The replicas of a key mostly journal the same bytes, so equal entries are unpacked only once.
        copies: dict[bytes, dict[str, int]] = {}
        twice_in_one_journal = set()
        for serial, (_, _, address, news) in enumerate(entries, self.serial + 1):
            serials = copies.setdefault(news, {})
            if address in serials:
                twice_in_one_journal.add(news)
            serials[address] = serial
        self.serial += len(entries)

        writes: dict[Slot, Known] = {}
        sources = set()
        for news, serials in copies.items():
            holders = tuple(serials)
            for key, member, state in writes_in(news, wanted):
                slot, write = (key, member), Known(state, holders, serials)
                given = self._note_copy(slot, write, is_written_twice=news in twice_in_one_journal)
                if not (given and any_after(given.serials, self.all_since)):  # some watcher may lack it
                    earlier = writes.pop(slot, None)
                    writes[slot] = earlier.joined(write) if earlier else write
                    sources.add(holders[0])
        return writes, sources

    def _note_copy(self, slot: Slot, write: Known, *, is_written_twice: bool) -> Known | None:
        """If a write is one more copy of the state that was last given, note its holders and return that."""
        given = self.memory.recall(slot)
        if given is None or given.state != write.state:
            return None
        if (is_written_twice or given.is_held_by_any(write.holders)) and slot[1] != FLOOR:
            self.memory.forget(slot)  # one replica has taken it twice, so it fell off or expired in between
            return None
        given.holders += tuple([address for address in write.holders if address not in given.holders])
        return given

    def _give(self, slot: Slot, found: Known, resolved: Resolved) -> None:
        """Add a state to the changes, unless every watcher has had it."""
        if repeats := self.memory.keep(slot, found):
            if any_after(repeats.get(self.memory, {}), self.all_since):
                return
            resolved.repeats[len(resolved.changes)] = repeats
        (key, member), (score, deleted) = slot, found.state
        if member == FLOOR:
            change = new_change(("clear", key, score, None, None, None))
        else:
            change = new_change(("delete" if deleted else "insert", key, score, member, None, None))
        resolved.changes.append(change)
        resolved.serials.append(found.serials)

    def _is_overtaken(self, slot: Slot, state: State) -> bool:
        given = self.memory.recall(slot)
        return given is not None and given.state > state
