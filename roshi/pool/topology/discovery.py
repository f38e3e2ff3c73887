"""Discovery finds a farm's topology from the addresses in the settings, or founds the farm."""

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
    """A discovery searches for a farm, starting at the seeds: the addresses in the settings."""

    def __init__(self, members: Members, first: Topology, *, bootstrap: bool) -> None:
        self._members = members
        self._link = members.link
        #: The topology that the settings give.
        self.first = first
        #: Whether it may found a farm on empty instances.
        self.bootstrap = bootstrap
        #: Whether it may do that while some of them are down.
        self.force = False
        self.founded = False
        #: The addresses that are followed even if they hold a copy of a member.
        self.trusted: set[str] = set()
        #: Where the farm was last known to be. They are asked only if no seed holds a topology.
        self.last_seen: list[Instance] = []
        #: What the last run read, by address.
        self.found: dict[str, Stored] = {}

    async def run(self, check_clusters: Callable[[int], None]) -> Topology:
        """Return the newest topology. `check_clusters` may refuse its shape before anything is stored."""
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
                self.found[address] = await store.read(self._link(address), None)
            except InstanceError as error:
                return address, error
            return address, self.found[address]

        return dict(await together(map(ask, addresses)))

    async def _entrances(self, answers: _Answers) -> list[Topology]:
        """Return the topologies on the seeds that may be followed."""
        stored = _of_one_farm(_stored(answers))
        records = {address: found for address, found in answers.items() if isinstance(found, Stored)}
        sure = [
            topology
            for address, topology in stored.items()
            if address in self.trusted or leads_to_its_farm(address, records[address])
        ]
        if sure:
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
        """Refuse an address that holds a copy of a member. A tunnel to the member itself passes."""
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
        """Ask the members of the newest topology for a newer one, until all of them were asked."""
        newest = max(topologies, key=lambda topology: topology.epoch)
        for _ in range(MAX_HOPS):
            self._members.dialer.meet(list(newest.instances.values()))
            if not (unasked := newest.instances.keys() - asked):
                break
            asked |= unasked
            for found in _stored(await self._ask(unasked)).values():
                if found.farm == newest.farm and found.epoch > newest.epoch:
                    newest = found
        return newest

    async def _refuse_aliases(self, answers: _Answers) -> None:
        links = [self._link(address) for address, found in answers.items() if isinstance(found, Stored)]
        if aliases := await probes.aliases(links):
            address, other = aliases.popitem()
            raise ConfigError(f"{other} and {address} are the same Redis, which must not count twice")

    async def _found(self, answers: _Answers) -> None:
        """Store the first topology, if that is safe. No instance that answered has one."""
        blank = [address for address, found in answers.items() if isinstance(found, Stored)]
        if used := [address for address in blank if await self._members.holds_events(self._link(address))]:
            if _stored(await self._ask(blank)):  # another server was quicker, and is serving
                return
            raise ConfigError(
                f"{used[0]} holds events but no topology: if the original Roshi wrote them, "
                "pass --sharding modulo, with its --hash and --max-size (`roshi upgrade` stores them)"
            )
        if not may_found(empty=len(blank), silent=len(answers) - len(blank), force=self.force):
            message = f"cannot find the farm's topology: {_failures(answers)}"
            if blank:
                message += ". The others are empty: if this farm is new, `roshi init --force` founds it"
            raise UnavailableError(message)
        if not self.bootstrap:
            raise UnusedFarmError(
                "these instances are empty, and hold no farm: check their addresses, "
                "or found a new farm on them with `roshi init`"
            )
        for address in blank:
            if not self.force and await probes.evicts_events(self._link(address)):
                raise ConfigError(
                    f"{address} evicts keys when it is full, so events would vanish: "
                    "set its maxmemory-policy to noeviction, or run `roshi init --force`"
                )
        await self._store_first(blank)

    async def _store_first(self, addresses: list[str]) -> None:
        """Store it in address order, so that the first instance that takes writes decides between rivals."""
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
    return {
        address: found.topology
        for address, found in answers.items()
        if isinstance(found, Stored) and found.topology
    }


def _failures(answers: _Answers) -> str:
    return "; ".join(str(answer) for answer in answers.values() if isinstance(answer, InstanceError))


def _of_one_farm(stored: dict[str, Topology]) -> dict[str, Topology]:
    """Keep the topologies of the one farm that lists all these seeds. If there is none, refuse them."""
    farms = {topology.farm: address for address, topology in stored.items()}
    if len(farms) <= 1:
        return stored
    meant = {topology.farm for topology in stored.values() if stored.keys() <= topology.instances.keys()}
    if len(meant) != 1:
        raise ConfigError(f"{' and '.join(farms.values())} belong to different farms")
    return {address: topology for address, topology in stored.items() if topology.farm in meant}
