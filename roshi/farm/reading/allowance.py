"""How many bytes of members an answer may still take, and so how much the next round trip may ask for."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from operator import itemgetter
from sys import maxsize

from roshi.cluster.reads import LARGEST_MEMBER_BYTES, MAX_BYTES_PER_JOB, Budget
from roshi.errors import AnswerTooLargeError
from roshi.events import Event

#: What one round trip may bring from one replica of each key, whatever the answer may take.
MAX_BYTES_PER_ROUND_TRIP = 64 * 2**20
#: Scripts' replies are held packed and decoded, and a feed drops most of theirs, so they get only a part.
_SCRIPTS_DIVISOR = 4

_member = itemgetter(2)


class Allowance:
    """The bytes of members that one answer has left."""

    __slots__ = ("_max_bytes", "_member_bytes", "left")

    def __init__(self, max_bytes: int | None, member_bytes: int = 0) -> None:
        """Start an allowance. `member_bytes` is the longest member's size, if that is more than usual."""
        self._member_bytes = max(member_bytes, LARGEST_MEMBER_BYTES)
        self._max_bytes = self.left = maxsize if max_bytes is None else max_bytes

    def spend(self, events: Iterable[Event]) -> None:
        """Charge events that are sure to be in the answer. It raises if they do not fit."""
        self.left -= sum(map(len, map(_member, events)))
        if self.left < 0:
            raise AnswerTooLargeError(f"the answer has more than {self._max_bytes} bytes of members")

    def fitting(self, events: list[Event], start: int) -> int:
        """Return how many of the events from `start` on there is room for."""
        sizes = map(len, map(_member, events[start:]))
        return bisect_right(list(accumulate(sizes)), self.left)

    def plain_rows(self) -> int:
        """Return how many rows plain commands may read in one round trip, as they cannot stop at a size."""
        return min(self.left, MAX_BYTES_PER_ROUND_TRIP) // self._member_bytes

    def budget(self, jobs: int) -> Budget:
        """Return where each of some scripts that run side by side is to stop. Each still gives one row."""
        together = min(self._max_bytes, MAX_BYTES_PER_ROUND_TRIP) // _SCRIPTS_DIVISOR
        return Budget(min(MAX_BYTES_PER_JOB, together // jobs), self._member_bytes)
