"""Healing without a walk: keys whose write missed an instance are repaired when it is back.

Hints live in one worker's memory. What the bound drops, or a crash loses, is left to the walker.
"""

import asyncio
from collections import defaultdict

from roshi import metrics as names
from roshi.errors import InstanceError, UnavailableError, WrongTypeError
from roshi.farm.backlog import Backlog
from roshi.farm.routes import Routes
from roshi.farm.sync import synchronise
from roshi.metrics import Metrics
from roshi.rate import Rate

MAX_KEYS_PER_INSTANCE = 100_000
MAX_BYTES_PER_INSTANCE = 8 * 2**20
MAX_KEYS_PER_BATCH = 100
CHECK_INTERVAL_S = 0.25


class Hints:
    def __init__(self, routes: Routes, metrics: Metrics, rate: Rate | None, *, enabled: bool) -> None:
        self._routes, self._cells, self._rate, self._enabled = routes, metrics.cells, rate, enabled
        self._missed: dict[str, Backlog[bytes]] = defaultdict(
            lambda: Backlog(MAX_KEYS_PER_INSTANCE, MAX_BYTES_PER_INSTANCE, len)
        )
        self._healing = False

    @property
    def busy(self) -> bool:
        """Whether there is work that can be done now."""
        return self._healing or any(map(self._due, self._missed))

    def remember(self, error: InstanceError, keys: list[bytes]) -> None:
        if self._enabled and not isinstance(error, WrongTypeError):
            self._cells[names.HINTS_DROPPED] += self._missed[error.address].add(keys)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(CHECK_INTERVAL_S)
            self._healing = True
            for address in list(self._missed):
                while self._due(address) and await self._heal(address):
                    pass
            self._healing = False

    def _due(self, address: str) -> bool:
        """An instance that has left the farm is not waited for: its keys have other replicas now."""
        node = self._routes.pool.nodes.get(address)
        return len(self._missed[address]) > 0 and not (node and node.problem)

    async def _heal(self, address: str) -> bool:
        keys = self._missed[address].take(MAX_KEYS_PER_BATCH)
        try:
            outcome = await synchronise(self._routes, keys)
        except UnavailableError:
            outcome = None
        if outcome is None or address in outcome.failures:
            self._cells[names.HINTS_DROPPED] += self._missed[address].add(keys)
            return False
        # A replica that was away may be the only one with the write, so the keys wait for it too.
        for error in outcome.failures.values():
            self.remember(error, [key for key in keys if key in outcome.unchecked])
        self._cells[names.HINTS_HEALED] += len(keys)
        self._cells[names.REPAIR_WRITES] += outcome.written
        self._cells[names.TOMBSTONES_DROPPED] += outcome.tombstones_dropped
        if self._rate:
            await self._rate.wait(outcome.written)
        return True
