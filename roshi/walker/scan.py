"""Finding every key of a farm exactly once, in constant memory."""

import asyncio
import contextlib
import random
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from roshi.cluster.keyspace import scan
from roshi.errors import ConfigError, InstanceError, RoshiError, UnavailableError
from roshi.farm.routes import MAX_ATTEMPTS, Routes
from roshi.pool.connections.node import Node
from roshi.rate import Rate

T = TypeVar("T")

#: Enough to keep Redis and this process busy together, and few enough to leave room for requests.
BATCHES_IN_FLIGHT = 3
MAX_BATCH_KEYS = 900  # old SQLite builds take 999 values in a statement
_RETRY_DELAY_S = 0.1


@dataclass(frozen=True)
class Pace:
    """`keys_per_s` is 0 for no limit."""

    keys_per_s: float = 0
    batch_keys: int = 200

    def __post_init__(self) -> None:
        if not self.keys_per_s >= 0 or self.batch_keys < 1:
            raise ConfigError("the rate must be 0 or more, and the batch size 1 or more")

    async def run(
        self, source: AsyncIterator[list[bytes]], work: Callable[[list[bytes]], Coroutine[Any, Any, None]]
    ) -> None:
        """Hand the keys to `work` in batches, a few at a time, at this pace."""
        rate = Rate.from_now(self.keys_per_s, burst_s=0.25) if self.keys_per_s else None
        size = int(max(1, min(self.batch_keys, MAX_BATCH_KEYS, self.keys_per_s / 10 or MAX_BATCH_KEYS)))
        running: set[asyncio.Task[None]] = set()

        async def wait_until(count: int) -> None:
            while len(running) > count:
                for task in (await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))[0]:
                    running.remove(task)
                    task.result()

        try:
            async for keys in source:
                for at in range(0, len(keys), size):
                    batch = keys[at : at + size]
                    if rate:
                        await rate.wait(len(batch))
                    await wait_until(BATCHES_IN_FLIGHT - 1)
                    running.add(asyncio.create_task(work(batch)))
            await wait_until(0)
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)


async def with_retries(call: Callable[[], Awaitable[T]], patience_s: float) -> T:
    """Try again while an instance fails, for up to so long from its first failure."""
    deadline = None
    while True:
        try:
            return await call()
        except InstanceError:
            deadline = deadline or time.monotonic() + patience_s
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(_RETRY_DELAY_S)


async def scan_with_retries(node: Node, patience_s: float) -> AsyncIterator[list[bytes]]:
    """A SCAN cursor means nothing after a restart, so after a failure the scan starts over."""
    for attempt in range(1, MAX_ATTEMPTS + 1):
        try:
            if node.requests.fault:
                raise InstanceError(node.address, node.requests.fault)
            async for keys in scan(node.bulk):
                yield keys
            return
        except InstanceError:
            if not patience_s or attempt == MAX_ATTEMPTS:
                raise
        for link in (node.requests, node.bulk):
            await with_retries(partial(link.command, "DBSIZE"), patience_s)


class _Seen:
    """A key is met on every cluster, under two names. A temporary file remembers those already met.

    Asking other instances instead would skip a key that a write has just recreated on one of them.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # SQLite caches 2 MB of it, and deletes it by itself
        self._db.executescript(
            "PRAGMA journal_mode = OFF; CREATE TABLE seen (key BLOB PRIMARY KEY) WITHOUT ROWID"
        )

    def add(self, keys: list[bytes]) -> list[bytes]:
        """Returns those that are new."""
        new: list[bytes] = []
        try:
            for at in range(0, len(keys), MAX_BATCH_KEYS):
                part = keys[at : at + MAX_BATCH_KEYS]
                old = self._db.execute(
                    f"SELECT key FROM seen WHERE key IN ({','.join('?' * len(part))})", part
                )
                fresh = set(part).difference(key for (key,) in old)
                self._db.executemany("INSERT INTO seen VALUES (?)", zip(fresh))
                new += fresh
        except sqlite3.Error as error:
            raise RoshiError(f"cannot keep the temporary list of keys (see TMPDIR): {error}") from None
        return new

    def close(self) -> None:
        self._db.close()


class KeyScan:
    """Scans all instances, in random order. Afterwards `failures` names those that it could not.

    `strays` counts the sets on each instance that it does not own. They are left as they are.
    """

    def __init__(self, routes: Routes, patience_s: float = 0) -> None:
        self._routes, self._patience_s = routes, patience_s
        self.failures: dict[str, InstanceError] = {}
        self.strays: dict[str, int] = {}

    async def size(self) -> int:
        """About how many sets there are: as many as the largest cluster has Redis keys."""
        pool, sizes = self._routes.pool, [0]
        for cluster in pool.topology.layout.clusters:
            alive = (a for a in cluster.addresses.values() if a in pool.topology.instances)
            calls = (pool.node(address).requests.command("DBSIZE") for address in alive)
            sizes.append(
                sum(n for n in await asyncio.gather(*calls, return_exceptions=True) if type(n) is int)
            )
        return max(sizes)

    async def keys(self, wanted: Callable[[bytes], bool] | None = None) -> AsyncIterator[list[bytes]]:
        """A reshard can move keys behind the scan, so after a change of epoch it looks again."""
        with contextlib.closing(_Seen()) as seen:
            for _ in range(MAX_ATTEMPTS):
                view = self._routes.current()
                self.failures, self.strays = {}, {}
                for address in random.sample([*view.topology.instances], len(view.topology.instances)):
                    try:
                        async for found in self._scan(address):
                            yield seen.add(found if wanted is None else list(filter(wanted, found)))
                    except InstanceError as error:
                        self.failures[address] = error
                if not await self._routes.changed_since(view):
                    return
        raise UnavailableError("the topology kept changing: try again once the reshard has ended")

    async def _scan(self, address: str) -> AsyncIterator[list[bytes]]:
        node = self._routes.pool.node(address)
        async for found in scan_with_retries(node, self._patience_s):
            view = self._routes.current()
            owned = [key for key in found if node in view.route(key).nodes]
            if len(owned) < len(found) and not view.topology.change:  # in a reshard, copies come and go
                self.strays[address] = self.strays.get(address, 0) + len(found) - len(owned)
            yield owned
