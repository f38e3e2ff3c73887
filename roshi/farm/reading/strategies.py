"""Read strategies: whom a query is sent to, and how many replies it waits for."""

import asyncio
import random
import time
from collections.abc import Callable, Container
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from roshi import metrics as names
from roshi.cluster.reads import Query, Reply, reply_bytes
from roshi.errors import InstanceError, StaleError
from roshi.farm.routing.retry import Retry
from roshi.farm.routing.routes import Enough, Route
from roshi.farm.settings import FarmSettings
from roshi.metrics import Metrics
from roshi.pool.connections.link import Link
from roshi.support.rate import Rate
from roshi.support.tasks import Deadlines

Q = TypeVar("Q", bound=Query)

#: The most bytes of replies that a process keeps after their reads, to compare slower replicas' with.
MAX_LINGERING_BYTES = 8 * 2**20

_ANY: Enough = bool


class Answer(NamedTuple, Generic[Q]):
    """A query, and the replies that it got in time."""

    query: Q
    replies: list[Reply]


class ReadCall(Generic[Q]):
    """One query on its way to a route's replicas.

    `replies` is fixed once `done` resolves. Later replies that differ go to the strategy's
    `on_late`, when the last of them is in, unless there was no room to `linger`. `width` is how many
    clusters it was first sent to.

    Each replica has a bit. One that has lost state replies with the bit 0, so its reply is kept and
    compared, but brings no quorum nearer.
    """

    __slots__ = (
        "_enough", "_good", "_held", "_late", "_out", "_strategy", "done", "errors", "first_ns", "query",
        "replies", "route", "width",
    )  # fmt: skip

    def __init__(self, strategy: "Strategy", route: Route, query: Q, enough: Enough) -> None:
        self._strategy, self.route, self.query, self._enough = strategy, route, query, enough
        self.done: asyncio.Future[None] = strategy.future()
        self.replies: list[Reply] = []
        self.errors: list[InstanceError] = []
        self._late: list[Reply] = []
        self._good = self._out = self._held = self.first_ns = self.width = 0

    @property
    def complete(self) -> bool:
        """Whether the replies give all that the strategy promises."""
        return self.route.seen(self._good) if self._strategy.sees_all_writes else self._good != 0

    @property
    def keys(self) -> list[bytes]:
        return self.query.keys

    @property
    def needs_survey(self) -> bool:
        """It does not if no replica failed, and some that replied have lost state."""
        return bool(self.errors) or len(self.replies) == self._good.bit_count()

    def may_pass_next_time(self, retry: Retry) -> bool:
        """Another mirror may answer, or a replica may just have been refilled."""
        return retry.attempts == 1 and (self.route.mirrored or not self.needs_survey)

    def send(self, readers: list[tuple[Link, int]]) -> None:
        self._out += len(readers)
        self.width = self.width or len(readers)
        job, fence, receive = self.query.job, self.route.fence, self._receive
        for link, bit in readers:
            link.submit(job, fence, receive, bit)
        if not readers:
            self.done.set_result(None)

    def linger(self) -> None:
        """Its read is done with it. A slow replica must not keep the others' replies alive without limit."""
        self.done.cancel()
        if self._out:
            self._hold(self.replies + self._late)

    def _hold(self, replies: list[Reply]) -> None:
        self._held += (size := sum(map(reply_bytes, replies)))
        self._strategy.lingering_bytes += size
        if self._strategy.lingering_bytes > MAX_LINGERING_BYTES:
            self._forget()

    def _forget(self) -> None:
        self._strategy.lingering_bytes -= self._held
        self.replies, self._late, self._held = [], [], 0

    def widen(self) -> None:
        """Ask replicas that were held back, if there are any."""

    def _receive(self, bit: int, reply: Any) -> None:
        self._out -= 1
        done = self.done
        if isinstance(reply, InstanceError):
            self._fail(reply)
        elif not done.done():
            self.first_ns = self.first_ns or time.perf_counter_ns()
            self.replies.append(reply)
            self._good |= bit
            if self._has_enough(bit):
                done.set_result(None)
            elif not bit or not self._out:
                self.widen()
        elif self.replies and reply != self.replies[0]:
            self._late.append(reply)
            if self._held and self._out:
                self._hold([reply])
        if not self._out:
            if not done.done():
                done.set_result(None)
            elif self._late:
                late, self._late = self._late, []
                self._strategy.on_late(self.query, self.replies + late)
            if self._held:
                self._forget()

    def _has_enough(self, bit: int) -> bool:
        return self._enough(self._good)

    def _fail(self, error: InstanceError) -> None:
        self._strategy.metrics.cells[names.SELECT_PARTIAL_ERRORS] += not isinstance(error, StaleError)
        self.errors.append(error)
        if isinstance(error, StaleError) and not self.done.done():
            self.done.set_result(None)
        self.widen()


class _Widening(ReadCall[Q]):
    """Starts with as few replicas as can be enough. If one fails or has lost state, it asks more."""

    __slots__ = ("_all_at_once", "_spare")

    def start(self, readers: list[tuple[Link, int]], all_at_once: bool) -> None:
        """It asks them in this order, but the healthy ones first."""
        nodes, enough = self.route.nodes, self._enough
        self._all_at_once = all_at_once
        self._spare = sorted(readers, key=lambda reader: nodes[reader[1].bit_length() - 1].unfitness)
        count = bits = 0
        while count < len(readers) and not enough(bits):
            bits, count = bits | self._spare[count][1], count + 1
        self._take(count)

    def linger(self) -> None:
        self._strategy.deadlines.stop(self.ask_all)
        super().linger()

    def widen(self) -> None:
        if self._all_at_once:
            self.ask_all()
        elif self._spare and not self.done.done():
            self._take(1)

    def ask_all(self) -> None:
        if self._spare and not self.done.done():
            self._strategy.metrics.cells[names.SELECT_PROMOTIONS] += 1
            self._take(len(self._spare))

    def _take(self, count: int) -> None:
        chosen, self._spare = self._spare[:count], self._spare[count:]
        self.send(chosen)


class _Agreeing(_Widening[Q]):
    """Where its first replies differ, it asks the others too, and takes a quorum that agrees, if any."""

    __slots__ = ("_bits",)

    def start(self, readers: list[tuple[Link, int]], all_at_once: bool) -> None:
        self._bits: list[int] = []
        super().start(readers, all_at_once)

    def _has_enough(self, bit: int) -> bool:
        self._bits.append(bit)
        latest = self.replies[-1]
        agreeing = [bit for bit, reply in zip(self._bits, self.replies, strict=True) if reply == latest]
        if self._enough(sum(agreeing)):
            self._late = [reply for reply in self.replies if reply != latest]
            self.replies = [latest] * len(agreeing)
            return True
        # A replica that still owes a reply may be slow, and is not worth the wait.
        return self._enough(self._good) and not (self._spare and self._spare[0][0].jobs == 0)


class Strategy:
    """Asks all replicas, and waits for a read quorum. Each strategy changes some of that."""

    sees_all_writes = True

    def __init__(
        self,
        settings: FarmSettings,
        metrics: Metrics,
        rate: Rate,
        on_late: Callable[[Any, list[Reply]], None],
    ) -> None:
        self.metrics, self.on_late = metrics, on_late
        self._settings, self._rate = settings, rate
        self.deadlines = Deadlines(settings.threshold_latency_s)
        self.lingering_bytes = 0
        self.future = asyncio.get_running_loop().create_future

    def choose(self, keys: int, requests: int = 1) -> "Strategy":
        """The strategy for one whole read, which so many requests share."""
        return self

    def ask(self, route: Route, query: Q) -> ReadCall[Q]:
        call = ReadCall(self, route, query, self._enough(route))
        call.send(route.readers())
        return call

    def ask_sparingly(self, route: Route, query: Q) -> ReadCall[Q]:
        """For a costly query that follows one which all the strategy's replicas got."""
        return self.ask(route, query)

    def _enough(self, route: Route) -> Enough:
        return route.seen

    def _nearest_first(self, route: Route) -> list[tuple[Link, int]]:
        """The replicas in our zone, and then the others, each in random order."""
        if zone := self._settings.zone:
            instances = route.topology.instances
            return sorted(
                route.readers(),
                key=lambda reader: (instances[reader[0].address].zone != zone) + random.random(),
            )
        return sorted(route.readers(), key=lambda _: random.random())

    def _ask_quorum(
        self, route: Route, query: Q, readers: list[tuple[Link, int]], kind: type[_Widening[Q]] = _Widening
    ) -> ReadCall[Q]:
        call = kind(self, route, query, route.seen)
        call.start(readers, all_at_once=False)
        self.deadlines.start(call.ask_all)
        return call


class SendAllReadQuorum(Strategy):
    """The default."""

    def ask_sparingly(self, route: Route, query: Q) -> ReadCall[Q]:
        """A slow replica still owes its reply to the query before, so it is not among the first."""
        readers = sorted(self._nearest_first(route), key=lambda reader: reader[0].jobs)
        return self._ask_quorum(route, query, readers, _Agreeing)


class SendQuorumReadQuorum(Strategy):
    """Asks only a read quorum, in rotation. It asks another replica after an error, and all after a delay."""

    _turn = 0

    def choose(self, keys: int, requests: int = 1) -> Strategy:
        self._turn += 1
        return self

    def ask(self, route: Route, query: Q) -> ReadCall[Q]:
        if self._settings.zone:
            return self._ask_quorum(route, query, self._nearest_first(route))
        readers = route.readers()
        first = self._turn % (len(readers) or 1)
        return self._ask_quorum(route, query, readers[first:] + readers[:first])


class SendAllReadAll(Strategy):
    def _enough(self, route: Route) -> Enough:
        return lambda _: False


class QuorumIncluding(Strategy):
    """Waits for a read quorum, and for the instances at some `addresses` unless they fail."""

    addresses: Container[str] = ()

    def _enough(self, route: Route) -> Enough:
        bits = sum(bit for link, bit in route.readers() if link.address in self.addresses)
        return lambda got: route.seen(got) and got & bits == bits


class SendAllReadFirstLinger(Strategy):
    sees_all_writes = False

    def _enough(self, route: Route) -> Enough:
        return _ANY


class SendOneReadOne(Strategy):
    sees_all_writes = False

    def ask(self, route: Route, query: Q) -> ReadCall[Q]:
        call = _Widening(self, route, query, _ANY)
        call.start(self._nearest_first(route), all_at_once=False)
        return call


class SendVarReadFirstLinger(SendOneReadOne):
    """SendAllReadFirstLinger up to the threshold rate. Past it, one cluster, and then the others."""

    def choose(self, keys: int, requests: int = 1) -> Strategy:
        granted = self._rate.allow(keys)
        self.metrics.cells[names.SELECT_GRANTED if granted else names.SELECT_REJECTED] += requests
        return self._to_all if granted else self

    @cached_property
    def _to_all(self) -> Strategy:
        return SendAllReadFirstLinger(self._settings, self.metrics, self._rate, self.on_late)

    def ask(self, route: Route, query: Q) -> ReadCall[Q]:
        call = _Widening(self, route, query, _ANY)
        call.start(self._nearest_first(route), all_at_once=True)
        self.deadlines.start(call.ask_all)
        return call


STRATEGIES: dict[str, type[Strategy]] = {
    "SendAllReadQuorum": SendAllReadQuorum,
    "SendQuorumReadQuorum": SendQuorumReadQuorum,
    "SendAllReadAll": SendAllReadAll,
    "SendAllReadFirstLinger": SendAllReadFirstLinger,
    "SendVarReadFirstLinger": SendVarReadFirstLinger,
    "SendOneReadOne": SendOneReadOne,
}
