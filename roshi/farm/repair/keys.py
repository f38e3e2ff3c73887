"""Whole keys that are to be made equal on their replicas, in the background.

A read asks for that when it cannot name the members that differ. A *hint* is a key whose write missed an
instance, and waits until that instance is back. All this lives in one worker's memory: what a bound
drops, or a crash loses, is left to the walker.
"""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Generic, TypeVar

from roshi import metrics as names
from roshi.errors import InstanceError, UnavailableError, WrongTypeError
from roshi.farm.repair.sync import synchronise
from roshi.farm.routing.routes import Routes
from roshi.metrics import Metrics
from roshi.support.rate import Rate

MAX_KEYS_PER_INSTANCE = 100_000
MAX_BYTES_PER_INSTANCE = 8 * 2**20
MAX_KEYS_PER_BATCH = 100
CHECK_INTERVAL_S = 0.25
#: A key that is read and written all the time never looks equal. After it was synchronised, reads cannot
#: ask for it again for this many times as long as that took.
REST_FACTOR = 9
#: In place of an address, for keys that wait for no instance.
_NOW = ""

T = TypeVar("T")


class Backlog(Generic[T]):
    """A bounded, first-in first-out set of things to repair."""

    def __init__(self, max_items: int, max_bytes: int, size: Callable[[T], int]) -> None:
        self._max_items, self._room, self._size = max_items, max_bytes, size
        self._items: dict[T, None] = {}

    def __len__(self) -> int:
        return len(self._items)

    def add(self, items: Iterable[T]) -> int:
        """Add items, and return how many there was no room for."""
        dropped = 0
        for item in items:
            if item in self._items:
                continue
            size = self._size(item)
            if len(self._items) >= self._max_items or size > self._room:
                dropped += 1
            else:
                self._items[item] = None
                self._room -= size
        return dropped

    def take(self, count: int) -> list[T]:
        taken = list(islice(self._items, count))
        for item in taken:
            del self._items[item]
            self._room += self._size(item)
        return taken


class KeyRepairs:
    """The keys that wait to be synchronised, by the instance that each waits for."""

    def __init__(self, routes: Routes, metrics: Metrics, rate: Rate | None, *, enabled: bool) -> None:
        self._routes, self._cells, self._rate, self._enabled = routes, metrics.cells, rate, enabled
        self._waiting_for: dict[str, Backlog[bytes]] = defaultdict(
            lambda: Backlog(MAX_KEYS_PER_INSTANCE, MAX_BYTES_PER_INSTANCE, len)
        )
        self._resting_until: dict[bytes, float] = {}
        self._wanted = asyncio.Event()

    @property
    def busy(self) -> bool:
        """Whether there is work that can be done now."""
        return self._wanted.is_set() or any(map(self._due, self._waiting_for))

    def request(self, key: bytes) -> None:
        if self._enabled and self._resting_until.get(key, 0) <= time.monotonic():
            self._cells[names.REPAIR_DISCARDED] += self._waiting_for[_NOW].add([key])
            self._wanted.set()

    def hint(self, error: InstanceError, keys: list[bytes]) -> None:
        if self._enabled and not isinstance(error, WrongTypeError):
            self._cells[names.HINTS_DROPPED] += self._waiting_for[error.address].add(keys)

    async def run(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wanted.wait(), CHECK_INTERVAL_S)
            self._wanted.set()
            progressed = True
            while progressed:
                progressed = False
                for address in list(self._waiting_for):
                    if self._due(address) and await self._repair(address):
                        progressed = True
            self._wanted.clear()

    def _due(self, address: str) -> bool:
        """Say whether keys wait for an instance that is back, or that has left the farm."""
        node = self._routes.pool.nodes.get(address)
        return len(self._waiting_for[address]) > 0 and not (node and node.problem)

    async def _repair(self, address: str) -> bool:
        """Synchronise one batch of the keys that waited for an instance, and say whether to go on."""
        keys, started = self._waiting_for[address].take(MAX_KEYS_PER_BATCH), time.monotonic()
        try:
            outcome = await synchronise(self._routes, keys)
        except UnavailableError as error:
            if address == _NOW:
                self._cells[names.REPAIR_FAILURES] += len(keys)
            else:
                self.hint(InstanceError(address, str(error)), keys)
            return False
        outcome.record(self._cells)
        # A replica that was away may be the only one with a write, so the keys wait for it too.
        for failure in outcome.failures.values():
            self.hint(failure, [key for key in keys if key in outcome.unchecked])
        if address == _NOW:
            now = time.monotonic()
            self._resting_until = {key: until for key, until in self._resting_until.items() if until > now}
            self._resting_until |= dict.fromkeys(keys, now + REST_FACTOR * (now - started))
        elif address not in outcome.failures:
            self._cells[names.HINTS_HEALED] += len(keys)
        if self._rate:
            await self._rate.wait(outcome.written)
        return address not in outcome.failures
