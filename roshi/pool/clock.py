"""The farm's time, by which events expire. No step of one clock moves it. No I/O.

A process counts the time on its monotonic clock, which never steps. It checks that count against two
*witnesses*: its own wall clock, and the median of the instances' clocks. The count is kept between the two.
So it is corrected only when both are on the same side of it, and then only as far as the nearer one.

A process that has just started goes on from the count that other processes have left on the instances. If
none has run lately, that count is behind, so events expire late and none is lost. To refuse scores that are
too far ahead, a process keeps a second count, which starts at the later witness.
"""

import logging
import time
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

    def hear(self, times_s: dict[str, float], counted_s: float = -inf) -> None:
        """Take in the times that some instances have just told, by address.

        The first call may also give the count that other processes have left.
        """
        now = Moment()
        for address, time_s in times_s.items():
            self._readings[address] = _Reading(time_s - now.monotonic_s, now)
        self._readings = {
            address: reading
            for address, reading in self._readings.items()
            if now.monotonic_s - reading.taken.monotonic_s <= MAX_READING_AGE_S
        }
        ours = time.time() - time.monotonic()
        theirs = median_low(reading.offset_s for reading in self._readings.values())
        if self.skew_s is None:
            self._earliest_offset_s, self._latest_offset_s = counted_s - now.monotonic_s, inf
        low, high = sorted((ours, theirs))
        self._earliest_offset_s = min(max(self._earliest_offset_s, low), high)
        self._latest_offset_s = min(max(self._latest_offset_s, low), high)
        self._note_skew(theirs - ours)

    def _note_skew(self, skew_s: float) -> None:
        warned = self.skew_s is not None and not self.witnesses_agree
        self.skew_s = skew_s
        if not self.witnesses_agree and not warned:
            log.warning("this machine's clock is %.0f s from the instances': set it, or theirs", abs(skew_s))
