"""From entries to changes.

An entry only says what to look at. A replica that missed a delete takes a late insert and journals it, and to
send that as it stands would revive the event on a screen. So the members that entries name are looked up as
a quorum read does, and their states are sent.

The lookup also hears the replica that named a member, as a write on its way may have reached no other.
If that replica fails, its entry stands in for its reply. Else the reader would be past that entry, and count
its journal toward a quorum for a write that it never sent.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from roshi.cluster.news import writes_in
from roshi.errors import InstanceError, WrongTypeError
from roshi.events import FLOOR, Change, State, merge, new_change
from roshi.farm.changes.reader import Entry
from roshi.farm.reading.reader import Reader
from roshi.farm.repair.disputes import Slot
from roshi.farm.routing.retry import any_of
from roshi.farm.routing.routes import Routes

#: What was sent is remembered in two generations of this size, so that the other replicas' entries are not.
MAX_REMEMBERED_BYTES = 4 * 2**20
_BYTES_PER_SLOT = 256


@dataclass(slots=True)
class _Known:
    """A member's state, the `journals` that named it, with a bit for each, and when it was given."""

    state: State
    journals: int
    step: int = 0
    given_at: float = 0.0


class Resolved(NamedTuple):
    """`repeats` were given before, at the step that each comes with. `doubtful` keys had too few replies."""

    changes: list[Change]
    repeats: list[tuple[Change, int]]
    doubtful: dict[bytes, list[InstanceError]]
    began_at: float


class Resolver:
    """Each call is a `step`. What was given before the step `newest_watcher` is given again, as a repeat."""

    def __init__(self, routes: Routes, reader: Reader) -> None:
        self._routes, self._reader = routes, reader
        self._bits: dict[str, int] = {}
        self.step = self.newest_watcher = self._bytes = 0
        self._given: dict[Slot, _Known] = {}
        self._given_earlier: dict[Slot, _Known] = {}

    async def resolve(self, entries: list[Entry], wanted: Callable[[bytes], bool]) -> Resolved:
        self.step += 1
        hints, sources = self._hints(entries, wanted)
        resolved = Resolved([], [], {}, time.monotonic())
        if not hints:
            return resolved
        links = [self._routes.pool.link(address) for address in sources]
        errors_before = {link: link.errors for link in links}
        states, read = await self._reader.states(list(hints), sources)
        unheard = sum([self._bits[link.address] for link in links if link.errors > errors_before[link]])
        for key, errors in (read.degraded | read.unavailable).items():
            if not any_of(WrongTypeError, errors):  # which no wait would mend
                resolved.doubtful[key] = errors
        for slot, hint in hints.items():
            # A walk may have removed the tombstone since, and the watcher still has its event.
            state = states.get(slot) or (hint.state if hint.state.deleted else None)
            if slot[0] in resolved.doubtful:
                continue
            if hint.journals & unheard and not ((given := self._recall(slot)) and given.state > hint.state):
                state = merge((state, hint.state))
            if state and (state.deleted or state.score > read.cutoffs.get(slot[0], -inf)):
                self._give(slot, state, hint.journals if state == hint.state else 0, resolved)
            elif (floor := states.get((slot[0], FLOOR))) and floor.score >= hint.state.score:
                self._give((slot[0], FLOOR), floor, 0, resolved)  # its own entry may lie past the check
        return resolved

    def given(self, key: bytes, member: bytes) -> tuple[State | None, float]:
        """The state that it gave last and when, if it remembers that."""
        known = self._recall((key, member))
        return (known.state, known.given_at) if known else (None, 0.0)

    def _hints(
        self, entries: list[Entry], wanted: Callable[[bytes], bool]
    ) -> tuple[dict[Slot, _Known], set[str]]:
        """The best write to each member that needs a lookup, and the instances that named them."""
        copies: dict[bytes, tuple[str, int]] = {}
        twice = set()
        for _, _, address, news in entries:
            first, journals = copies.get(news, (address, 0))
            if journals & (bit := self._bits.setdefault(address, 1 << len(self._bits))):
                twice.add(news)
            copies[news] = first, journals | bit
        hints: dict[Slot, _Known] = {}
        sources = set()
        for news, (first, journals) in copies.items():
            for key, member, state in writes_in(news, wanted):
                if (given := self._recall(slot := (key, member))) and given.state == state:
                    if (given.journals & journals or news in twice) and member != FLOOR:
                        # One replica has taken it twice, so it fell off or expired in between.
                        self._given.pop(slot, None)
                        self._given_earlier.pop(slot, None)
                    else:
                        given.journals |= journals
                        if given.step >= self.newest_watcher:
                            continue
                best = hints.pop(slot, None)
                hints[slot] = best = best if best and best.state >= state else _Known(state, 0)
                best.journals |= journals if best.state == state else 0
                sources.add(first)
        return hints, sources

    def _give(self, slot: Slot, state: State, journals: int, resolved: Resolved) -> None:
        (key, member), given = slot, self._recall(slot)
        op = "clear" if member == FLOOR else "delete" if state.deleted else "insert"
        change = new_change((op, key, state.score, None if member == FLOOR else member, None, None))
        if given and given.state == state:
            resolved.repeats.append((change, given.step))
            journals |= given.journals
        else:
            resolved.changes.append(change)
        self._given[slot] = _Known(state, journals, self.step, time.monotonic())
        self._bytes += _BYTES_PER_SLOT + len(key) + len(member)
        if self._bytes > MAX_REMEMBERED_BYTES:
            self._given_earlier, self._given, self._bytes = self._given, {}, 0

    def _recall(self, slot: Slot) -> _Known | None:
        return self._given.get(slot) or self._given_earlier.get(slot)
