"""How far a reader has come in one instance's journal. No I/O.

| state     | what happens                                       | next state |
|-----------|----------------------------------------------------|------------|
| UNPLACED  | a reply names the journal's end                    | CANDIDATE  |
| CANDIDATE | the check is settled, and that end is its place    | BEHIND     |
| BEHIND    | a call of this check reaches the end               | AT_END     |
| any       | a call of this check fails                         | FAILED     |
| any       | a reply shows a break after its place              | CANDIDATE  |
| AT_END    | a new check begins                                 | BEHIND     |
| FAILED    | a new check begins, or a later call succeeds       | BEHIND, or UNPLACED if it has no place |

A journal that is GONE stays so.
"""

from bisect import bisect_right
from enum import Enum, auto
from typing import NamedTuple

from roshi.pool.journal.stream import BYTES_BESIDE_NEWS, Place


class Entry(NamedTuple):
    """One entry of the journal at an address. Its `news` is packed: see `cluster.reads.writes_in`."""

    time_ms: int
    place: Place
    address: str
    news: bytes


def time_of_entry(entry: Entry) -> int:
    return entry.time_ms


class State(Enum):
    #: It cannot be read: its instance was declared dead, or has left and its address is not known.
    GONE = auto()
    #: The reader has no place in it yet.
    UNPLACED = auto()
    #: Its end will be the reader's place, once other journals have vouched for all that came before.
    CANDIDATE = auto()
    #: This check has yet to read it to its end.
    BEHIND = auto()
    #: This check has given all of its entries.
    AT_END = auto()
    #: A call of this check has failed.
    FAILED = auto()


class Journal:
    """A reader's side of one journal. `place` is that of the last entry that the reader has given."""

    def __init__(self, tag: int, address: str | None, place: Place | None, *, member: bool = True) -> None:
        self.tag, self.address, self.place, self.member = tag, address, place, member
        self.state = State.GONE if address is None else self._unread()
        #: Why it counts toward no quorum, if it does not.
        self.cause = ""
        self.lost = False
        #: The end of a CANDIDATE, and the place from which its chain goes on after the break.
        self.end: Place | None = None
        self.after_break: Place | None = None
        #: The entries that have arrived and wait to be given, and whether the journal had no more.
        self.entries: list[Entry] = []
        self.entries_reach_end = False
        self._entries_end_check = False
        #: Whether a call is in flight, and whether one is wanted although no check needs it.
        self.is_asked = False
        self.has_more = False

    @property
    def has_answered(self) -> bool:
        """Whether the check has no more to learn from it."""
        return self.state is not State.BEHIND and self.state is not State.UNPLACED

    @property
    def is_whole(self) -> bool:
        """Whether the reader has given every write that it took before the check began."""
        return self.state is State.AT_END and not self.lost

    @property
    def may_become_whole(self) -> bool:
        has_left_for_good = not self.member and bool(self.cause)
        return self.place is not None and not self.lost and not has_left_for_good

    @property
    def needs_call(self) -> bool:
        if self.is_asked or self.entries or self.state is State.CANDIDATE:
            return False
        return self.has_more or not self.has_answered

    def begin_check(self) -> None:
        self._entries_end_check = False
        if self.state is State.AT_END or self.state is State.FAILED:
            self.state = self._unread()

    def fail(self, cause: str, *, in_this_check: bool) -> None:
        self.cause = cause
        if in_this_check:
            self.state = State.FAILED

    def answer(self, *, lost: bool) -> None:
        """Note that a call has succeeded. One of the next three methods says what it brought."""
        self.lost = lost
        self.cause = f"{self.address}: it has lost state" if lost else ""
        if self.state is State.FAILED:
            self.state = self._unread()

    def hold(self, entries: list[Entry], *, reach_end: bool, in_this_check: bool) -> None:
        self.entries, self.entries_reach_end = entries, reach_end
        self._entries_end_check = reach_end and in_this_check

    def find_nothing_new(self, *, in_this_check: bool) -> None:
        if in_this_check:
            self.state = State.AT_END

    def find_break(self, end: Place, after_break: Place) -> None:
        self.cause = self.cause or f"{self.address}: its journal does not reach back so far"
        self.state, self.place, self.end, self.after_break = State.CANDIDATE, None, end, after_break

    def start_at(self, place: Place | None) -> None:
        """Give a CANDIDATE a place."""
        self.state, self.place, self.has_more = State.BEHIND, place, True

    def take(self, until_ms: float) -> list[Entry]:
        """Give the waiting entries up to a time, and move the place past them."""
        count = bisect_right(self.entries, until_ms, key=time_of_entry)
        taken, self.entries = self.entries[:count], self.entries[count:]
        if taken:
            self.place = taken[-1].place
        if self.entries:
            return taken
        if not self.entries_reach_end:
            self.has_more = True
        elif self._entries_end_check:
            self.state = State.AT_END
        return taken

    def _unread(self) -> State:
        return State.UNPLACED if self.place is None else State.BEHIND


class Stretch:
    """A bounded store of entries that were read lately, so that the next reader need not ask Redis.

    That one entry follows another stays true, even once the instance has lost both. So a reader may use any
    part of it, and still learns of a break when it asks for what comes next.
    """

    MAX_BYTES = 32 * 2**20
    #: What Python takes for an entry beside its news.
    _BYTES_PER_ENTRY = 320

    def __init__(self) -> None:
        self._next: dict[str, dict[Place, Entry]] = {}
        self._bytes = 0

    def add(self, place: Place, entries: list[Entry]) -> None:
        """Keep the entries that follow a place in one journal, as far as there is room."""
        following = self._next.setdefault(entries[0].address, {})
        for entry in entries:
            if place not in following:
                size = self._BYTES_PER_ENTRY + len(entry.news)
                if self._bytes + size > self.MAX_BYTES:
                    return
                following[place] = entry
                self._bytes += size
            place = entry.place

    def after(self, address: str, place: Place, max_bytes: int) -> list[Entry]:
        following, found = self._next.get(address, {}), []
        while max_bytes > 0 and (entry := following.get(place)):
            found.append(entry)
            place = entry.place
            max_bytes -= len(entry.news) + BYTES_BESIDE_NEWS
        return found

    def clear(self) -> None:
        self._next.clear()
        self._bytes = 0
