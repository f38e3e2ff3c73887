"""Every process surveys its farm once a second: it looks at each instance, and then tends to it.

Looking comes first on all of them, because what one instance stores can show that another has lost
state, or that our topology is out of date.
"""

import asyncio
import contextlib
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


class _Round:
    """What the visits of one survey share."""

    def __init__(self, topology: Topology) -> None:
        loop = asyncio.get_running_loop()
        self.started = Moment()
        #: How each instance stood to the topology when it was looked at.
        self.outcomes = dict.fromkeys(topology.instances, Relation.UNKNOWN)
        #: Each is done once its instance has answered the look, or has failed.
        self.looks: dict[str, asyncio.Future[None]] = {a: loop.create_future() for a in topology.instances}
        #: It is set once the survey waits for no more looks, and the tending may begin.
        self.looked = asyncio.Event()


class Survey:
    """The survey keeps what the `members` know up to date."""

    def __init__(self, members: Members, tasks: Tasks) -> None:
        self._members = members
        self._node = members.node
        self._tasks = tasks
        #: How far back each instance's journal reaches, as of its last answer.
        self.journal_reach_s: dict[str, float] = {}
        self._trimmed_to: dict[str, JournalLimits] = {}
        self._probed: dict[str, int] | None = None
        #: The fence that was last stored on each instance, until a look has found it there.
        self._offered: dict[str, bytes] = {}
        #: For each side link, the number of the last connection that was checked.
        self._checked: WeakKeyDictionary[Link, int] = WeakKeyDictionary()

    @property
    def _topology(self) -> Topology:
        assert self._members.known
        return self._members.known

    async def run(self) -> None:
        """Visit every instance. A visit to a slow one goes on after this returns."""
        before = self._topology
        round_ = _Round(before)
        visits = {
            address: self._tasks.start(self._visit(self._node(address), round_))
            for address in before.instances
        }
        try:
            waiting = set(round_.looks.values())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WAIT_S):
                    while waiting and self._members.known is before:
                        _, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            self._judge(round_)
        finally:
            round_.looked.set()
        if self._members.known is not before:
            return
        tending = [visit for address, visit in visits.items() if round_.looks[address].done()]
        if not before.epoch:
            tending.append(self._tasks.start(self._exclude_aliases()))
        if tending:
            await asyncio.wait(tending, timeout=WAIT_S)

    async def hand_over(self) -> None:
        """Leave the counters that only this process has seen with the instances, before it ends."""
        if self._members.known and self._topology.epoch:
            nodes = [self._node(address) for address in self._topology.instances]
            beats = (self._beat(node) for node in nodes if node.identity.counter and not node.problem)
            if any(node.identity.unchecked for node in nodes if not node.problem):
                await self.run()  # or we would overwrite the peers' proof of a loss
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WAIT_S):
                    await asyncio.gather(*beats, return_exceptions=True)

    def _judge(self, round_: _Round) -> None:
        """Note that the topology was the latest when the round began, if its outcomes show that."""
        blind_s = self._members.sure_at.age_s()
        if round_.started.age_s() < blind_s and trust.rules_out_a_reshard(round_.outcomes.values(), blind_s):
            self._members.sure_at = round_.started

    async def _visit(self, node: Node, round_: _Round) -> None:
        unreadable = False
        try:
            found = await self._look_in_round(node, round_)
            if round_.looked.is_set():  # a slow instance's word counts too
                self._judge(round_)
            await round_.looked.wait()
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
        """Redial if its name has moved: what seems to have lost state may be an empty stranger."""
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

    async def _look_in_round(self, node: Node, round_: _Round) -> Stored:
        try:
            found = await self._look(node)
            if member := self._topology.instances.get(node.address):
                round_.outcomes[node.address] = trust.relation(self._topology, member, found)
            return found
        except RestartingError:
            round_.outcomes[node.address] = Relation.RESTARTING
            raise
        finally:
            round_.looks[node.address].set_result(None)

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
        """Give an instance the topology if it lacks it, raise its counter, and trim its journal."""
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
            self._offered.pop(node.address, None)
        else:
            if self._offered.get(node.address) == topology.fence:
                node.redial()  # we read from another Redis than we write to
            try:
                self._members.adopt(await self._members.offer(topology, member))
            except InstanceError as error:
                if relation is Relation.BLANK and not node.fault:
                    node.exclude(error.cause)
                raise
            self._offered[node.address] = topology.fence
        node.exclude(None)
        self._check_side_links(node)
        peers = self._topology.peers.keeping.get(node.identity.name.decode(), ())
        await counters.check(node, self._topology.fence, peers, found.gaps, found.unconfirmed)
        await self._beat(node)
        clock = self._members.clock
        if clock.is_due(node.address):
            clock.hear({node.address: await probes.clock_s(node.requests)}, topology.instances)
            if clock.confirmed:
                await store.note_time(node.requests, topology.fence, clock.now_s())
        if topology.journal:
            await self._trim_journal(node, topology.journal, found.journal)

    async def _trim_journal(self, node: Node, limits: JournalLimits, span: JournalSpan) -> None:
        """Trim it by age. Our clock only says when to look, and the instance's decides what is too old."""
        now_s = self._members.clock.now_s()
        if span.needs_trim(limits, now_s) or self._trimmed_to.get(node.address, limits) != limits:
            await stream.trim(node.requests, limits, await probes.clock_s(node.requests))
        self._trimmed_to[node.address] = limits

    async def _beat(self, node: Node) -> None:
        topology = self._topology
        identities = self._members.identities
        peers = [identities[name] for name in self._topology.peers.kept_by.get(node.address, ())]
        try:
            await counters.heartbeat(node, topology.fence, peers)
        except FullError as error:
            node.set_refusal(error.cause)
            await counters.heartbeat(node, topology.fence, peers, full=True)
        else:
            node.set_refusal(None)

    async def _exclude_aliases(self) -> None:
        """Probe new connections for a Redis that is listed twice. A modulo farm has no names to check."""
        nodes = [self._node(address) for address in self._topology.instances]
        connections = {node.address: node.requests.connections for node in nodes if not node.fault}
        if connections != self._probed:
            self._probed = connections
            found = await probes.aliases([node.requests for node in nodes])
            if self._topology.epoch:  # it was upgraded meanwhile
                return
            for node in nodes:
                other = found.get(node.address)
                node.exclude(f"it is the same Redis as {other}" if other else None, wrong_identity=True)
