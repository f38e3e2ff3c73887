"""These rules say who may found a farm, and what an address may be trusted with. No I/O.

An address is only where an instance was last seen. What answers there can be the member, another
member, a copy of one, a foreign Redis, or an empty Redis, so each rule here goes by what is stored on it.
The fence applies the rules of identity and of lost state to every call; these are the same rules for
the moments at which a topology is found or stored.
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from roshi.pool.journal.stream import JournalSpan
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO
from roshi.pool.topology.record import Step, Topology

#: A process that has been unsure of the topology for longer than this may have missed a whole reshard.
MAX_BLIND_S = 2.5
#: So a reshard that retires an address lasts at least this long.
MIN_RESHARD_S = 3.0


class Stored(NamedTuple):
    """What an instance stores beside the events. docs/formats.md describes each field."""

    topology: Topology | None = None
    name: str | None = None
    loss: bytes | None = None
    peers: tuple[tuple[str, int], ...] = ()
    retired: str | None = None
    walked_at: float = 0.0
    progress: bytes | None = None
    gaps: tuple[tuple[int, int], ...] = ()
    unconfirmed: bool = False
    journal: JournalSpan = JournalSpan()
    time_s: float | None = None


def may_found(*, empty: int, silent: int, force: bool) -> bool:
    """Whether a farm may be founded. Only an operator knows that a silent instance holds none."""
    return empty > 0 and (force or not silent)


def leads_to_its_farm(address: str, found: Stored) -> bool:
    """Whether a process may follow the topology at this address without further proof.

    A member's data at an address that its topology does not know may be a restored snapshot, and
    whoever points a process at that does not mean the live farm. A retired instance holds no data.
    """
    assert found.topology
    members = found.topology.listed
    known = {found.name, found.retired, *(member.address for member in members)}
    return address in known or all(member.name != found.name for member in members)


class Relation(Enum):
    """How what answers at a member's address stands to a topology."""

    CURRENT = auto()
    AHEAD = auto()
    BEHIND = auto()
    BLANK = auto()
    FOREIGN = auto()
    MISNAMED = auto()
    RESTARTING = auto()
    UNKNOWN = auto()  # it has not answered, or has failed in another way


def relation(topology: Topology, member: Instance, found: Stored) -> Relation:
    if (stored := found.topology) is None:
        return Relation.BLANK
    if stored.farm != topology.farm:
        return Relation.FOREIGN
    if stored.epoch > topology.epoch:
        return Relation.AHEAD
    if stored.epoch == topology.epoch:
        return Relation.CURRENT if found.name == member.name else Relation.MISNAMED
    if found.name == member.name:
        return Relation.BEHIND
    if any(i.name == found.name and i.address != member.address for i in topology.instances.values()):
        return Relation.MISNAMED
    addresses = {instance.address for instance in stored.listed if instance.name == found.name}
    renamed = member.address in addresses
    rejoining = not addresses and _is_joining(topology, member)
    return Relation.BEHIND if renamed or rejoining else Relation.MISNAMED


def _is_joining(topology: Topology, member: Instance) -> bool:
    """Whether a reshard is adding the member, and has sent it no write yet."""
    preparing = topology.change is not None and topology.change.step is Step.PREPARE
    return preparing and all(instance.address != member.address for instance in topology.layout.instances)


class Evidence(NamedTuple):
    """Whether the instance's counter was ever seen, and whether any instance holds events."""

    counted: bool
    farm_holds_events: bool


def has_lost_state(topology: Topology, member: Instance, found: Stored, evidence: Evidence) -> bool:
    """Whether an instance that is blank or behind has had a loss, to be stored with the topology.

    An epoch is published only once every instance has the one before, so only a loss leaves one
    further behind. At epoch 1, a blank instance may be one that the founder has not come to yet.
    """
    if _is_joining(topology, member):
        return False
    if found.topology:
        return found.topology.epoch < topology.epoch - 1
    if topology.epoch > 1 or evidence.counted:
        return True
    # A modulo farm has events before it has a topology.
    return evidence.farm_holds_events and topology.layout.sharding != MODULO


def may_restore(topology: Topology, member: Instance, blind_s: float, *, publishing: bool) -> bool:
    """Whether a process may put its topology on a blank instance, `blind_s` after it was last sure of it.

    The instance may have been retired and flushed meanwhile. Restored, it would acknowledge writes
    that the farm never sees, or confirm the topology to the very process that put it there. A mover
    that is `publishing` a new epoch has just stored it on the old members.
    """
    return blind_s <= MAX_BLIND_S or (publishing and _is_joining(topology, member))


def rules_out_a_reshard(outcomes: Collection[Relation], blind_s: float) -> bool:
    """Whether a survey makes a process sure of its topology.

    A member that still holds the topology confirms it. Without one, the process must have been
    sure a moment ago, and must see for itself that every member is restarting or has lost state.
    """
    if Relation.CURRENT in outcomes:
        return True
    return blind_s <= MAX_BLIND_S and set(outcomes) <= {Relation.RESTARTING, Relation.BLANK, Relation.BEHIND}
