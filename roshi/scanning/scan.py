"""A scan finds every key of a farm exactly once, in bounded memory."""

import asyncio
import contextlib
import random
import sqlite3
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any

from roshi.cluster.keyspace import scan
from roshi.errors import InstanceError, RoshiError, UnavailableError
from roshi.farm.routing.retry import MAX_ATTEMPTS, Retry, on_current_view
from roshi.farm.routing.routes import Routes
from roshi.pool.connections.node import Node
from roshi.pool.fence.script import Job
from roshi.scanning.pace import MAX_BATCH_KEYS, Pages, with_retries

#: Past this much, the keys that a scan has met go to a temporary file.
MAX_MEMORY_BYTES = 16 * 2**20
#: In a set, a key takes about this many bytes more than its own.
_KEY_BYTES = 100
_MAX_VALUES = 900  # old SQLite builds take 999 values in a statement

#: A filter returns those of some keys that are wanted.
KeyFilter = Callable[[list[bytes]], list[bytes]]


async def scan_instance(routes: Routes, node: Node, retry_s: float, prefix: bytes = b"") -> Pages:
    """Yield one instance's keys. After a failure it starts over, since a restart voids a SCAN cursor."""

    async def run(job: Job) -> Any:
        return await on_current_view(routes, lambda view: node.bulk.run(job, view.topology.fence))

    for attempt in range(1, MAX_ATTEMPTS + 1):
        try:
            if node.fault:
                raise InstanceError(node.address, node.fault)
            async for keys in scan(node.bulk, run, prefix):
                yield keys
            return
        except InstanceError:
            if not retry_s or attempt == MAX_ATTEMPTS:
                raise
        for link in (node.requests, node.bulk):
            await with_retries(retry_s, link.command, "DBSIZE")


async def count_sets(nodes: Iterable[Node]) -> int:
    """Estimate how many sets these instances hold. One that does not answer counts as empty."""
    calls = (node.requests.command("DBSIZE") for node in nodes)
    return sum(n for n in await asyncio.gather(*calls, return_exceptions=True) if type(n) is int)


class SeenKeys:
    """A set of keys that can outgrow memory. A scan meets a key on every cluster, under two names.

    Asking other instances instead would skip a key that a write has just recreated on one of them.
    """

    def __init__(self) -> None:
        self._recent: set[bytes] = set()
        self._recent_bytes = 0
        self._file: sqlite3.Connection | None = None

    def add(self, keys: list[bytes]) -> list[bytes]:
        """Add some keys, and return those that are new."""
        new = set(keys) - self._recent
        try:
            if self._file:
                candidates = list(new)
                for at in range(0, len(candidates), _MAX_VALUES):
                    part = candidates[at : at + _MAX_VALUES]
                    rows = self._file.execute(
                        f"SELECT key FROM seen WHERE key IN ({','.join('?' * len(part))})", part
                    )
                    new.difference_update(key for (key,) in rows)
            self._recent |= new
            self._recent_bytes += sum(map(len, new)) + _KEY_BYTES * len(new)
            if self._recent_bytes > MAX_MEMORY_BYTES:
                self._spill()
        except sqlite3.Error as error:
            raise RoshiError(f"cannot keep the temporary list of keys (see TMPDIR): {error}") from None
        return list(new)

    def _spill(self) -> None:
        if self._file is None:
            self._file = sqlite3.connect("")  # SQLite caches 2 MB of it, and deletes it by itself
            self._file.executescript(
                "PRAGMA journal_mode = OFF; CREATE TABLE seen (key BLOB PRIMARY KEY) WITHOUT ROWID"
            )
        self._file.executemany("INSERT INTO seen VALUES (?)", zip(sorted(self._recent)))
        self._recent, self._recent_bytes = set(), 0

    def close(self) -> None:
        if self._file:
            self._file.close()


class KeyScan:
    """A scan of all instances, in random order. Afterwards `failures` names those that failed.

    `misplaced` counts the sets on each instance that it does not own. They are left as they are.
    """

    def __init__(self, routes: Routes, retry_s: float = 0, prefix: bytes = b"") -> None:
        self._routes, self._retry_s, self._prefix = routes, retry_s, prefix
        self.failures: dict[str, InstanceError] = {}
        self.misplaced: dict[str, int] = {}

    async def size(self) -> int:
        """Estimate how many sets there are, by the number of Redis keys in the largest cluster."""
        at = self._routes.pool.topology
        alive = (at.instances.keys() & cluster.addresses.values() for cluster in at.layout.clusters)
        return max([await count_sets(map(self._routes.pool.node, addresses)) for addresses in alive])

    async def keys(self, wanted: KeyFilter | None = None, on: Collection[str] | None = None) -> Pages:
        """Yield each key once. `on` names the only instances that can hold a wanted key.

        A reshard can move keys behind the scan, so after a change of epoch it looks again.
        """
        with contextlib.closing(SeenKeys()) as seen:
            retry = Retry(self._routes)
            while retry.attempts == 0 or retry.allows():
                view = self._routes.current()
                self.failures, self.misplaced = {}, {}
                addresses = [address for address in view.topology.instances if on is None or address in on]
                for address in random.sample(addresses, len(addresses)):
                    async with contextlib.aclosing(self._scan(address)) as pages:
                        async for found in pages:
                            new = seen.add(found)
                            yield new if wanted is None else wanted(new)
                await retry.look_again(view)
                if not retry.moved:
                    return
        raise UnavailableError("the topology kept changing: try again once the reshard has ended")

    async def _scan(self, address: str) -> Pages:
        node = self._routes.pool.node(address)
        try:
            async for found in scan_instance(self._routes, node, self._retry_s, self._prefix):
                view = self._routes.current()
                routes = view.routes(found)
                owned = [key for key, route in zip(found, routes, strict=True) if node in route.nodes]
                if len(owned) < len(found) and not view.topology.change:  # in a reshard, copies come and go
                    self.misplaced[address] = self.misplaced.get(address, 0) + len(found) - len(owned)
                yield owned
        except InstanceError as error:
            self.failures[address] = error


async def listed_keys(keys: Iterable[bytes]) -> Pages:
    """Yield the given keys in the form in which a scan finds them."""
    remaining = iter(keys)
    while batch := list(dict.fromkeys(islice(remaining, MAX_BATCH_KEYS))):
        yield batch
