"""The pool finds the farm's topology, follows it, and puts it back where it is missing."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable

from roshi.errors import ConfigError, InstanceError, RoshiError, UnavailableError
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO
from roshi.pool.settings import PoolSettings
from roshi.pool.topology import store
from roshi.pool.topology.record import Topology
from roshi.tasks import Tasks

log = logging.getLogger("roshi.topology")

POLL_INTERVAL_S = 1.0
#: Requests may wait for a survey, so it does not wait long for a frozen instance.
SURVEY_WAIT_S = 0.25
MIN_SURVEY_GAP_S = 0.01
#: How many times discovery follows a stored topology to instances that it has not asked yet.
MAX_DISCOVERY_HOPS = 8


class UnusedFarmError(UnavailableError):
    """Every instance answered, and none holds a topology or an event."""


class Pool:
    def __init__(
        self, settings: PoolSettings, holds_events: Callable[[Link], Awaitable[bool]], *, bootstrap: bool
    ) -> None:
        """Only a `founding` pool stores a first topology: a walker's defaults must not shape a farm."""
        self.settings = settings
        self.dialer = Dialer(settings.spec, settings.connection)
        self.holds_events = holds_events
        self.nodes: dict[str, Node] = {}
        #: Addresses to stay connected to, although the topology does not list them.
        self.extra_addresses: set[str] = set()
        self.known: Topology | None = None
        self.walked_at = 0.0
        self._first = Topology.first(settings.layout())
        self._founding = bootstrap
        self._obstacle: RoshiError = UnavailableError("the farm is not open: use it in `async with`")
        self._farm_had_data = False
        self._tasks = Tasks()
        self._wanted = asyncio.Event()
        self._next_survey: asyncio.Event | None = None

    @property
    def topology(self) -> Topology:
        if self.known is None:
            kind = UnusedFarmError if isinstance(self._obstacle, UnusedFarmError) else UnavailableError
            raise kind(str(self._obstacle))
        return self.known

    def node(self, address: str) -> Node:
        if address not in self.nodes:
            self.nodes[address] = Node(address, self.dialer)
        return self.nodes[address]

    async def open(self, check_clusters: Callable[[int], None]) -> None:
        """Raises only for wrong settings. While too little answers, it keeps looking in the background.

        `check_clusters` may refuse the number of clusters, before anything is stored.
        """
        self._check_clusters = check_clusters
        try:
            await self._discover()
        except UnavailableError as error:
            self._obstacle = error
        else:
            await self._survey()
        self._next_survey = asyncio.Event()
        self._tasks.start(self._watch())

    async def close(self) -> None:
        await self._tasks.cancel()
        waiting, self._next_survey = self._next_survey, None
        if waiting:
            waiting.set()
        for node in list(self.nodes.values()):
            await node.close()

    async def refresh(self) -> None:
        """Wait for a survey that starts after this call. Callers share it."""
        if self._next_survey:
            self._wanted.set()
            await self._next_survey.wait()

    def adopt(self, topology: Topology) -> bool:
        """Follow a topology if it is a later one of our farm."""
        mine = self.known
        if mine and (topology.epoch <= mine.epoch or (mine.epoch and topology.farm != mine.farm)):
            return False
        if mine:
            step = f"reshard step {topology.change.step}" if topology.change else "no reshard under way"
            log.info("following the topology to epoch %d: %s", topology.epoch, step)
        self.dialer.meet(list(topology.instances.values()))
        self.known = topology
        return True

    async def offer(self, topology: Topology, instance: Instance) -> Topology:
        """Store a topology on an instance that has no later one, and return what it then holds."""
        mine = self.topology
        serving = any(i.address == instance.address for layout in mine.read_layouts for i in layout.instances)
        had_data = mine.epoch > 0 and serving and (self._farm_had_data or await self._anyone_holds_events())
        return await store.store(
            self.node(instance.address).requests, topology, instance.name, had_data=had_data
        )

    async def _watch(self) -> None:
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
                await self._survey()
            except RoshiError as error:
                if isinstance(error, ConfigError) and str(error) != str(self._obstacle):
                    log.error("%s", error)
                self._obstacle = error
            except Exception:  # requests wait for this loop, so it must go on
                log.exception("a survey of the farm failed")
            finally:
                done.set()
            await self._retire()
            await asyncio.sleep(MIN_SURVEY_GAP_S)

    async def _ask(self, addresses: Iterable[str]) -> dict[str, Topology | InstanceError | None]:
        async def ask(address: str) -> tuple[str, Topology | InstanceError | None]:
            try:
                return address, (await store.read(self.node(address).requests, None)).topology
            except InstanceError as error:
                return address, error

        return dict(await asyncio.gather(*map(ask, addresses)))

    async def _discover(self) -> None:
        seeds = sorted(self._first.instances)
        answers = await self._ask(seeds)
        if _newest(answers) is None:
            self._check_clusters(len(self._first.layout.clusters))
            if self.settings.sharding == MODULO:
                self.adopt(self._first)
                return
            answers = await self._found(answers)
        for _ in range(MAX_DISCOVERY_HOPS):
            newest = _newest(answers)
            assert newest
            self.dialer.meet(list(newest.instances.values()))
            if not (strangers := newest.instances.keys() - answers.keys()):
                break
            answers |= await self._ask(strangers)
        assert newest
        self._check_clusters(max(len(layout.clusters) for layout in newest.layouts))
        self.adopt(newest)
        if differences := self.settings.differences(newest.layouts[-1]):
            log.warning(
                "the stored topology wins over the settings, which differ in %s; `roshi reshard` changes it",
                " and ".join(differences),
            )

    async def _found(
        self, answers: dict[str, Topology | InstanceError | None]
    ) -> dict[str, Topology | InstanceError | None]:
        """No instance that answered has a topology. Store the first one, if that is safe."""
        blank = [address for address, answer in answers.items() if answer is None]
        failures = "; ".join(str(answer) for answer in answers.values() if answer is not None)
        used = [address for address in blank if await self.holds_events(self.node(address).requests)]
        if used:
            if _newest(again := await self._ask(blank)):  # another server was quicker, and is serving
                return answers | again
            raise ConfigError(
                f"{used[0]} holds events but no topology: if the original Roshi wrote them, "
                "pass --sharding modulo, with its --hash and --max-size"
            )
        # The instances that are down may hold a topology, which a few empty ones must not overrule.
        if 2 * len(blank) < len(answers) or (failures and not self._founding):
            raise UnavailableError(f"cannot find the farm's topology: {failures}")
        if not self._founding:
            raise UnusedFarmError("the farm is empty: no server has used these instances yet")
        log.info("the instances are empty: founding a new farm on them")
        # Founders store in address order, so the first instance decides between them.
        topology = self._first
        for address in blank:
            if member := topology.instances.get(address):
                try:
                    topology = await store.store(self.node(address).requests, topology, member.name)
                    answers[address] = topology
                except InstanceError as error:
                    answers[address] = error
        if _newest(answers) is None:
            raise UnavailableError(
                f"cannot store the first topology: {'; '.join(map(str, answers.values()))}"
            )
        return answers

    async def _survey(self) -> None:
        """Learn the newest topology and each instance's state, then bring the laggards up to date."""
        before = self.topology
        behind: list[Node] = []
        visits = {self._tasks.start(self._visit(self.node(address), behind)) for address in before.instances}
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(SURVEY_WAIT_S):
                while visits and self.known is before:
                    _, visits = await asyncio.wait(visits, return_when=asyncio.FIRST_COMPLETED)
        # A late reply may hold a newer topology, so the laggards in it are left to the next survey.
        if behind and self.known is before:
            await asyncio.wait(
                [self._tasks.start(self._restore(node)) for node in behind], timeout=SURVEY_WAIT_S
            )
        self._farm_had_data = True

    async def _visit(self, node: Node, behind: list[Node]) -> None:
        try:
            found = await store.read(node.requests, self.known)
            if found.topology:
                self.adopt(found.topology)
            mine = self.topology
            if found.topology and found.topology.farm != mine.farm:
                node.set_refusal("it belongs to another farm")
                return
            if mine.epoch > (found.topology.epoch if found.topology else 0):
                behind.append(node)
            node.set_emptied(found.emptied)
            self.walked_at = max(self.walked_at, found.walked_at)
            refusal = await store.write_refusal(node.requests)
            node.set_refusal(refusal.cause if refusal else None)
        except ConfigError as error:
            node.set_refusal(str(error))
        except InstanceError as error:
            if not node.requests.fault:
                node.set_refusal(error.cause)

    async def _restore(self, node: Node) -> None:
        if member := self.topology.instances.get(node.address):
            with contextlib.suppress(InstanceError, ConfigError):  # the next survey tries again
                self.adopt(await self.offer(self.topology, member))
                node.set_emptied((await store.read(node.requests, self.known)).emptied)

    async def _anyone_holds_events(self) -> bool:
        """Tells an instance that lost its data from one that a founder has not come to yet."""
        checks = (self.holds_events(self.node(address).requests) for address in self.topology.instances)
        return any(answer is True for answer in await asyncio.gather(*checks, return_exceptions=True))

    async def _retire(self) -> None:
        wanted = (self.known or self._first).instances.keys() | self.extra_addresses
        for address in self.nodes.keys() - wanted:
            if not self.nodes[address].queued:
                await self.nodes.pop(address).close()


def _newest(answers: dict[str, Topology | InstanceError | None]) -> Topology | None:
    stored = {address: answer for address, answer in answers.items() if isinstance(answer, Topology)}
    if len(farms := {topology.farm: address for address, topology in stored.items()}) > 1:
        raise ConfigError(f"{' and '.join(farms.values())} belong to different farms")
    return max(stored.values(), key=lambda topology: topology.epoch, default=None)
