"""Finding the workers that live but no longer work, such as one that was stopped or is stuck in a loop.

Silence is added up in small steps, not read off the clock, so that a pause of the whole machine is none.
"""

import asyncio
import logging
import mmap
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess

log = logging.getLogger("roshi")

BEAT_INTERVAL_S = 0.25
#: The most silence that one check can add.
MAX_STEP_S = 0.25


class Pulses:
    """A byte for each worker, in shared memory. The worker sets it, and the supervisor clears it."""

    def __init__(self, slots: int, timeout_s: float) -> None:
        self._beats, self._timeout_s = mmap.mmap(-1, slots), timeout_s
        self._silent_s = [0.0] * slots
        self._checked_at = time.monotonic()

    def keep_beating(self, slot: int) -> None:
        """Show that this worker works, for as long as its event loop turns."""
        self._beats[slot] = 1
        asyncio.get_running_loop().call_later(BEAT_INTERVAL_S, self.keep_beating, slot)

    def kill_silent(self, workers: Sequence[BaseProcess]) -> None:
        """Kill the workers that have been silent for too long. The supervisor calls it at each poll."""
        now = time.monotonic()
        step_s = min(now - self._checked_at, MAX_STEP_S)
        self._checked_at = now
        for slot, worker in enumerate(workers):
            self._silent_s[slot] += step_s
            if self._beats[slot] or not worker.is_alive():
                self._beats[slot] = 0
                self._silent_s[slot] = 0
            elif self._silent_s[slot] > self._timeout_s:
                log.error("worker %s has been silent for %g s: killing it", worker.pid, self._timeout_s)
                worker.kill()
                self._silent_s[slot] = 0
