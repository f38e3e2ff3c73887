"""A limit of so many units a second."""

import asyncio
import time
from collections.abc import MutableSequence


class Rate:
    """A token bucket that holds `burst_s` seconds of units.

    Its whole state is one number, the time up to which the units are spent. Workers share
    a rate by keeping that number in shared memory. They take no lock, which a killed worker
    could leave held; a race lets one extra batch through.
    """

    def __init__(
        self, per_s: float, *, burst_s: float = 1.0, cell: MutableSequence[float] | None = None
    ) -> None:
        self.per_s = per_s
        self._burst_s = burst_s
        self._cell = [0.0] if cell is None else cell

    @classmethod
    def from_now(cls, per_s: float, burst_s: float) -> "Rate":
        """Make a bucket that starts empty."""
        return cls(per_s, burst_s=burst_s, cell=[time.monotonic()])

    def _spent_until(self, units: int, now: float) -> float:
        return max(self._cell[0], now - self._burst_s) + units / self.per_s

    def allow(self, units: int) -> bool:
        """Take the units if they are there now."""
        now = time.monotonic()
        if self.per_s <= 0:
            return False
        until = self._spent_until(units, now)
        if until > now:
            return False
        self._cell[0] = until
        return True

    async def wait(self, units: int) -> None:
        """Take the units, and wait until they are paid for."""
        now = time.monotonic()
        self._cell[0] = until = self._spent_until(units, now)
        if until > now:
            await asyncio.sleep(until - now)
