"""The tally: one job goes to a route's replicas, and their replies are counted until they decide."""

import asyncio
from collections.abc import Callable
from time import perf_counter_ns
from typing import Any

from roshi.errors import InstanceError, StaleError
from roshi.farm.routing.routes import Enough, Route, Target
from roshi.pool.fence.script import Job


class Tally:
    """The replies to one job, for a read or a write. It has three states:

    waiting   Replies go to `replies`, and their replicas' bits to `good`.
    decided   Enough replicas have replied, or all have, or one has shown that our topology is stale.
              The caller goes on. Replies that differ from the first go to `late`.
    finished  No replica owes a reply.

    A replica that has lost state replies to a read with the bit 0. So its reply is kept and compared,
    but brings no quorum nearer. Reads and writes add their own rules in the `on_` methods.
    """

    __slots__ = (
        "_on_decided", "enough", "errors", "first_reply_ns", "good", "is_decided", "job", "keys", "late",
        "owed", "replies", "route",
    )  # fmt: skip

    def __init__(self, route: Route, keys: list[bytes], job: Job, enough: Enough) -> None:
        self.route = route
        self.keys = keys
        self.job = job
        self.enough = enough
        self.is_decided = False
        self._on_decided: Callable[[], None] | None = None
        self.replies: list[Any] = []
        self.late: list[Any] = []
        self.errors: list[InstanceError] = []
        self.good = self.owed = self.first_reply_ns = 0

    def send(self, targets: list[Target]) -> None:
        self.owed += len(targets)
        job, fence, receive = self.job, self.route.fence, self.receive
        for link, bit in targets:
            link.submit(job, fence, receive, bit)
        if not targets:
            self.decide()

    def receive(self, bit: int, reply: Any) -> None:
        """Take one replica's reply, or its error."""
        self.owed -= 1
        if isinstance(reply, InstanceError):
            self.errors.append(reply)
            if isinstance(reply, StaleError):
                self.decide()
            self.on_error(bit, reply)
        elif not self.is_decided:
            if not self.replies:
                self.first_reply_ns = perf_counter_ns()
            self.replies.append(reply)
            self.good |= bit
            if self.enough(self.good):
                self.decide()
            elif not bit or not self.owed:
                self.on_shortfall()
        elif not self.replies or reply != self.replies[0]:
            self.late.append(reply)
            self.on_late(reply)
        if not self.owed:
            if not self.is_decided:
                self.decide()
            self.on_finish()

    def decide(self) -> None:
        self.is_decided = True
        if callback := self._on_decided:
            self._on_decided = None
            callback()

    def when_decided(self, callback: Callable[[], None]) -> None:
        """Have one function called at the decision, or now if that has been made."""
        if self.is_decided:
            callback()
        else:
            self._on_decided = callback

    def decided(self) -> asyncio.Future[None]:
        """Return a future for the decision."""
        future = self.route.new_future()

        def wake() -> None:
            if not future.done():
                future.set_result(None)

        self.when_decided(wake)
        return future

    @property
    def complete(self) -> bool:
        """Whether the replies that came in time give all that the caller promises."""
        raise NotImplementedError

    @property
    def needs_survey(self) -> bool:
        """Whether a new topology may explain why it is not complete."""
        return True

    def may_pass_next_time(self, attempts: int, moved: bool, failing_s: float) -> bool:
        """Whether it has a reason of its own to be repeated. `moved` says that the topology has changed."""
        return False

    def on_error(self, bit: int, error: InstanceError) -> None:
        """A replica has failed, before the decision or after it."""

    def on_shortfall(self) -> None:
        """A reply has not made a quorum, and either its replica has lost state or no other reply is owed."""

    def on_late(self, reply: Any) -> None:
        """A reply has come after the decision, and differs from the first."""

    def on_finish(self) -> None:
        """The last reply has come."""
