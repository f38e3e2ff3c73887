"""What a resolver remembers of the changes that it has given, so that a write is sent once. No I/O.

Each replica journals its copy of a write, and a lookup can find a state before any entry of it was read. So
most entries lead to a state that was given already. To forget one is always safe: it is then sent again.

A resolver numbers the entries that it is given. By these *serials* it tells which watchers a change is for:
each takes part from some serial on, which can differ from journal to journal.

When the tail takes over the watchers of a round, more copies of the round's changes are still to come. So
the round's memory stays beside the tail's for a while, as an *overlap*.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass

from roshi.events import FLOOR, State
from roshi.farm.repair.disputes import Slot

#: A memory has two generations, each of this size. All of its overlaps together take no more than both.
MAX_REMEMBERED_BYTES = 4 * 2**20
_BYTES_PER_SLOT = 320
#: An overlap outlasts the copies of a write, also those that a slow replica takes.
OVERLAP_S = 10.0
MAX_OVERLAPS = 16

#: A serial for each of some journals, by address.
Serials = Mapping[str, float]


def any_after(serials: Serials, since: Serials) -> bool:
    """Say whether one of some entries is for a watcher that takes part after `since`."""
    for address, serial in serials.items():  # noqa: SIM110 - it runs for each copy of each write
        if serial > since.get(address, 0):
            return True
    return False


@dataclass(slots=True)
class Known:
    """A member's state, the addresses of the journals that had this very state, and the entries behind it."""

    state: State
    holders: tuple[str, ...]
    serials: Serials

    def is_held_by_any(self, addresses: tuple[str, ...]) -> bool:
        for address in addresses:  # noqa: SIM110 - it runs for each copy of each write
            if address in self.holders:
                return True
        return False

    def joined(self, other: "Known") -> "Known":
        """Return the state that wins, with the entries of both."""
        state = max(self.state, other.state)
        holders = {address for known in (self, other) if known.state == state for address in known.holders}
        serials = dict(self.serials)
        for address, serial in other.serials.items():
            serials[address] = max(serial, serials.get(address, 0))
        return Known(state, tuple(holders), serials)


class Memory:
    """The last state that was given for each member."""

    def __init__(self) -> None:
        self._recent: dict[Slot, Known] = {}
        self._older: dict[Slot, Known] = {}
        self._recent_bytes = self._older_bytes = 0
        #: The overlaps, oldest first, each with the time at which it ends.
        self._overlaps: dict[Memory, float] = {}

    @property
    def size(self) -> int:
        return self._recent_bytes + self._older_bytes

    def recall(self, slot: Slot) -> Known | None:
        return self._recent.get(slot) or self._older.get(slot)

    def forget(self, slot: Slot) -> None:
        self._recent.pop(slot, None)
        self._older.pop(slot, None)
        for overlap in self._overlaps:
            overlap.forget(slot)

    def slots(self) -> list[Slot]:
        """Return all that it and its overlaps remember."""
        return [slot for memory in (self, *self._overlaps) for slot in (*memory._recent, *memory._older)]

    def keep(self, slot: Slot, found: Known) -> "Repeats":
        """Remember a state that a lookup has found, and return where it was given before."""
        key, member = slot
        repeats: Repeats = {}
        if not found.state.deleted:
            self._forget_floor_over(key, found.state)
        if self._overlaps:
            found = self._take_from_overlaps(slot, found, repeats)
        if (given := self.recall(slot)) and given.state == found.state:
            repeats[self] = given.serials
            found = given.joined(found)
        self._recent[slot] = found
        self._recent_bytes += _BYTES_PER_SLOT + len(key) + len(member)
        if self._recent_bytes > MAX_REMEMBERED_BYTES:
            self._older, self._older_bytes = self._recent, self._recent_bytes
            self._recent, self._recent_bytes = {}, 0
        return repeats

    def add_overlap(self, overlap: "Memory") -> None:
        if overlap.size:
            self._overlaps[overlap] = time.monotonic() + OVERLAP_S
        while (
            len(self._overlaps) > MAX_OVERLAPS
            or sum([each.size for each in self._overlaps]) > 2 * MAX_REMEMBERED_BYTES
        ):
            self._end_oldest_overlap()

    def end_old_overlaps(self) -> None:
        while self._overlaps and min(self._overlaps.values()) <= time.monotonic():
            self._end_oldest_overlap()

    def _end_oldest_overlap(self) -> None:
        oldest = next(iter(self._overlaps))
        del self._overlaps[oldest]
        oldest._empty()  # since subscriptions keep it, as a key of their `since`

    def _empty(self) -> None:
        self._recent, self._older = {}, {}
        self._recent_bytes = self._older_bytes = 0

    def _take_from_overlaps(self, slot: Slot, found: Known, repeats: "Repeats") -> Known:
        """Move a member from the overlaps into this memory, and note the rounds that have sent this state.

        A journal that had the state in a round and has it again shows a new write, which is no repeat.
        """
        holders = found.holders
        for overlap in self._overlaps:
            if given := overlap.recall(slot):
                overlap.forget(slot)
                if given.state == found.state and not given.is_held_by_any(found.holders):
                    repeats[overlap] = given.serials
                    holders += given.holders
        return Known(found.state, holders, found.serials)

    def _forget_floor_over(self, key: bytes, state: State) -> None:
        """Let a clear be news again once an event under its floor is given.

        That happens after a clear that failed: a lookup can miss the few replicas that have its floor, until
        a repair spreads it.
        """
        for memory in (self, *self._overlaps):
            floor = memory.recall((key, FLOOR))
            if floor and state.score <= floor.state.score:
                self.forget((key, FLOOR))


#: For each memory that has given a state before: the entries that led to it then.
Repeats = dict[Memory, Serials]
