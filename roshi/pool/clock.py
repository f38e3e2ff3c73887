"""The farm's time, by which events expire. No step of one clock moves it. No I/O.

A process counts the time on its monotonic clock, which never steps. It checks that count against two
*witnesses*: its own wall clock, and the median of the instances' clocks. The count is kept between the two.
So it is corrected only when both are on the same side of it, and then only as far as the nearer one.

A process that has just started goes on from the count that other processes have left on the instances. If
none has run lately, that count is behind, so events expire late and none is lost. To refuse scores that are
too far ahead, a process keeps a second count, which starts at the later witness.

A few instances may share this machine's wrong clock, so only a majority of them can move the count for good.
Until a new process has heard one, it goes by the instances that answer, and is not `confirmed`.
"""

import logging
import time
from collections.abc import Collection
from math import inf
from statistics import median_low
from typing import NamedTuple

log = logging.getLogger("roshi.topology")

READ_INTERVAL_S = 5.0
#: An instance that has stopped answering is a witness for this much longer.
MAX_READING_AGE_S = 30.0
#: Witnesses that are further apart than this disagree.
MAX_SKEW_S = 60.0


class Moment:
    """A point in time. Both clocks are read, since the monotonic one stands still in a suspended machine."""

    def __init__(self) -> None:
        self.monotonic_s, self._wall_s = time.monotonic(), time.time()

    def age_s(self) -> float:
        return max(time.monotonic() - self.monotonic_s, time.time() - self._wall_s)


class _Reading(NamedTuple):
    """What an instance's clock showed, as its distance from our monotonic clock."""

    offset_s: float
    taken: Moment


class Clock:
    """One process's count of the farm's time. All its offsets are from the monotonic clock."""

    def __init__(self) -> None:
        self._readings: dict[str, _Reading] = {}
        self._earliest_offset_s = self._latest_offset_s = time.time() - time.monotonic()
        #: The earliest count, less what only a minority of the instances has said.
        self._lasting_offset_s = -inf
        #: Whether most instances have been heard. Until then, the count is no reason to delete an event.
        self.confirmed = False
        #: How far the instances' clocks are ahead of our wall clock. It is None until one has been read.
        self.skew_s: float | None = None

    def now_s(self) -> float:
        """Return the time by which events expire, in seconds since 1970."""
        return time.monotonic() + self._earliest_offset_s

    def latest_now_s(self) -> float:
        """Return the time by which a score is too far ahead."""
        return time.monotonic() + self._latest_offset_s

    @property
    def witnesses_agree(self) -> bool:
        return self.skew_s is not None and abs(self.skew_s) <= MAX_SKEW_S

    def is_due(self, address: str) -> bool:
        """Say whether it is time to read this instance's clock."""
        return address not in self._readings or self._readings[address].taken.age_s() >= READ_INTERVAL_S

    def go_on_from(self, counted_s: float) -> None:
        """Take in the count that other processes have left. Call it before any instance is heard."""
        self._lasting_offset_s = counted_s - time.monotonic()
        self._earliest_offset_s = min(self._earliest_offset_s, self._lasting_offset_s)

    def hear(self, times_s: dict[str, float], members: Collection[str]) -> None:
        """Take in the times that some of the farm's members have just told, by address."""
        now = Moment()
        for address, time_s in times_s.items():
            self._readings[address] = _Reading(time_s - now.monotonic_s, now)
        self._readings = {
            address: reading
            for address, reading in self._readings.items()
            if address in members and now.monotonic_s - reading.taken.monotonic_s <= MAX_READING_AGE_S
        }
        offsets = [reading.offset_s for reading in self._readings.values()]
        is_majority = 2 * len(offsets) > len(members)
        if not offsets or (self.confirmed and not is_majority):
            return
        ours, theirs = time.time() - time.monotonic(), median_low(offsets)
        low, high = sorted((ours, theirs))
        if not self.confirmed:
            self._latest_offset_s = inf
        if is_majority:
            reached_by_most = median_low(offsets + [-inf] * (len(members) - len(offsets)))
            self._lasting_offset_s = min(max(self._lasting_offset_s, min(ours, reached_by_most)), high)
            self._earliest_offset_s, self.confirmed = self._lasting_offset_s, True
        else:
            self._earliest_offset_s = min(max(self._lasting_offset_s, low), high)
        self._latest_offset_s = min(max(self._latest_offset_s, low), high)
        self._note_skew(theirs - ours)

    def _note_skew(self, skew_s: float) -> None:
        warned = self.skew_s is not None and not self.witnesses_agree
        self.skew_s = skew_s
        if not self.witnesses_agree and not warned:
            log.warning("this machine's clock is %.0f s from the instances': set it, or theirs", abs(skew_s))
