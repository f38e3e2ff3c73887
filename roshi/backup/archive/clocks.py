"""The time of a backup's checkpoints, and how much time has really passed between two of its files."""

import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Self

import msgspec

from roshi.pool.pool import Pool

#: The machine's clock is the more exact one, and stamps the checkpoints while it is this near the farm's.
MAX_STRAY_S = 1.0


class Clocks(msgspec.Struct, frozen=True):
    """What three clocks showed at one moment.

    Two are the farm's time by the earlier and by the later of this machine's clock and the instances'.
    The third is the monotonic clock, which can be compared only within one `boot` of one machine.
    """

    earliest_s: float
    latest_s: float
    monotonic_s: float = 0.0
    boot: str | None = None

    @classmethod
    def now(cls, pool: Pool) -> Self:
        return cls(pool.now_s(), pool.latest_now_s(), time.monotonic(), _boot())

    def passed_until(self, later: "Clocks") -> float:
        """Return the least time that any of the clocks has counted, since the others may have stepped."""
        counted = [later.earliest_s - self.earliest_s, later.latest_s - self.latest_s]
        if self.boot is not None and self.boot == later.boot:
            counted.append(later.monotonic_s - self.monotonic_s)
        return max(min(counted), 0)


class Stamps:
    """The clock that checkpoints are stamped by. A step of the machine's clock does not move it."""

    def __init__(self, pool: Pool, last_stamp_s: float) -> None:
        # The farm's time is that of the earlier clock, which is the wrong one if it lies before a stamp.
        self._farms_time = pool.now_s if pool.now_s() >= last_stamp_s else pool.latest_now_s

    def now_s(self) -> float:
        machines, farms = time.time(), self._farms_time()
        return machines if abs(machines - farms) <= MAX_STRAY_S else farms


@cache
def _boot() -> str | None:
    """Return the id of this boot of the machine. Only Linux has one."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None
