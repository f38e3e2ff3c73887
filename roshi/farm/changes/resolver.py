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
        #: After these serials, every watcher takes part.
        self.all_since: dict[str, float] = {}
        self._limits_epoch = routes.current().topology.limits_epoch

    async def resolve(self, entries: list[Entry], wanted: Callable[[bytes], bool]) -> Resolved:
        """Look up the members of the `wanted` keys."""
        limits_epoch = self._routes.current().topology.limits_epoch
        if limits_epoch != self._limits_epoch:  # a floor may have gone, so that the same clear is news again
            self._limits_epoch = limits_epoch
            self.memory.clear()
        hints, sources = self._hints(entries, wanted)
        resolved = Resolved([], [], {}, {})
        if not hints:
            return resolved

        pool = self._routes.pool
        errors_before = {address: pool.link(address).errors for address in sources}
        states, read = await self._reader.states(list(hints), sources)
        unheard = tuple(address for address in sources if pool.link(address).errors > errors_before[address])
        for key, errors in (read.degraded | read.unavailable).items():
            if not any_of(WrongTypeError, errors):  # which no wait would mend
                resolved.doubtful[key] = str(explain(UnavailableError, "no read quorum", key, errors))

        for slot, hint in hints.items():
            key, state = slot[0], states.get(slot)
            if key in resolved.doubtful:
                continue
            if state is None and hint.state.deleted:  # a walk has removed it, but a watcher has its event
                state = hint.state
            if unheard and hint.is_held_by_any(unheard) and not self._is_overtaken(slot, hint.state):
                state = merge((state, hint.state))
            if state and (state.deleted or state.score > read.cutoffs.get(key, -inf)):
                self._give(slot, hint if state == hint.state else Known(state, (), hint.serials), resolved)
            elif (floor := states.get((key, FLOOR))) and floor.score >= hint.state.score:
                # The clear's own entry may lie past the end of the check.
                self._give((key, FLOOR), Known(floor, (), hint.serials), resolved)
        return resolved

    def _hints(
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

        hints: dict[Slot, Known] = {}
        sources = set()
        for news, serials in copies.items():
            holders = tuple(serials)
            for key, member, state in writes_in(news, wanted):
                slot, hint = (key, member), Known(state, holders, serials)
                if self._needs_lookup(slot, hint, is_written_twice=news in twice_in_one_journal):
                    earlier = hints.pop(slot, None)
                    hints[slot] = earlier.joined(hint) if earlier else hint
                    sources.add(holders[0])
        return hints, sources

    def _needs_lookup(self, slot: Slot, hint: Known, *, is_written_twice: bool) -> bool:
        """Say whether a write may be news to some watcher. It is not if it is a copy of what all have had."""
        given = self.memory.recall(slot)
        if given is None or given.state != hint.state:
            return True
        if (is_written_twice or given.is_held_by_any(hint.holders)) and slot[1] != FLOOR:
            self.memory.forget(slot)  # one replica has taken it twice, so it fell off or expired in between
            return True
        given.holders += tuple([address for address in hint.holders if address not in given.holders])
        return not any_after(given.serials, self.all_since)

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
