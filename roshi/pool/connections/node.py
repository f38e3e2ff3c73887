"""One Redis instance, as this process sees it."""

import logging
import time
from functools import partial

from roshi.pool.connections.departures import Departures
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import Link
from roshi.pool.connections.wire import Wire
from roshi.pool.fence.script import OPEN_GAP, TOPOLOGY_KEY
from roshi.pool.lost_state.rule import Identity
from roshi.pool.resp import pack

log = logging.getLogger("roshi.instances")

#: How long a call on the blocking connection may block.
MAX_BLOCKING_S = 5


class Node:
    """An instance and the links to it. Each opens its connection when it is first used.

    `requests` carries the reads of requests and surveys, and hands their writes to `writes`. Redis answers
    a connection in order, so on a shared one, reads would wait behind a write that a failover has paused.
    `bulk` carries repairs and walks, and `blocking` the calls that block.
    """

    def __init__(self, address: str, dialer: Dialer, departures: Departures | None = None) -> None:
        self.address = address
        self.requests = Link(address, self._dial_requests, self._report_outage)
        self.writes = Link(address, self._dial_writes, self._report_write_outage)
        self.bulk = Link(address, self._dial_for_writing, lambda cause: None)
        self.blocking = Link(
            address, partial(dialer.dial, extra_timeout_s=MAX_BLOCKING_S), lambda cause: None
        )
        self.requests.for_writes = self.writes
        self.requests.departures = self.writes.departures = departures or Departures()
        self.writes.latencies = self.requests.latencies
        self.writes.on_failover = self._follow_failover
        self._requests_wire: Wire | None = None
        self._writes_wire: Wire | None = None
        #: The connection for requests, if it was open when the one for writes failed.
        self._outlasting_wire: Wire | None = None
        #: What we knew of its counter before it may have restarted, until a gap is opened for that.
        self._counter_before_restart = 0
        #: Why it takes no writes, although it answers.
        self.refusal: str | None = None
        #: How what answers at the address differs from the member that belongs there.
        self.wrong_identity: str | None = None
        #: The name of its loss of state, as of the last survey. Each loss has a new one.
        self.loss: bytes | None = None
        self._down = False
        self._dialer = dialer
        self._problem_began_s = 0.0

    @property
    def fault(self) -> str | None:
        """Why it is down, if it is."""
        return self.requests.fault

    @property
    def failure(self) -> str | None:
        """Why any job would fail now: it is down, or excluded."""
        return self.requests.fault or self.requests.excluded

    @property
    def problem(self) -> str | None:
        """Why a write to it would fail now, if it would."""
        return self.failure or self.writes.fault or self.refusal

    @property
    def problem_age_s(self) -> float:
        """For how long writes to it have been failing, or 0 if they are not."""
        return time.monotonic() - self._problem_began_s if self.problem else 0

    @property
    def identity(self) -> Identity:
        return self.requests.identity

    @property
    def lost(self) -> bool:
        """Whether it has lost state, and so counts toward no read quorum until it is refilled."""
        return self.requests.identity.lost

    @property
    def unfitness(self) -> tuple[bool, bool]:
        """Sorts the instances to read from: healthy ones, those that lost state, and those that fail."""
        return bool(self.failure), self.lost

    @property
    def queued(self) -> int:
        return self.requests.queued + self.writes.queued + self.bulk.queued

    @property
    def errors(self) -> int:
        """How many calls to it have failed."""
        return self.requests.errors + self.writes.errors + self.bulk.errors

    @property
    def owed(self) -> int:
        """Jobs that callers have sent and that it has yet to answer. Surveys do not count."""
        return self.requests.jobs + self.writes.jobs

    def assign(self, identity: Identity) -> None:
        """Say which member calls to this address are meant for."""
        if identity is not self.identity:
            self.requests.identity = self.writes.identity = self.bulk.identity = identity
            self.exclude(None)

    def exclude(self, cause: str | None, *, wrong_identity: bool = False) -> None:
        """Fail every job at once, for this cause; or, with None, stop doing so."""
        self._note_problem()
        if cause and cause != self.requests.excluded:
            log.error("%s is not used: %s", self.address, cause)
        elif self.requests.excluded and not cause:
            log.info("%s is used again", self.address)
        self.requests.excluded = self.writes.excluded = self.bulk.excluded = cause
        self.wrong_identity = cause if wrong_identity else None

    def set_refusal(self, cause: str | None) -> None:
        self._note_problem()
        if cause and not self.refusal:
            log.warning("%s takes no writes: %s", self.address, cause)
        elif self.refusal and not cause:
            log.info("%s takes writes again", self.address)
        self.refusal = cause

    def set_loss(self, loss: bytes | None) -> None:
        if loss and not self.loss:
            log.warning(
                "%s has lost state, and counts toward no read quorum: run `roshi walk --once`", self.address
            )
        self.loss = loss

    def redial(self) -> None:
        """Replace its connections, since its name may have led to the wrong Redis for a while."""
        if self._requests_wire and self._requests_wire.replaceable:
            for link in (self.requests, self.writes, self.bulk, self.blocking):
                link.reconnect()

    async def has_moved(self) -> bool:
        """Whether its name now leads somewhere else than the connection for requests does."""
        wire = self._requests_wire
        return wire is not None and await self._dialer.has_moved(self.address, wire)

    async def close(self) -> None:
        for link in (self.requests, self.writes, self.bulk, self.blocking):
            await link.close()

    async def _dial_requests(self, address: str) -> Wire:
        wire = await self._dialer.dial(address)
        self._note_restart()
        self._requests_wire = wire
        self.writes.probe_now()
        return wire

    async def _dial_writes(self, address: str) -> Wire:
        wire = self._writes_wire = await self._dial_for_writing(address)
        self._counter_before_restart = 0
        if self._requests_wire and self._requests_wire is self._outlasting_wire:
            self._follow_failover()
        self.requests.probe_now()
        return wire

    async def _dial_for_writing(self, address: str) -> Wire:
        """Dial, and make the counter skip a gap first if the instance may have restarted."""
        wire = await self._dialer.dial(address)
        self._note_restart()
        if known := self._counter_before_restart:
            command = ("EVAL", OPEN_GAP.source, 1, TOPOLOGY_KEY, self.identity.name, known)
            wire.opening = pack(command)  # a replica refuses it, and may be promoted later
        return wire

    def _note_restart(self) -> None:
        """Keep what we know of the counter before a new connection can raise it, unless the old ones last."""
        counter, requests_wire = self.identity.counter, self._requests_wire
        writes_wire = self._writes_wire or requests_wire
        if counter and any(wire and wire.closed is not None for wire in (requests_wire, writes_wire)):
            self.identity.unchecked.setdefault("before a restart", counter)
        if writes_wire and writes_wire.closed is not None:
            self._counter_before_restart = self._counter_before_restart or counter

    def _follow_failover(self) -> None:
        """Replace the connections that may only read, and so would stay with a demoted primary for ever."""
        self.requests.reconnect()
        self.bulk.reconnect()
        self.blocking.reconnect()

    def _note_problem(self) -> None:
        """Note the time if it is well. This runs before each change of health, and so dates a problem."""
        if not (self._down or self.requests.excluded or self.writes.fault or self.refusal):
            self._problem_began_s = time.monotonic()

    def _report_write_outage(self, cause: str | None) -> None:
        """Note an outage of writes. After a failover's pause, they find the new primary without READONLY."""
        self._note_problem()
        wire = self._requests_wire
        if cause and wire and wire.closed is None:
            self._outlasting_wire = wire

    def _report_outage(self, cause: str | None) -> None:
        self._note_problem()
        if cause and not self._down:
            log.warning("%s is down: %s", self.address, cause)
        elif self._down and not cause:
            log.info("%s is up again", self.address)
        self._down = cause is not None
