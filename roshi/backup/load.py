"""Writing an import. It uses the bulk connections, and goes as fast as the slowest replica."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress
from operator import itemgetter, not_

from roshi.errors import InstanceError, QuorumError
from roshi.events import Event
from roshi.farm.failures import explain
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Route, Routes, View
from roshi.files import Batch


@dataclass
class Loader:
    """`missed` names instances that lack part of what a quorum has. `trimmed` tells of `max_size`."""

    routes: Routes
    written: int = 0
    longest_key: int = 0
    longest_member: int = 0
    trimmed: bool = False
    missed: dict[str, InstanceError] = field(default_factory=dict)

    async def load(self, batch: Batch) -> None:
        await self.write(list(compress(batch.events, batch.deleted)), deleted=True)
        await self.write(list(compress(batch.events, map(not_, batch.deleted))), deleted=False)

    async def write(self, events: list[Event], deleted: bool) -> None:
        if not events:
            return
        by_key: dict[bytes, list[Event]] = defaultdict(list)
        for event in events:
            by_key[event[0]].append(event)
        await on_current_view(self.routes, partial(self._write, by_key, deleted))
        self.written += len(events)
        self.longest_key = max(self.longest_key, *map(len, by_key))
        self.longest_member = max(self.longest_member, max(map(len, map(itemgetter(2), events))))

    async def _write(self, by_key: dict[bytes, list[Event]], deleted: bool, view: View) -> None:
        async def write(route: Route, keys: list[bytes]) -> None:
            replicas, part = Replicas(route), list(chain.from_iterable(map(by_key.__getitem__, keys)))
            await replicas.offer(dict.fromkeys(replicas.links, part), deleted)
            if not route.writable_without(replicas.failures):
                raise explain(QuorumError, "no write quorum", keys[0], [*replicas.failures.values()])
            self.trimmed |= replicas.trimmed > 0
            self.missed.update(replicas.failures)

        writes = [write(route, keys) for route, keys in view.split(by_key).items()]
        for failure in await asyncio.gather(*writes, return_exceptions=True):
            if failure is not None:
                raise failure
