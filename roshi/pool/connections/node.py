"""One Redis instance, as this process sees it."""

import logging
import time
from functools import partial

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
    """One connection for requests, one for bulk work, and one for calls that block. Each opens when used."""

    def __init__(self, address: str, dialer: Dialer) -> None:
        self.address = address
        self.requests = Link(address, partial(self._dial, dialer, bulk=False), self._report_outage)
        self.bulk = Link(address, partial(self._dial, dialer, bulk=True), lambda cause: None)
        self.blocking = Link(address, partial(dialer.dial, patience_s=MAX_BLOCKING_S), lambda cause: None)
        self._requests_wire: Wire | None = None
        # The bulk connection may only read, and would then stay with a demoted primary for ever.
        self.requests.on_failover = self.bulk.reconnect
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
        return self.failure or self.refusal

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
        return self.requests.queued + self.bulk.queued

    @property
    def owed(self) -> int:
        """Jobs that callers have sent and that it has yet to answer. Surveys do not count."""
        return self.requests.jobs

    def assign(self, identity: Identity) -> None:
        """Say which member calls to this address are meant for."""
        if identity is not self.identity:
            self.requests.identity = self.bulk.identity = identity
            self.exclude(None)

    def exclude(self, cause: str | None, *, wrong_identity: bool = False) -> None:
        """Fail every job at once, for this cause; or, with None, stop doing so."""
        self._note_problem()
        if cause and cause != self.requests.excluded:
            log.error("%s is not used: %s", self.address, cause)
        elif self.requests.excluded and not cause:
            log.info("%s is used again", self.address)
        self.requests.excluded = self.bulk.excluded = cause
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
            for link in (self.requests, self.bulk, self.blocking):
                link.reconnect()

    async def has_moved(self) -> bool:
        """Whether its name now leads somewhere else than the connection for requests does."""
        wire = self._requests_wire
        return wire is not None and await self._dialer.has_moved(self.address, wire)

    async def close(self) -> None:
        await self.requests.close()
        await self.bulk.close()
        await self.blocking.close()

    async def _dial(self, dialer: Dialer, address: str, *, bulk: bool) -> Wire:
        """Unless the connection for requests has lasted, the instance may have restarted."""
        wire, before, identity = await dialer.dial(address), self._requests_wire, self.identity
        if before and before.closed is not None and identity.counter:
            identity.unchecked.setdefault("before a restart", identity.counter)
            command = ("EVAL", OPEN_GAP.source, 1, TOPOLOGY_KEY, identity.name, identity.counter)
            wire.send(pack(command), lambda _: None)  # an instance that refuses this takes no other write
        if not bulk:
            self._requests_wire = wire
        return wire

    def _note_problem(self) -> None:
        """Called before each change of its health, so the last call while it was well dates a problem."""
        if not (self._down or self.requests.excluded or self.refusal):
            self._problem_began_s = time.monotonic()

    def _report_outage(self, cause: str | None) -> None:
        self._note_problem()
        if cause and not self._down:
            log.warning("%s is down: %s", self.address, cause)
        elif self._down and not cause:
            log.info("%s is up again", self.address)
        self._down = cause is not None
