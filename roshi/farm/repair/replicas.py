"""Bulk calls to all the instances that hold some keys, going on without those that fail."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from roshi.cluster.reads import LookupQuery
from roshi.cluster.writes import (
    MAX_EVENTS_PER_JOB,
    Purge,
    applied,
    entries_by_key,
    portions,
    purge_job,
    write_job,
)
from roshi.errors import FencedError, FullError, InstanceError
from roshi.events import FLOOR, Event
from roshi.farm.admission import unexpired
from roshi.farm.repair.disputes import States
from roshi.farm.routing.routes import Route
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.fence.script import Job
from roshi.pool.placement.layout import NO_MAX_SIZE

T = TypeVar("T")


class Replicas:
    """One route's instances, mirrors and new owners included. `links` shrinks as they fail.

    `nodes` picks other instances than the route's. `trimmed` counts the entries that writes pushed
    past a cap, and `tombstones_dropped` the tombstones that went at their hard bound.
    """

    def __init__(self, route: Route, nodes: Iterable[Node] | None = None) -> None:
        self.route, self.fence = route, route.fence
        self.failures: dict[str, InstanceError] = {}
        self.changed = self.trimmed = self.tombstones_dropped = 0
        self.links = []
        for node in route.nodes if nodes is None else nodes:
            if node.fault is None:
                self.links.append(node.bulk)
            else:
                self.failures[node.address] = InstanceError(node.address, node.fault)

    async def each(
        self, call: Callable[[Link], Awaitable[T]], links: Iterable[Link] | None = None
    ) -> dict[Link, T]:
        """Make a call on each replica, and return the answers. A fence error is raised: it concerns all."""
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

    async def run(self, job: Job, links: Iterable[Link] | None = None) -> dict[Link, Any]:
        return await self.each(lambda link: link.run(job, self.fence), links)

    def is_news(self, holders: Iterable[Link]) -> bool:
        """Say whether the journals must tell of a repair that spreads what only these replicas hold.

        What a write quorum holds is in their journals already, so its copies only move data. A replica that
        lost state, or that a reshard has yet to fill, is taken to have held it, unless a whole one lacks it
        too. Then the lost entry may be the only one that a watcher had yet to read, and it makes no
        difference that an earlier repair has given the lost replica its copy back.
        """
        route, addresses = self.route, {link.address for link in holders}
        lacking = {node.address for node in route.nodes} - addresses
        lost = {node.address for node in route.nodes if node.lost}
        whole_and_lacking = lacking - route.unread - lost
        if any(link.address in whole_and_lacking for link in self.links):
            return not route.writable_without(lacking | lost)
        return not route.writable_without(whole_and_lacking)

    async def look_up(
        self, members: dict[bytes, list[bytes]], links: Iterable[Link] | None = None
    ) -> dict[Link, States]:
        lookup = LookupQuery(members, list(members))
        return {link: lookup.states(reply) for link, reply in (await self.run(lookup.job, links)).items()}

    async def offer(
        self, offers: dict[Link, list[Event]], deleted: bool, *, bounded: bool = True, news: bool = False
    ) -> None:
        """Write to each instance what it lacks. The merge rule decides there what wins.

        A tombstone whose member is FLOOR raises its key's floor. Expired events are left out, but no
        tombstone is. Unless `bounded`, tombstones may pass their hard bound. What changes goes in the
        journal if it is `news`: see `is_news`.
        """

        async def write(link: Link) -> None:
            events = offers[link]
            if deleted:
                floors = sorted(event for event in events if event.member == FLOOR)
                await self._purge({key: Purge(floor=score, news=news) for key, score, _ in floors}, link)
                events = [event for event in events if event.member != FLOOR]
            else:
                events = unexpired(events, self.route.policies, self.route.now_s)
            for part in portions(events):
                entries = entries_by_key(part)
                keys = list(entries)
                caps = NO_MAX_SIZE if deleted and not bounded else self.route.caps(keys)
                reply = await link.run(write_job(keys, entries, deleted, caps, news), self.fence)
                changed, trimmed, _ = applied(reply)
                self.changed += changed
                self.trimmed += trimmed
                if deleted:
                    self.tombstones_dropped += trimmed

        await self.each(write, [link for link, events in offers.items() if events])

    async def purge(self, purges: dict[bytes, Purge]) -> None:
        if purges:
            await self.each(partial(self._purge, purges))

    async def _purge(self, purges: dict[bytes, Purge], link: Link) -> None:
        items = list(purges.items())
        for at in range(0, len(items), MAX_EVENTS_PER_JOB):
            job, unfinished = purge_job(dict(items[at : at + MAX_EVENTS_PER_JOB])), 1
            while unfinished:  # each call removes some of what is there, and writes add none of it
                changed, _, unfinished = await link.run(job, self.fence)
                self.changed += changed
