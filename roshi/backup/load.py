"""Writing an import. It uses the bulk connections, and goes as fast as the slowest replica."""

from dataclasses import dataclass, field
from functools import partial

from roshi.errors import InstanceError, QuorumError
from roshi.events import Event
from roshi.farm.failures import explain
from roshi.farm.replicas import Replicas, on_current_view
from roshi.farm.routes import Routes, View


@dataclass
class Loader:
    """`missed` names instances that lack part of what a quorum has. `trimmed` tells of `max_size`."""

    routes: Routes
    written: int = 0
    longest_key: int = 0
    longest_member: int = 0
    trimmed: bool = False
    missed: dict[str, InstanceError] = field(default_factory=dict)

    async def write(self, events: list[Event], deleted: bool) -> None:
        await on_current_view(self.routes, partial(self._write, events, deleted))
        self.written += len(events)
        self.longest_key = max([self.longest_key, *(len(event.key) for event in events)])
        self.longest_member = max([self.longest_member, *(len(event.member) for event in events)])

    async def _write(self, events: list[Event], deleted: bool, view: View) -> None:
        by_key: dict[bytes, list[Event]] = {}
        for event in events:
            by_key.setdefault(event.key, []).append(event)
        for route, keys in view.split(by_key).items():
            replicas = Replicas(route)
            part = [event for key in keys for event in by_key[key]]
            await replicas.offer(dict.fromkeys(replicas.links, part), deleted)
            if not route.writable_without(replicas.failures):
                raise explain(QuorumError, "no write quorum", keys[0], [*replicas.failures.values()])
            self.trimmed |= replicas.trimmed > 0
            self.missed.update(replicas.failures)
