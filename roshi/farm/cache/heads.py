"""The heads that a worker holds, within a number of bytes, and which keys deserve one. No I/O.

No head is pushed out by another, so a scan of cold keys costs the hot ones nothing. Each has a longest
life instead, and the room that it leaves goes to the keys that were missed most often.
"""

import time
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from math import inf
from typing import Any, NamedTuple

#: A head's longest life also bounds how long a change that no journal tells of stays unseen.
MAX_LIFE_S = 30.0
#: A head starts at the first depth, and goes to the next each time that it was short.
DEPTHS = (8, 32, 128)
_SWEEP_INTERVAL_S = 0.25
#: What Python takes for a head, a row and a count of misses, beside the bytes of keys and members.
_HEAD_BYTES, _ROW_BYTES, _COUNT_BYTES = 384, 152, 112
#: The counts of misses get this part of the bytes, and one head at most the same.
_PART = 16
#: A key gets a head at its first miss in an empty cache, and at this one in a cache that is nearly full.
_MOST_MISSES = 4

#: An event in the total order: score, member and key.
Row = tuple[float, bytes, bytes]


class Note(NamedTuple):
    """The `result` of some work on a head. It holds for as long as all that is in `basis` is the same."""

    basis: object
    result: Any
    size: int


class Head(NamedTuple):
    """A key's newest `rows`, oldest first, of the `depth` that were asked for. If `whole`, it has no more.

    No event of the key has a higher score than `top`. Where that is infinite, the head is *blank*: it only
    keeps a key whose rows cannot be held from being filled again and again, and no write makes it untrue.
    """

    top: float
    rows: list[Row]
    whole: bool
    key: bytes
    depth: int
    size: int
    born_s: float
    note: Note | None = None


class Heads:
    """The heads of a worker, by key."""

    def __init__(self, max_bytes: int) -> None:
        self._part = max_bytes // _PART
        self._max_bytes, self.used_bytes = max_bytes - self._part, 0
        #: The oldest head comes first.
        self._by_key: dict[bytes, Head] = {}
        self.get = self._by_key.get
        #: Misses are counted by the key's hash, which takes the same room for any key.
        self._misses: Counter[int] = Counter()
        #: The depths of deepened heads that writes dropped. Each goes with its key's count of misses.
        self._depths: dict[int, int] = {}
        self._sweep_at_s = 0.0

    def deserving(self, missed: list[bytes], promised: int) -> list[bytes]:
        """Count some misses, and return the keys that there is room for beside so many `promised` heads."""
        misses = self._misses
        misses.update(map(hash, missed))
        usual_bytes = self.used_bytes // len(self._by_key) if self._by_key else _HEAD_BYTES
        if (room := (self._max_bytes - self.used_bytes) // usual_bytes - promised) <= 0:
            missed = []
        elif too_few := _MOST_MISSES * self.used_bytes // self._max_bytes:
            missed = [key for key in missed if misses[hash(key)] > too_few]
        if len(missed) > room:
            missed = sorted(missed, key=lambda key: -misses[hash(key)])[:room]
        if len(misses) > self._part // _COUNT_BYTES:
            misses.clear()
            self._depths.clear()
        return missed

    def former_depth(self, key: bytes) -> int:
        """Return the depth of the key's deepened head that a write dropped, or 0."""
        return self._depths.get(hash(key), 0)

    def put(self, key: bytes, rows: list[Row], whole: bool, depth: int) -> bool:
        """Give a key a head, and say whether the cache still has room for others.

        If the rows do not fit, the key keeps the head that it has, or else gets a blank one.
        """
        old = self.get(key)
        self._depths.pop(hash(key), None)
        room = self._max_bytes - self.used_bytes + (old.size if old else 0)
        blank_size = _HEAD_BYTES + len(key)
        size = blank_size + sum([_ROW_BYTES + len(member) for _, member, _ in rows])
        is_too_large = size > self._part
        is_full = size > room and not is_too_large
        if is_too_large or is_full:
            rows, whole, size = [], False, blank_size
        if old and not (rows or whole):
            self._by_key[key] = old._replace(depth=depth)
        elif size <= room:
            if old:
                self.used_bytes -= self._by_key.pop(key).size
            self._by_key[key] = Head(_top_of(rows, whole), rows, whole, key, depth, size, time.monotonic())
            self.used_bytes += size
        return not is_full

    def annotate(self, key: bytes, note: Note) -> None:
        """Keep a note with a key's head, instead of its last one, if there is room."""
        if head := self.get(key):
            growth = note.size - (head.note.size if head.note else 0)
            if self.used_bytes + growth <= self._max_bytes:
                self._by_key[key] = head._replace(note=note, size=head.size + growth)
                self.used_bytes += growth

    def drop(self, keys: Iterable[bytes]) -> None:
        """Drop the heads of keys that changed. They get one again at their next miss, and one as deep."""
        for key in self._by_key.keys() & keys:
            if (head := self._by_key[key]).top < inf:
                self.used_bytes -= self._by_key.pop(key).size
                self._misses[hash(key)] = _MOST_MISSES
                if head.depth in DEPTHS[1:]:
                    self._depths[hash(key)] = head.depth

    def drop_old(self) -> None:
        now_s = time.monotonic()
        if now_s < self._sweep_at_s:
            return
        self._sweep_at_s = now_s + _SWEEP_INTERVAL_S
        born_too_early_s = self._sweep_at_s - MAX_LIFE_S  # for a head to last until the next sweep
        for head in list(takewhile(lambda head: head.born_s < born_too_early_s, self._by_key.values())):
            self.used_bytes -= self._by_key.pop(head.key).size

    def clear(self) -> None:
        self._by_key.clear()
        self.used_bytes = 0


def _top_of(rows: list[Row], whole: bool) -> float:
    if rows:
        return rows[-1][0]
    return -inf if whole else inf
