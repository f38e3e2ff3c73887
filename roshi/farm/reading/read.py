"""The general path of a read: its queries go to their replicas, and are retried where that can help."""

from collections.abc import Callable
from time import perf_counter_ns

from roshi.cluster.reads import MAX_KEYS_PER_JOB
from roshi.errors import InstanceError, UnavailableError
from roshi.farm.reading.measures import Measures
from roshi.farm.reading.strategies import Strategy
from roshi.farm.reading.tallies import Answer, Q, ReadTally
from roshi.farm.repair.members import Repairs
from roshi.farm.routing.retry import Retry, explain
from roshi.farm.routing.routes import Route, Routes
from roshi.feeds import Feed

#: Keys by route, in portions that one job can take.
Parts = list[tuple[Route, list[bytes]]]


class Read:
    """One read, over however many round trips it takes.

    A key is `degraded` once replies were used for it that were too few for the strategy, and `unavailable`
    if no replica answered. Each has the errors that say why. `errors` has all that came before an answer.
    `cutoffs` are the scores at or below which it leaves a key's events out: its expiry, or a floor that a
    dispute brings to light.
    """

    __slots__ = (
        "_cleared", "_strategy", "_view", "cutoffs", "degraded", "errors", "keys", "measures", "repairs",
        "routes", "started_ns", "unavailable",
    )  # fmt: skip

    def __init__(self, routes: Routes, strategy: Strategy, repairs: Repairs, keys: list[bytes]) -> None:
        self.routes, self._strategy, self.repairs, self.keys = routes, strategy, repairs, keys
        self.measures, self.errors = Measures(), list[InstanceError]()
        self.started_ns = perf_counter_ns()
        self.degraded: dict[bytes, list[InstanceError]] = {}
        self._view = routes.current()
        self.cutoffs = self._view.expiries(keys)
        self._cleared: dict[bytes, float] = {}
        self.unavailable: dict[bytes, list[InstanceError]] = {}

    def of(self, keys: list[bytes]) -> "Read":
        """Return a read of these keys that shares this one's failures and measures."""
        if keys is self.keys:
            return self
        part = Read(self.routes, self._strategy, self.repairs, keys)
        part.measures, part.errors = self.measures, self.errors
        part.degraded, part.unavailable = self.degraded, self.unavailable
        return part

    def note_floors(self, cleared: dict[bytes, float]) -> None:
        """Take in the scores up to which a replica says that keys were cleared."""
        for key, floor in cleared.items():
            for scores in (self.cutoffs, self._cleared):
                scores[key] = max(floor, scores.get(key, floor))

    def split(self, keys: list[bytes]) -> Parts:
        """Split the keys into jobs, each with its route."""
        if (view := self.routes.current()) is not self._view:
            # The new view may bring a policy. Queries share `cutoffs`, so it must stay the same dict.
            self._view = view
            self.cutoffs.clear()
            self.cutoffs.update(view.expiries(self.keys))
            self.note_floors(self._cleared)
        if len(keys) == 1:
            return [(view.route(keys[0]), keys)]
        return [
            (route, part[at : at + MAX_KEYS_PER_JOB])
            for route, part in view.split(keys).items()
            for at in range(0, len(part), MAX_KEYS_PER_JOB)
        ]

    async def ask(
        self, parts: Parts, query: Callable[[list[bytes]], Q], costly: bool = False
    ) -> list[Answer[Q]]:
        """Send a query for each part, and send it again only after a failure. Every answer has a reply.

        A `costly` query spares the replicas whose replies would not be waited for, where it can.
        """
        retry = Retry(self.routes)
        send = self._strategy.ask_sparingly if costly else self._strategy.ask
        sent: list[ReadTally[Q]] = []
        answers = []
        try:
            while parts:
                view = self._view  # which the parts were just split by
                tallies = [send(route, query(keys)) for route, keys in parts]
                sent += tallies
                failed = []
                for tally in tallies:
                    await tally.decided()
                    self.errors += tally.errors
                    if tally.complete:
                        answers.append(Answer(tally.query, tally.replies))
                    else:
                        failed.append(tally)
                self.measures.note_replies(tallies[0])
                if not failed:
                    break
                again, given_up = await retry.triage(view, failed)
                for tally in given_up:
                    if tally.replies:
                        self.degraded.update(dict.fromkeys(tally.keys, tally.errors))
                        answers.append(Answer(tally.query, tally.replies))
                    else:
                        self.unavailable.update(dict.fromkeys(tally.keys, tally.errors))
                parts = [part for keys in again for part in self.split(keys)]
        finally:
            for tally in sent:
                tally.release()
        return answers

    def require_whole(self, feed: Feed) -> None:
        """Raise if a key is unavailable, or if a list that leaves events out may lack some of its members."""
        for key, errors in self.unavailable.items():
            raise explain(
                UnavailableError, "only a partial answer is possible: no replica answered", key, errors
            )
        for key in (*feed.except_from, *feed.hiding_lists):
            if key in self.degraded:
                what = "only a partial answer is possible: a list that hides events has no read quorum"
                raise explain(UnavailableError, what, key, self.degraded[key])

    def require_available(self, key: bytes) -> None:
        """Raise if no replica has answered for this key."""
        if key in self.unavailable:
            raise explain(UnavailableError, "no replica answered", key, self.unavailable[key])

    def unavailable_among(self, keys: list[bytes]) -> list[bytes]:
        """Return those of the keys that are unavailable, in their order. It raises if that is all of them."""
        missing = [key for key in keys if key in self.unavailable] if self.unavailable else []
        if missing and len(missing) == len(keys):
            self.require_available(keys[0])
        return missing
