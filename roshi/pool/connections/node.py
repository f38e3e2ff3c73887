"""One Redis instance, as this process sees it."""

import logging

from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import Link

log = logging.getLogger("roshi.instances")


class Node:
    """Two connections, so that bulk work (repair, walks) never queues ahead of requests."""

    def __init__(self, address: str, dialer: Dialer) -> None:
        self.address = address
        self.requests = Link(address, dialer.dial, self._report_outage)
        self.bulk = Link(address, dialer.dial, lambda cause: None)
        #: Why it takes no writes, although it answers.
        self.refusal: str | None = None
        #: Set from when it was found empty until a walk has refilled it.
        self.emptied: bytes | None = None
        self._down = False

    @property
    def problem(self) -> str | None:
        """Why a write to it would fail now, if it would."""
        return self.requests.fault or self.refusal

    @property
    def queued(self) -> int:
        return self.requests.queued + self.bulk.queued

    @property
    def owed(self) -> int:
        """Jobs that callers have sent and that it has yet to answer. Surveys do not count."""
        return self.requests.jobs

    def set_refusal(self, cause: str | None) -> None:
        if cause and not self.refusal:
            log.warning("%s takes no writes: %s", self.address, cause)
        elif self.refusal and not cause:
            log.info("%s takes writes again", self.address)
        self.refusal = cause

    def set_emptied(self, mark: bytes | None) -> None:
        if mark and not self.emptied:
            log.warning("%s came back empty and has lost its votes: run `roshi walk --once`", self.address)
        self.emptied = mark

    async def close(self) -> None:
        await self.requests.close()
        await self.bulk.close()

    def _report_outage(self, cause: str | None) -> None:
        if cause and not self._down:
            log.warning("%s is down: %s", self.address, cause)
        elif self._down and not cause:
            log.info("%s is up again", self.address)
        self._down = cause is not None
