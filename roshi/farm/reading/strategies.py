"""Read strategies: whom a query is sent to, and how many replies it waits for."""

import random
from collections.abc import Container

from roshi.farm.reading.tallies import Agreeing, Q, ReadTally, Shared, Widening, WideningAtOnce
from roshi.farm.routing.routes import Route, Target, never
from roshi.metrics import SELECT_GRANTED, SELECT_REJECTED


class Strategy:
    """A way to ask replicas."""

    sees_all_writes = True

    def __init__(self, shared: Shared) -> None:
        self._shared, self._zone = shared, shared.zone

    def choose(self, keys: int) -> "Strategy":
        """The strategy for one whole read."""
        return self

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        raise NotImplementedError

    def ask_sparingly(self, route: Route, query: Q) -> ReadTally[Q]:
        """As `ask`, for a costly query that follows one which all the strategy's replicas got."""
        return self.ask(route, query)

    def _nearest_first(self, route: Route) -> list[Target]:
        """The replicas in our zone, and then the others, each in random order."""
        targets = list(route.readers())
        random.shuffle(targets)
        if self._zone:
            instances = route.topology.instances
            targets.sort(key=lambda target: instances[target[0].address].zone != self._zone)
        return targets


class SendAllReadQuorum(Strategy):
    """The default: it asks all replicas, and waits for a read quorum."""

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        tally = ReadTally(self._shared, route, query, route.seen, route.seen)
        tally.start(route.readers())
        return tally

    def ask_sparingly(self, route: Route, query: Q) -> ReadTally[Q]:
        """A slow replica still owes its reply to the query before, so it is not among the first."""
        tally = Agreeing(self._shared, route, query, route.seen, route.seen)
        tally.start(sorted(self._nearest_first(route), key=lambda target: target[0].jobs))
        tally.ask_all_after_threshold()
        return tally


class SendQuorumReadQuorum(Strategy):
    """Asks only a read quorum, in rotation. It asks another replica after an error, and all after a delay."""

    _turn = 0
    #: Reads that leave together take one turn. If each took its own, crowds of three would all ask the same.
    _is_turn_over = False

    def choose(self, keys: int) -> Strategy:
        self._is_turn_over = True
        return self

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        if self._zone:
            targets = self._nearest_first(route)
        else:
            if self._is_turn_over:
                self._turn, self._is_turn_over = self._turn + 1, False
            targets = route.readers()
            first = self._turn % (len(targets) or 1)
            targets = targets[first:] + targets[:first]
        tally = Widening(self._shared, route, query, route.seen, route.seen)
        tally.start(targets)
        tally.ask_all_after_threshold()
        return tally


class SendAllReadAll(Strategy):
    """Asks all replicas, and waits for all."""

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        tally = ReadTally(self._shared, route, query, never, route.seen)
        tally.start(route.readers())
        return tally


class QuorumIncluding(Strategy):
    """Waits for a read quorum, and for the instances at some `addresses` unless they fail."""

    def __init__(self, shared: Shared, addresses: Container[str]) -> None:
        super().__init__(shared)
        self._addresses = addresses

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        targets = route.readers()
        included = sum(bit for link, bit in targets if link.address in self._addresses)

        def enough(bits: int) -> bool:
            return route.seen(bits) and bits & included == included

        tally = ReadTally(self._shared, route, query, enough, route.seen)
        tally.start(targets)
        return tally


def _any(bits: int) -> bool:
    return bits != 0


class SendAllReadFirstLinger(Strategy):
    """Asks all replicas, and takes the first reply."""

    sees_all_writes = False

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        tally = ReadTally(self._shared, route, query, _any, _any)
        tally.start(route.readers())
        return tally


class SendOneReadOne(Strategy):
    """Asks one replica, and another only if that one fails."""

    sees_all_writes = False

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        tally = Widening(self._shared, route, query, _any, _any)
        tally.start(self._nearest_first(route))
        return tally


class SendVarReadFirstLinger(Strategy):
    """SendAllReadFirstLinger up to the threshold rate. Past it, one replica, and then the others."""

    sees_all_writes = False

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._within_rate = SendAllReadFirstLinger(shared)

    def choose(self, keys: int) -> Strategy:
        if self._shared.threshold.allow(keys):
            self._shared.cells[SELECT_GRANTED] += 1
            return self._within_rate
        self._shared.cells[SELECT_REJECTED] += 1
        return self

    def ask(self, route: Route, query: Q) -> ReadTally[Q]:
        tally = WideningAtOnce(self._shared, route, query, _any, _any)
        tally.start(self._nearest_first(route))
        tally.ask_all_after_threshold()
        return tally


STRATEGIES: dict[str, type[Strategy]] = {
    "SendAllReadQuorum": SendAllReadQuorum,
    "SendQuorumReadQuorum": SendQuorumReadQuorum,
    "SendAllReadAll": SendAllReadAll,
    "SendAllReadFirstLinger": SendAllReadFirstLinger,
    "SendVarReadFirstLinger": SendVarReadFirstLinger,
    "SendOneReadOne": SendOneReadOne,
}
