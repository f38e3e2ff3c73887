"""Bulk calls to all the instances that hold some keys, going on without those that fail."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from roshi.cluster.reads import Lookup
from roshi.cluster.writes import MAX_EVENTS_PER_JOB, entries_by_key, write_job
from roshi.errors import FencedError, FullError, InstanceError
from roshi.events import Event, State
from roshi.farm.disputes import Slot
from roshi.farm.routes import MAX_ATTEMPTS, Route, Routes, View
from roshi.pool.connections.link import Link

T = TypeVar("T")


class Replicas:
    """One route's instances, mirrors and new owners included. `links` shrinks as they fail."""

    def __init__(self, route: Route) -> None:
        self.route, self.fence = route, route.fence
        self.failures: dict[str, InstanceError] = {}
        self.changed = self.trimmed = 0
        self.links = []
        for node in route.nodes:
            if node.requests.fault is None:
                self.links.append(node.bulk)
            else:
                self.failures[node.address] = InstanceError(node.address, node.requests.fault)

    async def each(
        self, call: Callable[[Link], Awaitable[T]], links: Iterable[Link] | None = None
    ) -> dict[Link, T]:
        """The results of those that answered. A fence error is raised, since it concerns them all."""
        links = [link for link in (self.links if links is None else links) if link in self.links]
        outcomes = await asyncio.gather(*map(call, links), return_exceptions=True)
        results = {}
        for link, outcome in zip(links, outcomes, strict=True):
            if not isinstance(outcome, BaseException):
                results[link] = outcome
            elif isinstance(outcome, InstanceError) and not isinstance(outcome, FencedError):
                self.failures[link.address] = outcome
                if not isinstance(outcome, FullError):  # it can still be read
                    self.links.remove(link)
            else:
                raise outcome
        return results

    async def look_up(self, members: dict[bytes, list[bytes]]) -> dict[Link, dict[Slot, State | None]]:
        lookup = Lookup(members, list(members))
        replies = await self.each(lambda link: link.run(lookup.job, self.fence))
        return {link: lookup.states(reply) for link, reply in replies.items()}

    async def offer(self, offers: dict[Link, list[Event]], deleted: bool) -> None:
        """Write to each instance what it lacks. The merge rule decides there what wins."""

        async def write(link: Link) -> None:
            for at in range(0, len(offers[link]), MAX_EVENTS_PER_JOB):
                entries = entries_by_key(offers[link][at : at + MAX_EVENTS_PER_JOB])
                job = write_job(list(entries), entries, deleted, self.route.max_size)
                changed, trimmed = await link.run(job, self.fence)
                self.changed += changed
                self.trimmed += trimmed

        await self.each(write, [link for link, events in offers.items() if events])


async def on_current_view(routes: Routes, work: Callable[[View], Awaitable[T]]) -> T:
    """Run idempotent work, and start it over whenever the fence stops it."""
    for _ in range(MAX_ATTEMPTS - 1):
        view = routes.current()
        try:
            return await work(view)
        except FencedError:
            await routes.changed_since(view)
    return await work(routes.current())
