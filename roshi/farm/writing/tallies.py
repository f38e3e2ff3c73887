"""What a write adds to the tally: it remembers who missed it, and gives up once a quorum is out of reach."""

import asyncio
from collections.abc import Callable, MutableSequence
from typing import Any

from roshi.cluster.writes import applied
from roshi.errors import FencedError, InstanceError
from roshi.farm.routing.routes import Target
from roshi.farm.routing.tally import Tally
from roshi.metrics import TOMBSTONES_DROPPED

#: Writes that lack only a reshard's new owner wait for it, until it has been failing for this long.
JOINING_GRACE_S = 3.0

#: Takes the keys that an instance has missed.
Hint = Callable[[InstanceError, list[bytes]], None]


class WriteTally(Tally):
    """The acknowledgements of one write. `expired` counts the entries that were too old to send."""

    __slots__ = ("_failed", "_finished", "_hint", "_targets", "_unsent", "expired")

    def start(self, targets: list[Target], hint: Hint, expired: int) -> None:
        self.expired = expired
        self._hint = hint
        self._targets = targets
        self._failed = 0
        self._finished: asyncio.Event | None = None
        self.send(targets)
        self._unsent = len(self.errors)  # a link that is down refuses a job at once
        if not self.route.writable:
            self.decide()

    @property
    def complete(self) -> bool:
        return self.route.written(self.good)

    @property
    def reached_a_replica(self) -> bool:
        return bool(self.replies or self.late)

    def may_pass_next_time(self, attempts: int, moved: bool, failing_s: float) -> bool:
        """It may for a while, if the topology keeps changing, or if it lacks only a reshard's new owner."""
        awaited = {
            node.address
            for node in self.route.nodes
            if node.address in self.route.joining and node.problem_age_s < JOINING_GRACE_S
        }
        lacks_joiner = bool(self.errors) and all(error.address in awaited for error in self.errors)
        return (moved or lacks_joiner) and failing_s < JOINING_GRACE_S

    async def fenced_off(self) -> bool:
        """Wait for the last reply, and say whether the job is sure to have stored nothing."""
        if self.owed:
            self._finished = self._finished or asyncio.Event()
            await self._finished.wait()
        return not self.reached_a_replica and all(
            isinstance(e, FencedError) for e in self.errors[self._unsent :]
        )

    def on_error(self, bit: int, error: InstanceError) -> None:
        self._hint(error, self.keys)
        self._failed |= bit
        if not self.route.written(self.route.everyone & ~self._failed):
            self.decide()

    def on_finish(self) -> None:
        if self._finished:
            self._finished.set()


class DeleteTally(WriteTally):
    """It also counts, in `cells`, the tombstones that each replica has dropped at the hard bound."""

    __slots__ = ("cells",)

    cells: MutableSequence[float]

    def receive(self, bit: int, reply: Any) -> None:
        if not isinstance(reply, InstanceError):
            _, dropped, _ = applied(reply)
            self.cells[TOMBSTONES_DROPPED] += dropped
        super().receive(bit, reply)


class ClearTally(WriteTally):
    """A replica acknowledges a clear only when all is gone, which for a large key takes several calls."""

    __slots__ = ()

    def receive(self, bit: int, reply: Any) -> None:
        if not isinstance(reply, InstanceError):
            _, _, unfinished_keys = reply
            if unfinished_keys:
                link = next(link for link, its_bit in self._targets if its_bit == bit)
                link.submit(self.job, self.route.fence, self.receive, bit)
                return
        super().receive(bit, reply)
