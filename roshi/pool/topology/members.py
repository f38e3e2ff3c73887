"""This module holds the topology that a process follows, and the one way to store it on an instance."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import cached_property
from typing import Any

from roshi.errors import ConfigError, InstanceError, WrongInstanceError
from roshi.pool.clock import Clock, Moment
from roshi.pool.connections.departures import Departures
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.lost_state.rule import Identity
from roshi.pool.placement.instances import Instance
from roshi.pool.topology import store, trust
from roshi.pool.topology.record import FORMAT, Topology
from roshi.pool.topology.trust import Evidence, Relation, Stored

log = logging.getLogger("roshi.topology")

MAX_STORE_ATTEMPTS = 8


class Members:
    """What a process knows of its farm: the topology, a node for each address, and what surveys found.

    `sure_at` is when it last knew `known` to be the latest topology. `walked_at` is when the last complete
    walk ended, and `progress` what a mover last said.
    """

    def __init__(self, dialer: Dialer, holds_events: Callable[[Link], Awaitable[bool]]) -> None:
        self.dialer = dialer
        self.holds_events = holds_events
        self.nodes: dict[str, Node] = {}
        self.known: Topology | None = None
        #: Whether this process is an upgrade, which alone may follow a topology of an earlier format.
        self.upgrading = False
        self.identities: dict[str, Identity] = {}
        self.sure_at = Moment()
        self.walked_at = 0.0
        self.progress: dict[str, Any] | None = None
        self.clock = Clock()

    @cached_property
    def departures(self) -> Departures:
        """When the links send. It is made late, since a pool can be set up outside an event loop."""
        return Departures()

    def node(self, address: str) -> Node:
        if address not in self.nodes:
            self.nodes[address] = Node(address, self.dialer, self.departures)
        return self.nodes[address]

    def link(self, address: str) -> Link:
        """Return an instance's connection for requests."""
        return self.node(address).requests

    def adopt(self, topology: Topology) -> None:
        """Follow a topology if it is a later one of our farm."""
        mine = self.known
        if mine and topology.epoch <= mine.epoch:
            return
        if mine and mine.epoch and topology.farm != mine.farm:  # a modulo farm has no id until it is stored
            return
        if topology.format < FORMAT and not self.upgrading:
            raise ConfigError(
                f"the farm has format {topology.format}, and this roshi serves format {FORMAT}: "
                "run `roshi upgrade`"
            )
        if mine:
            step = f"reshard step {topology.change.step}" if topology.change else "no reshard under way"
            log.info("following the topology to epoch %d: %s", topology.epoch, step)
        members = list(topology.instances.values())
        self.dialer.meet(members)
        if topology.epoch:
            self.identities = {m.name: self.identities.get(m.name) or Identity(m.name) for m in members}
            for member in members:
                self.node(member.address).assign(self.identities[member.name])
        self.known = topology

    async def offer(self, topology: Topology, member: Instance) -> Topology:
        """Store a topology on a member that has no later one, and return what that then holds."""
        node = self.node(member.address)
        for _ in range(MAX_STORE_ATTEMPTS):
            found = await store.read(node.requests, None)
            relation = trust.relation(topology, member, found)
            require_identity(member, relation, found)
            if found.topology and relation is not Relation.BEHIND:
                return found.topology
            publishing = self.known is not None and topology.epoch > self.known.epoch
            if relation is Relation.BLANK and not trust.may_restore(
                topology, member, self.sure_at.age_s(), publishing=publishing
            ):
                raise InstanceError(
                    member.address,
                    "it is empty, and this process may have missed a reshard: if the farm has moved, restart "
                    "with its new --redis; if all its data is gone, run `roshi init` and restart",
                )
            lost = trust.has_lost_state(topology, member, found, await self._evidence(topology, node, found))
            if await store.replace(node.requests, found, topology, member.name, lost=lost):
                return topology
        raise InstanceError(member.address, "its topology keeps changing")

    async def _evidence(self, topology: Topology, node: Node, found: Stored) -> Evidence:
        if found.topology or topology.epoch > 1:  # these need none, and the scans are not free
            return Evidence(counted=False, farm_holds_events=False)
        checks = (self.holds_events(self.link(address)) for address in topology.instances)
        answers = await asyncio.gather(*checks, return_exceptions=True)
        return Evidence(counted=node.identity.counter > 0, farm_holds_events=True in answers)


def require_identity(member: Instance, relation: Relation, found: Stored) -> None:
    if relation is Relation.FOREIGN:
        raise WrongInstanceError(member.address, "it belongs to another farm")
    if relation is Relation.MISNAMED:
        raise WrongInstanceError(member.address, f"it holds the data of {found.name}, not of {member.name}")
