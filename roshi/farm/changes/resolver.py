"""From entries to changes.

An entry only says what to look at. A replica that missed a delete takes a late insert and journals it, and to
send that as it stands would revive the event on a screen. So the members that entries name are looked up as
a quorum read does, and their states are sent.

The lookup also hears the replica that named a member, as a write on its way may have reached no other.
If that replica fails, its entry stands in for its reply. Else the reader would be past that entry, and count
its journal toward a quorum for a write that it never sent.

A resolver numbers the entries that it is given. By these *serials* it tells which watchers a change is for:
each takes part from some serial on, which can differ from journal to journal.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from roshi.cluster.reads import writes_in
from roshi.errors import UnavailableError, WrongTypeError
from roshi.events import FLOOR, Change, State, merge, new_change
from roshi.farm.changes.journal import Entry
from roshi.farm.reading.reader import Reader
from roshi.farm.repair.disputes import Slot
from roshi.farm.routing.retry import any_of, explain
from roshi.farm.routing.routes import Routes

#: A change is remembered, so that the other replicas' entries do not send it again. The memory has two
#: generations, each of this size.
MAX_REMEMBERED_BYTES = 4 * 2**20
_BYTES_PER_SLOT = 320

#: A serial for each of some journals, by address.
Serials = Mapping[str, float]


def any_after(serials: Serials, since: Serials) -> bool:
    """Say whether one of some entries is for a watcher that takes part after `since`."""
    for address, serial in serials.items():  # noqa: SIM110 - it runs for each copy of each write
        if serial > since.get(address, 0):
            return True
    return False


def _latest(first: Serials, second: Serials) -> Serials:
    return {**first, **{address: max(serial, first.get(address, 0)) for address, serial in second.items()}}


@dataclass(slots=True)
class _Known:
    """A member's state, and the last entries that led to it.

    `journals` has a bit for each journal that had this very state.
    """

    state: State
    journals: int
    serials: Serials


class Resolved(NamedTuple):
    """The changes that some entries led to, and for each the serials of those entries.

    `repeats` has the index of each change that was given before, with the serials that led to it then.
    `doubtful` has the keys that had too few replies, each with the reason.
    """

    changes: list[Change]
    serials: list[Serials]
    repeats: dict[int, Serials]
    doubtful: dict[bytes, str]


class Resolver:
    """A resolver looks up the members that entries name, and remembers the changes that it has given."""

    def __init__(self, routes: Routes, reader: Reader) -> None:
        self._routes, self._reader = routes, reader
        #: The serial of the last entry.
        self.serial = 0
        self._bits: dict[str, int] = {}
        self._given: dict[Slot, _Known] = {}
        self._given_earlier: dict[Slot, _Known] = {}
        self._bytes = 0
        self._limits_epoch = 0

    async def resolve(
        self, entries: list[Entry], wanted: Callable[[bytes], bool], all_since: Serials
    ) -> Resolved:
        """Look up the members of the `wanted` keys. After `all_since`, every watcher takes part."""
        limits_epoch = self._routes.current().topology.limits_epoch
        if limits_epoch != self._limits_epoch:  # a floor may have gone, so that the same clear is news again
            self._given, self._given_earlier, self._limits_epoch = {}, {}, limits_epoch
        hints, sources = self._hints(entries, wanted, all_since)
        resolved = Resolved([], [], {}, {})
        if not hints:
            return resolved
        errors_before = {address: self._routes.pool.link(address).errors for address in sources}
        states, read = await self._reader.states(list(hints), sources)
        unheard = 0
        for address, errors_then in errors_before.items():
            if self._routes.pool.link(address).errors > errors_then:
                unheard |= self._bits[address]
        for key, errors in (read.degraded | read.unavailable).items():
            if not any_of(WrongTypeError, errors):  # which no wait would mend
                resolved.doubtful[key] = str(explain(UnavailableError, "no read quorum", key, errors))
        for slot, hint in hints.items():
            key, state = slot[0], states.get(slot)
            if key in resolved.doubtful:
                continue
            if state is None and hint.state.deleted:  # a walk has removed it, but a watcher has its event
                state = hint.state
            if hint.journals & unheard and not self._is_overtaken(slot, hint.state):
                state = merge((state, hint.state))
            if state and (state.deleted or state.score > read.cutoffs.get(key, -inf)):
                found = hint if state == hint.state else _Known(state, 0, hint.serials)
                self._give(slot, found, resolved, all_since)
            elif (floor := states.get((key, FLOOR))) and floor.score >= hint.state.score:
                # The clear's own entry may lie past the end of the check.
                self._give((key, FLOOR), _Known(floor, 0, hint.serials), resolved, all_since)
        return resolved

    def _hints(
        self, entries: list[Entry], wanted: Callable[[bytes], bool], all_since: Serials
    ) -> tuple[dict[Slot, _Known], set[str]]:
        """Return the best write to each member that needs a lookup, and the instances that named them."""
        copies: dict[bytes, dict[str, int]] = {}
        twice = set()
        for serial, (_, _, address, news) in enumerate(entries, self.serial + 1):
            serials = copies.setdefault(news, {})
            if address in serials:
                twice.add(news)
            serials[address] = serial
        self.serial += len(entries)
        hints: dict[Slot, _Known] = {}
        sources = set()
        for news, serials in copies.items():
            journals, source = 0, next(iter(serials))
            for key, member, state in writes_in(news, wanted):
                slot = key, member
                journals = journals or self._bits_of(serials)  # most news names no wanted key
                given = self._recall(slot)
                if given and given.state == state:
                    if (given.journals & journals or news in twice) and member != FLOOR:
                        # One replica has taken it twice, so it fell off or expired in between.
                        self._given.pop(slot, None)
                        self._given_earlier.pop(slot, None)
                    else:
                        given.journals |= journals
                        if any_after(given.serials, all_since):
                            continue
                hint, earlier = _Known(state, journals, serials), hints.pop(slot, None)
                hints[slot] = _joined(earlier, hint) if earlier else hint
                sources.add(source)
        return hints, sources

    def _bits_of(self, serials: Serials) -> int:
        return sum([self._bits.setdefault(address, 1 << len(self._bits)) for address in serials])

    def _give(self, slot: Slot, found: _Known, resolved: Resolved, all_since: Serials) -> None:
        (key, member), given, serials = slot, self._recall(slot), found.serials
        is_news = True
        if given and given.state == found.state:
            found = _joined(given, found)
            is_news = not any_after(given.serials, all_since)
            if is_news:
                resolved.repeats[len(resolved.changes)] = given.serials
        if is_news:
            score, deleted = found.state
            if member == FLOOR:
                change = new_change(("clear", key, score, None, None, None))
            else:
                change = new_change(("delete" if deleted else "insert", key, score, member, None, None))
            resolved.changes.append(change)
            resolved.serials.append(serials)
        self._given[slot] = found
        self._bytes += _BYTES_PER_SLOT + len(key) + len(member)
        if self._bytes > MAX_REMEMBERED_BYTES:
            self._given_earlier, self._given, self._bytes = self._given, {}, 0

    def _is_overtaken(self, slot: Slot, state: State) -> bool:
        given = self._recall(slot)
        return given is not None and given.state > state

    def _recall(self, slot: Slot) -> _Known | None:
        return self._given.get(slot) or self._given_earlier.get(slot)


def _joined(first: _Known, second: _Known) -> _Known:
    """Return the state that wins, with the entries of both."""
    state = max(first.state, second.state)
    journals = 0
    for known in first, second:
        if known.state == state:
            journals |= known.journals
    return _Known(state, journals, _latest(first.serials, second.serials))
