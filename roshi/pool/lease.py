"""A lease keeps two walks, or two jobs of another kind, from running at once. A crashed holder's expires.

Data never depends on it: epochs advance by compare-and-set, and every call is fenced.
"""

import asyncio
import contextlib
import os
import secrets
import socket
from typing import Self

from roshi.errors import BusyError, ConfigError, InstanceError
from roshi.pool.fence.script import FREES_MEMORY, LEASE_KEYS, Script, lua
from roshi.pool.pool import Pool
from roshi.support.tasks import Tasks
from roshi.support.text import printable

TTL_S = 5.0
RENEW_INTERVAL_S = 0.5
_WATCH_INTERVAL_S = 0.1
_LEASE = Script(FREES_MEMORY, lua("roshi.pool", "lease"))


class Lease:
    """A lease, held on every instance that answers, so that any two holders meet on one of them.

    Those of one purpose do not exclude each other if their `subject` differs.
    """

    def __init__(self, pool: Pool, purpose: str, addresses: list[str], subject: bytes = b"") -> None:
        self._key = LEASE_KEYS[purpose] + subject
        self._pool, self._purpose, self._addresses = pool, purpose, sorted(addresses)
        self._holder = f"process {os.getpid()} on {socket.gethostname()}|{secrets.token_hex(8)}|"
        self._tasks = Tasks()

    async def __aenter__(self) -> Self:
        # Renewing starts first: our leases must outlast the wait for a crashed holder's.
        self._held: list[str] = []
        self._tasks.start(self._keep())
        try:
            for address in self._addresses:
                with contextlib.suppress(InstanceError):
                    await self._take(address)
                self._held.append(address)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.cancel()
        await asyncio.gather(*(self._call(address, 0) for address in self._held), return_exceptions=True)

    async def _call(self, address: str, ttl_s: float) -> tuple[str | None, int]:
        """Who else holds the lease, and for how many more milliseconds."""
        link, token = self._pool.link(address), self._holder + address
        holder, left_ms = await link.evaluate(
            _LEASE, [self._key], token, int(ttl_s * 1000), int(TTL_S * 1000)
        )
        # A call that is repeated after a lost reply finds its own token.
        return None if holder in (None, token.encode()) else printable(holder), left_ms

    async def _take(self, address: str) -> None:
        """Take the lease. One that is being renewed has a live holder, and any other is waited out."""
        before_ms = float("inf")
        while True:
            holder, left_ms = await self._call(address, TTL_S)
            if holder is None:
                return
            if holder.startswith(self._holder):
                raise ConfigError(f"{holder.removeprefix(self._holder)} and {address} are the same Redis")
            if left_ms > before_ms or left_ms < 0:
                raise BusyError(f"another {self._purpose} is under way: {holder.partition('|')[0]}")
            before_ms = left_ms
            await asyncio.sleep(_WATCH_INTERVAL_S)

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(RENEW_INTERVAL_S)
            for address in self._held:
                self._tasks.start(self._renew(address))  # on its own, so that a frozen one delays no other

    async def _renew(self, address: str) -> None:
        with contextlib.suppress(InstanceError):
            await self._call(address, TTL_S)
