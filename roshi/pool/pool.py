"""The pool finds the farm's topology, follows it, and holds the connections to its instances."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable

from msgspec import json

from roshi.errors import ConfigError, InstanceError, RoshiError, UnavailableError
from roshi.pool.clock import Moment
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import Link
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.settings import PoolSettings
from roshi.pool.topology import probes, store
from roshi.pool.topology.discovery import Discovery, UnusedFarmError
from roshi.pool.topology.members import Members
from roshi.pool.topology.record import Topology
from roshi.pool.topology.survey import Survey
from roshi.pool.topology.trust import Stored
from roshi.support.tasks import Tasks, together

log = logging.getLogger("roshi.topology")

POLL_INTERVAL_S = 1.0
MIN_SURVEY_GAP_S = 0.01


class Pool(Members):
    """A farm's members, which a discovery finds and a survey then follows."""

    def __init__(
        self, settings: PoolSettings, holds_events: Callable[[Link], Awaitable[bool]], *, bootstrap: bool
    ) -> None:
        super().__init__(Dialer(settings.spec, settings.connection), holds_events)
        self.settings = settings
        self._extra_addresses: set[str] = set()
        #: Why no topology is known yet.
        self.obstacle: RoshiError = UnavailableError("the farm is not open: use it in `async with`")
        self._tasks = Tasks()
        self._discovery = Discovery(self, Topology.first(settings.layout()), bootstrap=bootstrap)
        self._survey = Survey(self, self._tasks)
        self.passwords = self.dialer.passwords
        self._wanted = asyncio.Event()
        self._next_survey: asyncio.Event | None = None

    @property
    def topology(self) -> Topology:
        if self.known is None:
            kind = UnusedFarmError if isinstance(self.obstacle, UnusedFarmError) else UnavailableError
            raise kind(str(self.obstacle))
        return self.known

    @property
    def founded(self) -> bool:
        """Whether this process founded the farm."""
        return self._discovery.founded

    @property
    def journal_reach_s(self) -> dict[str, float]:
        """How far back the journal of each instance that answers reaches, by address, if the farm has one."""
        members = self.known.instances if self.known and self.known.journal else {}
        return {
            address: reach
            for address, reach in self._survey.journal_reach_s.items()
            if address in members and not self.node(address).fault
        }

    def now_s(self) -> float:
        """Return the farm's time, by which events expire. No step of one clock moves it."""
        return self.clock.now_s()

    def latest_now_s(self) -> float:
        """Return the time by which a score is too far ahead."""
        return self.clock.latest_now_s()

    def losses(self, addresses: Iterable[str]) -> dict[str, bytes]:
        """Return the name of the loss of each of these instances that has lost state."""
        return {address: loss for address in addresses if (loss := self.node(address).loss)}

    def stay_connected(self, addresses: Iterable[str]) -> None:
        """Keep the connections to these addresses open, although the topology does not list them."""
        self._extra_addresses.update(addresses)

    def expect(self, target: FarmSpec) -> None:
        """Trust these instances as the farm's, and learn their logins. Call it before `open`."""
        self.dialer.learn(target)
        self._discovery.trusted.update(instance.address for instance in target.instances)

    def remember(self, last_seen: list[Instance]) -> None:
        """Also look for the farm where an earlier process last saw it. Call it before `open`."""
        self._discovery.last_seen = last_seen

    def found_with(self, amend: Callable[[Topology], Topology]) -> None:
        """Amend the topology that this process would store to found a farm. Call it before `open`."""
        if self._discovery.first.epoch:
            self._discovery.first = amend(self._discovery.first)

    def force_founding(self) -> None:
        """Found a farm even if some instances do not answer, or evict keys. Call it before `open`."""
        self._discovery.force = True

    async def open(self, check_clusters: Callable[[int], None]) -> None:
        """Find the farm, and start following it. While too little answers, it looks on in the background.

        It raises only for wrong settings. `check_clusters` may refuse the number of clusters, before
        anything is stored.
        """
        self._check_clusters = check_clusters
        try:
            await self._discover()
        except UnavailableError as error:
            self.obstacle = error
        else:
            await self._survey.run()
        self._next_survey = asyncio.Event()
        self._tasks.start(self._keep_surveying())

    async def close(self) -> None:
        await self._tasks.cancel()
        waiting, self._next_survey = self._next_survey, None
        try:
            if waiting:
                waiting.set()
                await self._survey.hand_over()
        finally:
            await self._tasks.cancel()
            for node in list(self.nodes.values()):
                await node.close()

    async def refresh(self) -> None:
        """Wait for a survey that starts after this call. Callers share it."""
        if self._next_survey:
            self._wanted.set()
            await self._next_survey.wait()

    async def stored(self, address: str) -> Stored:
        """Read what an instance holds beside the events. It need not be a member."""
        return await store.read(self.link(address), self.known)

    async def same_redis(self, first: str, second: str) -> bool:
        return await probes.same_redis(self.link(first), self.link(second))

    async def note_progress(self, progress: object) -> None:
        """Leave a reshard's progress where the surveys find it, if that instance answers."""
        with contextlib.suppress(InstanceError):
            await store.note_progress(self.node(min(self.topology.instances)).bulk, json.encode(progress))

    async def note_walk(self) -> None:
        """Tell the instances that answer that a complete walk has just ended."""
        self.walked_at = self.now_s()
        notes = (
            store.note_walk(self.node(address).bulk, self.walked_at) for address in self.topology.instances
        )
        await asyncio.gather(*notes, return_exceptions=True)

    async def _keep_surveying(self) -> None:
        """Run a survey each second, and at once when a caller of `refresh` waits for one."""
        logged = ""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(POLL_INTERVAL_S):
                    await self._wanted.wait()
            self._wanted.clear()
            done, self._next_survey = self._next_survey, asyncio.Event()
            assert done
            try:
                if self.known is None:
                    await self._discover()
                await self._survey.run()
            except RoshiError as error:
                if str(error) != logged:
                    level = logging.ERROR if isinstance(error, ConfigError) else logging.WARNING
                    logged = str(error)
                    log.log(level, "waiting for the farm: %s", logged)
                self.obstacle = error
            except Exception:  # requests wait for this loop, so it must go on
                log.exception("a survey of the farm failed")
            finally:
                done.set()
            await self._close_unwanted()
            await asyncio.sleep(MIN_SURVEY_GAP_S)

    async def _close_unwanted(self) -> None:
        """Close the nodes that have left the farm. One with calls in flight is left for the next time."""
        wanted = (self.known or self._discovery.first).instances.keys() | self._extra_addresses
        for address in self.nodes.keys() - wanted:
            if not self.nodes[address].queued:
                await self.nodes.pop(address).close()

    async def _read_clocks(self, topology: Topology) -> None:
        """Ask the members that discovery has met for their time, so that no request goes by ours alone."""
        members = {
            address: stored
            for address, stored in self._discovery.found.items()
            if stored.topology and stored.topology.farm == topology.farm
        }
        counts_s = [stored.time_s for stored in members.values() if stored.time_s is not None]
        times_s = {}

        async def read(address: str) -> None:
            with contextlib.suppress(InstanceError):
                times_s[address] = await probes.clock_s(self.link(address))

        await together(map(read, members))
        if counts_s:
            self.clock.go_on_from(max(counts_s))
        self.clock.hear(times_s, topology.instances)

    async def _discover(self) -> None:
        started = Moment()
        found = await self._discovery.run(self._check_clusters)
        await self._read_clocks(found)
        self.adopt(found)
        self.sure_at = started
        for address, records in self._discovery.found.items():  # a survey would not wait for a slow instance
            self._survey.hear(address, records)
        self._warn_of_differences(found)

    def _warn_of_differences(self, stored: Topology) -> None:
        by_layout = [self.settings.differences(layout) for layout in stored.layouts]
        if stored.epoch and all(by_layout):  # during a reshard, the settings may be those from before it
            log.warning(
                "the stored topology wins over the settings, which differ in %s: "
                "correct the settings, or change the farm with `roshi reshard`",
                " and ".join(by_layout[-1]),
            )
