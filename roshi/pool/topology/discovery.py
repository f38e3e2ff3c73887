"""Finding a farm's topology from the addresses in the settings, or founding the farm."""

import logging
from collections.abc import Callable, Iterable

from roshi.errors import ConfigError, InstanceError, UnavailableError
from roshi.pool.placement.instances import Instance
from roshi.pool.topology import probes, store
from roshi.pool.topology.members import Members
from roshi.pool.topology.record import Topology
from roshi.pool.topology.trust import Stored, leads_to_its_farm, may_found
from roshi.support.tasks import together

log = logging.getLogger("roshi.topology")

#: How many times discovery follows a stored topology to instances that it has not asked yet.
MAX_HOPS = 8

_Answers = dict[str, Stored | InstanceError]


class UnusedFarmError(UnavailableError):
    """Every instance answered, and none holds a topology or an event."""


class Discovery:
    """The search for a farm. `first` is the topology that the settings give: its addresses are the seeds.

    Only with `bootstrap` is a farm founded: a walker's defaults must not shape one. `force` founds it
    with instances down. `trusted` addresses are followed even if they hold a copy of a member.
    """

    def __init__(self, members: Members, first: Topology, *, bootstrap: bool) -> None:
        self._members, self._link, self.first = members, members.link, first
        self.bootstrap, self.force, self.founded = bootstrap, False, False
        self.trusted: set[str] = set()
        #: Where the farm was last known to be. They are asked only if no seed holds a topology.
        self.last_seen: list[Instance] = []
        #: What the last run read, by address.
        self.found: dict[str, Stored] = {}

    async def run(self, check_clusters: Callable[[int], None]) -> Topology:
        """The newest topology. `check_clusters` may refuse its clusters' number before anything is stored."""
        self.found = {}
        answers = await self._ask(sorted(self.first.instances))
        if not _stored(answers) and self.last_seen:
            self._members.dialer.meet(self.last_seen)
            answers |= await self._ask({instance.address for instance in self.last_seen} - answers.keys())
        if not _stored(answers):
            check_clusters(len(self.first.layout.clusters))
            await self._refuse_aliases(answers)
            if not self.first.epoch:
                return self.first
            await self._found(answers)
            answers = await self._ask(address for address in answers if not self._link(address).fault)
        newest = await self._follow(await self._entrances(answers), set(answers))
        check_clusters(max(len(layout.clusters) for layout in newest.layouts))
        return newest

    async def _ask(self, addresses: Iterable[str]) -> _Answers:
        async def ask(address: str) -> tuple[str, Stored | InstanceError]:
            try:
                found = self.found[address] = await store.read(self._link(address), None)
            except InstanceError as error:
                return address, error
            return address, found

        return dict(await together(map(ask, addresses)))

    async def _entrances(self, answers: _Answers) -> list[Topology]:
        """The topologies on the seeds that may be followed."""
        stored = _of_one_farm(_stored(answers))
        records = {address: found for address, found in answers.items() if isinstance(found, Stored)}
        if sure := [t for a, t in stored.items() if a in self.trusted or leads_to_its_farm(a, records[a])]:
            return sure
        obstacle: Exception = UnavailableError(f"cannot find the farm's topology: {_failures(answers)}")
        for address, topology in stored.items():
            try:
                await self._require_member(address, topology, records[address].name)
            except (ConfigError, UnavailableError) as error:
                obstacle = error
            else:
                return [topology]
        raise obstacle

    async def _require_member(self, address: str, topology: Topology, name: str | None) -> None:
        """Another address of a member, such as a tunnel, leads to the farm. A copy of a member does not."""
        member = [instance for instance in topology.listed if instance.name == name][-1]
        self._members.dialer.meet([member])
        advice = (
            f"If {name} has moved, pass `roshi reshard` a --to with {address}?name={name}. "
            "To look into a snapshot, DEL roshi:topology there and pass --sharding modulo"
        )
        try:
            same = await probes.same_redis(self._link(address), self._link(member.address))
        except InstanceError as error:
            raise UnavailableError(
                f"cannot tell whether {address} is the member {name} or a copy of it: {error}. {advice}"
            ) from None
        if not same:
            raise ConfigError(
                f"{address} holds a copy of the member {name}, which itself is at {member.address}. {advice}"
            )

    async def _follow(self, topologies: list[Topology], asked: set[str]) -> Topology:
        newest = max(topologies, key=lambda topology: topology.epoch)
        for _ in range(MAX_HOPS):
            self._members.dialer.meet(list(newest.instances.values()))
            if not (unasked := newest.instances.keys() - asked):
                break
            asked |= unasked
            found = (t for t in _stored(await self._ask(unasked)).values() if t.farm == newest.farm)
            newest = max([newest, *found], key=lambda topology: topology.epoch)
        return newest

    async def _refuse_aliases(self, answers: _Answers) -> None:
        links = [self._link(address) for address, found in answers.items() if isinstance(found, Stored)]
        for address, other in (await probes.aliases(links)).items():
            raise ConfigError(f"{other} and {address} are the same Redis, which must not count twice")

    async def _found(self, answers: _Answers) -> None:
        """No instance that answered has a topology. Store the first one, if that is safe."""
        blank = [address for address, found in answers.items() if isinstance(found, Stored)]
        if used := [address for address in blank if await self._members.holds_events(self._link(address))]:
            if _stored(await self._ask(blank)):  # another server was quicker, and is serving
                return
            raise ConfigError(
                f"{used[0]} holds events but no topology: if the original Roshi wrote them, "
                "pass --sharding modulo, with its --hash and --max-size (`roshi upgrade` stores them)"
            )
        if not may_found(empty=len(blank), silent=len(answers) - len(blank), force=self.force):
            advice = ". The others are empty: if this farm is new, `roshi init --force` founds it" * bool(
                blank
            )
            raise UnavailableError(f"cannot find the farm's topology: {_failures(answers)}{advice}")
        if not self.bootstrap:
            raise UnusedFarmError(
                "these instances are empty, and hold no farm: check their addresses, "
                "or found a new farm on them with `roshi init`"
            )
        await self._store_first(blank)

    async def _store_first(self, addresses: list[str]) -> None:
        """Founders store in address order, so the first instance that takes writes decides between them."""
        failures: _Answers = {}
        for address in addresses:
            name = self.first.instances[address].name
            try:
                stored = await store.replace(self._link(address), Stored(), self.first, name, lost=False)
            except InstanceError as error:
                failures[address] = error
                continue
            if not (stored or self.founded):
                return
            self.founded = True
        if not self.founded:
            raise UnavailableError(f"cannot store the first topology: {_failures(failures)}")
        log.info("the instances were empty: founded a new farm on them")


def _stored(answers: _Answers) -> dict[str, Topology]:
    return {a: found.topology for a, found in answers.items() if isinstance(found, Stored) and found.topology}


def _failures(answers: _Answers) -> str:
    return "; ".join(str(answer) for answer in answers.values() if isinstance(answer, InstanceError))


def _of_one_farm(stored: dict[str, Topology]) -> dict[str, Topology]:
    """Another farm at a member's address is passed over. Seeds of equally likely farms are refused."""
    farms = {topology.farm: address for address, topology in stored.items()}
    if len(farms) <= 1:
        return stored
    meant = {topology.farm for topology in stored.values() if stored.keys() <= topology.instances.keys()}
    if len(meant) != 1:
        raise ConfigError(f"{' and '.join(farms.values())} belong to different farms")
    return {address: topology for address, topology in stored.items() if topology.farm in meant}
