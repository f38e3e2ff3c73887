"""Counting a write's acknowledgements, and remembering who missed it."""

import asyncio
import time
from collections.abc import Callable, MutableSequence
from typing import Any, NamedTuple, Self

from roshi.errors import FencedError, InstanceError, StaleError
from roshi.farm.routing.retry import Retry
from roshi.farm.routing.routes import Route
from roshi.metrics import TOMBSTONES_DROPPED
from roshi.pool.fence.script import Job

#: Writes that lack only a reshard's new owner wait for it, until it has been failing for this long.
JOINING_GRACE_S = 3.0


class CallContext(NamedTuple):
    """What the calls of one process share. `hint` takes the keys that an instance missed."""

    future: Callable[[], asyncio.Future[Any]]
    hint: Callable[[InstanceError, list[bytes]], None]
    cells: MutableSequence[float]


class WriteCall:
    """One job on its way to a route's replicas. It lives on after `done`, until the slowest has replied."""

    __slots__ = ("_context", "_failed", "_last", "_unsent", "done", "errors", "good", "job", "keys", "route")
    needs_survey = True

    def __init__(self, context: CallContext, route: Route, keys: list[bytes], job: Job) -> None:
        self._context, self.route, self.keys, self.job = context, route, keys, job
        self.done: asyncio.Future[bool] = context.future()
        self.errors: list[InstanceError] = []
        self.good = self._failed = self._unsent = 0
        self._last: asyncio.Future[None] | None = None

    def send(self) -> Self:
        route, receive = self.route, self.receive
        for link, bit in route.writers:
            link.submit(self.job, route.fence, receive, bit)
        self._unsent = len(self.errors)
        if not route.written(route.everyone):
            self._give_up_if(False)
        return self

    def may_pass_next_time(self, retry: Retry) -> bool:
        """For a while, if the topology keeps changing, or if it lacks only a reshard's new owner."""
        awaited = {
            node.address
            for node in self.route.nodes
            if node.address in self.route.joining and node.problem_age_s < JOINING_GRACE_S
        }
        lacks_joiner = bool(self.errors) and all(error.address in awaited for error in self.errors)
        return (retry.moved or lacks_joiner) and time.monotonic() < retry.first_failure_s + JOINING_GRACE_S

    def receive(self, bit: int, reply: Any) -> None:
        if type(reply) is list:
            self.good = good = self.good | bit
            if self.route.written(good) and not self.done.done():
                self.done.set_result(True)
        else:
            self._failed |= bit
            self.errors.append(reply)
            self._context.hint(reply, self.keys)
            self._give_up_if(isinstance(reply, StaleError))
        if self._last and not self._last.done() and self.good | self._failed == self.route.everyone:
            self._last.set_result(None)

    async def fenced_off(self) -> bool:
        """Whether the job is sure to have stored nothing. It waits for the last reply."""
        if self.good | self._failed != self.route.everyone:
            self._last = self._context.future()
            await self._last
        return not self.good and all(isinstance(error, FencedError) for error in self.errors[self._unsent :])

    def _give_up_if(self, stale: bool) -> None:
        if (stale or not self.route.written(self.route.everyone & ~self._failed)) and not self.done.done():
            self.done.set_result(False)


class DeleteCall(WriteCall):
    __slots__ = ()

    def receive(self, bit: int, reply: Any) -> None:
        if type(reply) is list:
            self._context.cells[TOMBSTONES_DROPPED] += reply[1]
        super().receive(bit, reply)


class ClearCall(WriteCall):
    """A replica acknowledges a clear only when all is gone, which for a large key takes several calls."""

    __slots__ = ()

    def receive(self, bit: int, reply: Any) -> None:
        if type(reply) is list and reply[2]:
            link = next(link for link, own in self.route.writers if own == bit)
            link.submit(self.job, self.route.fence, self.receive, bit)
        else:
            super().receive(bit, reply)
