"""The survey, which every process runs once a second: look at each instance, then tend to it.

Looking comes first on all of them, because what one instance stores can show that another has lost
state, or that our topology is out of date.
"""

import asyncio
import contextlib
from itertools import zip_longest
from weakref import WeakKeyDictionary

from msgspec import json

from roshi.errors import (
    ConfigError,
    FencedError,
    FullError,
    InstanceError,
    RestartingError,
    WrongInstanceError,
)
from roshi.pool.clock import Moment
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.pool.journal import stream
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.journal.stream import JournalSpan
from roshi.pool.lost_state import counters
from roshi.pool.topology import probes, store, trust
from roshi.pool.topology.members import Members, require_identity
from roshi.pool.topology.record import Topology
from roshi.pool.topology.trust import Relation, Stored
from roshi.support.tasks import Tasks

#: Requests may wait for a survey, so neither half of it waits long for a frozen instance.
WAIT_S = 0.25
_STRANGERS = (Relation.BLANK, Relation.FOREIGN, Relation.MISNAMED)


class Survey:
    """Keeps what the `members` know up to date."""

    def __init__(self, members: Members, tasks: Tasks) -> None:
        self._members, self._node, self._tasks = members, members.node, tasks
        #: How far back each instance's journal reaches, as of its last answer.
        self.journal_reach_s: dict[str, float] = {}
        self._trimmed_to: dict[str, JournalLimits] = {}
        self._probed: dict[str, int] | None = None
        #: For each side link, the number of the last connection that was checked.
        self._checked: WeakKeyDictionary[Link, int] = WeakKeyDictionary()

    @property
    def _topology(self) -> Topology:
        assert self._members.known
        return self._members.known

    async def run(self) -> None:
        before, started = self._topology, Moment()
        outcomes = dict.fromkeys(before.instances, Relation.UNKNOWN)
        looks = {address: asyncio.get_running_loop().create_future() for address in before.instances}
        looked = asyncio.Event()
        visits = [
            self._tasks.start(self._visit(self._node(address), outcomes, started, looks[address], looked))
            for address in before.instances
        ]
        try:
            waiting = set(looks.values())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WAIT_S):
                    while waiting and self._members.known is before:
                        _, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            self._judge(outcomes, started)
        finally:
            looked.set()
        if self._members.known is before:
            if not before.epoch:
                visits.append(self._tasks.start(self._exclude_aliases()))
            answered = [
                visit for visit, look in zip_longest(visits, looks.values()) if not look or look.done()
            ]
            if answered:
                await asyncio.wait(answered, timeout=WAIT_S)

    async def hand_over(self) -> None:
        """Before a process ends: leave the counters that only it has seen with the instances."""
        if self._members.known and self._topology.epoch:
            nodes = [self._node(address) for address in self._topology.instances]
            beats = (self._beat(node) for node in nodes if node.identity.counter and not node.problem)
            if any(node.identity.unchecked for node in nodes if not node.problem):
                await self.run()  # or we would overwrite the peers' proof of a loss
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WAIT_S):
                    await asyncio.gather(*beats, return_exceptions=True)

    def _judge(self, outcomes: dict[str, Relation], started: Moment) -> None:
        blind_s = self._members.sure_at.age_s()
        if started.age_s() < blind_s and trust.rules_out_a_reshard(outcomes.values(), blind_s):
            self._members.sure_at = started

    async def _visit(
        self,
        node: Node,
        outcomes: dict[str, Relation],
        started: Moment,
        look: asyncio.Future[None],
        looked: asyncio.Event,
    ) -> None:
        unreadable = False
        try:
            try:
                found = await self._look(node)
                if member := self._topology.instances.get(node.address):
                    outcomes[node.address] = trust.relation(self._topology, member, found)
            except RestartingError:
                outcomes[node.address] = Relation.RESTARTING
                raise
            finally:
                look.set_result(None)
            if looked.is_set():  # a slow instance's word counts too
                self._judge(outcomes, started)
            await looked.wait()
            await self._tend(node, found)
        except ConfigError as error:
            node.set_refusal(str(error))
            unreadable = True
        except WrongInstanceError as error:
            node.exclude(error.cause, wrong_identity=True)
        except FencedError:
            pass  # it has changed since the look, and the next survey sees how
        except InstanceError as error:
            if not node.fault:
                node.set_refusal(error.cause)
        if node.requests.excluded or unreadable:
            node.redial()
        elif node.lost:
            self._tasks.start(self._follow_name(node))

    async def _follow_name(self, node: Node) -> None:
        """An instance that seems to have lost state may be an empty stranger at the member's last address."""
        if await node.has_moved():
            node.redial()

    def _check_side_links(self, node: Node) -> None:
        """Check each new connection beside the one for requests, since it may have reached another Redis."""
        for link in (node.writes, node.bulk, node.blocking):
            if link.connections != self._checked.get(link, 0):
                self._checked[link] = link.connections
                self._tasks.start(self._check_side_link(link))

    async def _check_side_link(self, link: Link) -> None:
        topology = self._topology
        try:
            found = await store.read(link, topology)
        except InstanceError:
            self._checked[link] = 0
        except ConfigError:
            link.reconnect()
        else:
            member = topology.instances.get(link.address)
            if member and trust.relation(topology, member, found) in _STRANGERS:
                link.reconnect()

    async def _look(self, node: Node) -> Stored:
        found = await store.read(node.requests, self._members.known)
        if found.topology:
            self._members.adopt(found.topology)
        self.hear(node.address, found)
        if not found.topology or found.topology.farm == self._topology.farm:
            self._members.walked_at = max(self._members.walked_at, found.walked_at)
            if limits := self._topology.journal:
                self.journal_reach_s[node.address] = found.journal.reach_s(
                    limits, self._members.clock.now_s()
                )
            if node.address == min(self._topology.instances):  # where the mover leaves it
                self._members.progress = json.decode(found.progress or "null")
        return found

    def hear(self, address: str, found: Stored) -> None:
        """Learn the counters that an instance keeps for its peers."""
        if not found.topology or found.topology.farm == self._topology.farm:
            kept = dict.fromkeys(self._topology.peers.kept_by.get(address, ()), 0) | dict(found.peers)
            for name, counter in kept.items():
                if identity := self._members.identities.get(name):
                    identity.hear(address, counter)

    async def _tend(self, node: Node, found: Stored) -> None:
        topology = self._topology
        if not (member := topology.instances.get(node.address)):
            return
        if not topology.epoch:
            refusal = await store.write_refusal(node.requests)
            node.set_refusal(refusal.cause if refusal else None)
            return
        relation = trust.relation(topology, member, found)
        require_identity(member, relation, found)
        if relation is Relation.CURRENT:
            # The counter is taken only from fenced calls, which first check the value that we know.
            node.identity.observe(0, found.loss is not None or node.lost)
            node.set_loss(found.loss)
        else:
            try:
                self._members.adopt(await self._members.offer(topology, member))
            except InstanceError as error:
                if relation is Relation.BLANK and not node.fault:
                    node.exclude(error.cause)
                raise
        node.exclude(None)
        self._check_side_links(node)
        peers = self._topology.peers.keeping.get(node.identity.name.decode(), ())
        await counters.check(node, self._topology.fence, peers, found.gaps, found.unconfirmed)
        await self._beat(node)
        if self._members.clock.is_due(node.address):
            self._members.clock.hear({node.address: await probes.clock_s(node.requests)})
        if topology.journal:
            await self._trim_journal(node, topology.journal, found.journal)

    async def _trim_journal(self, node: Node, limits: JournalLimits, span: JournalSpan) -> None:
        """Our clock only says when to look: the instance's own decides what is too old."""
        now_s = self._members.clock.now_s()
        if span.needs_trim(limits, now_s) or self._trimmed_to.get(node.address, limits) != limits:
            await stream.trim(node.requests, limits, await probes.clock_s(node.requests))
        self._trimmed_to[node.address] = limits

    async def _beat(self, node: Node) -> None:
        topology, identities = self._topology, self._members.identities
        peers = [identities[name] for name in self._topology.peers.kept_by.get(node.address, ())]
        try:
            await counters.heartbeat(node, topology.fence, peers)
        except FullError as error:
            node.set_refusal(error.cause)
            await counters.heartbeat(node, topology.fence, peers, full=True)
        else:
            node.set_refusal(None)

    async def _exclude_aliases(self) -> None:
        """A modulo farm stores no names for the fence to check, so a new connection calls for a probe."""
        nodes = [self._node(address) for address in self._topology.instances]
        connections = {node.address: node.requests.connections for node in nodes if not node.fault}
        if connections != self._probed:
            self._probed = connections
            found = await probes.aliases([node.requests for node in nodes])
            for node in nodes if not self._topology.epoch else ():
                other = found.get(node.address)
                node.exclude(other and f"it is the same Redis as {other}", wrong_identity=True)
