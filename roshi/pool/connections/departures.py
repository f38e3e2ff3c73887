"""When the links of a process, and the batches above them, send what they have queued."""

import asyncio
import logging
from time import perf_counter
from typing import Protocol

log = logging.getLogger("roshi")

#: With fewer jobs than this under way, calls leave in the next turn of the event loop.
MIN_JOBS_TO_GATHER = 4
#: Otherwise they leave after so many turns in which nothing came, or after this time.
QUIET_TURNS = 3
MAX_GATHER_S = 0.001


class Sender(Protocol):
    #: How many of its jobs have no reply yet.
    jobs: int

    def flush(self) -> None: ...


class Departures:
    """Lets all senders send in the same turn of the event loop.

    A call costs Redis and the kernel about as much as ten small jobs do. So in a busy process, the calls
    wait for as long as more requests keep arriving.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: list[Sender] = []
        self._jobs_seen = self._quiet_turns = 0
        self._latest_s = 0.0

    def add(self, sender: Sender) -> None:
        if not self._waiting:
            self._loop.call_soon(self._look)
            self._jobs_seen, self._latest_s = 0, perf_counter() + MAX_GATHER_S
        self._waiting.append(sender)

    def _look(self) -> None:
        jobs = 0
        for sender in self._waiting:
            jobs += sender.jobs
        self._quiet_turns = self._quiet_turns + 1 if jobs == self._jobs_seen else 0
        self._jobs_seen = jobs
        if jobs >= MIN_JOBS_TO_GATHER and self._quiet_turns < QUIET_TURNS and perf_counter() < self._latest_s:
            self._loop.call_soon(self._look)
            return
        for sender in self._waiting:  # one that hands its jobs to links adds those to this very list
            try:
                sender.flush()
            except Exception:  # which must not strand the others
                log.exception("sending failed")
        self._waiting = []
