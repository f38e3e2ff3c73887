"""What a read adds to the tally: it compares late replies, and some kinds ask more replicas as they go."""

from collections.abc import Callable, MutableSequence
from typing import Any, Generic, NamedTuple, TypeVar

from roshi.cluster.reads import Query, Reply, reply_bytes
from roshi.errors import InstanceError, StaleError
from roshi.farm.routing.routes import Enough, Route, Target
from roshi.farm.routing.tally import Tally
from roshi.farm.settings import FarmSettings
from roshi.metrics import SELECT_PARTIAL_ERRORS, SELECT_PROMOTIONS
from roshi.support.rate import Rate
from roshi.support.tasks import Deadlines

Q = TypeVar("Q", bound=Query)

#: The most bytes of replies that a process keeps after their reads, to compare slower replicas' with.
MAX_LINGERING_BYTES = 8 * 2**20


class Answer(NamedTuple, Generic[Q]):
    """A query, and the replies that it got in time."""

    query: Q
    replies: list[Reply]


class Shared:
    """What all the reads of a process share.

    `repair` takes a query and its replies, if a late one differed. `deadlines` calls a tally back when it
    has waited for `--threshold-latency`, and `threshold` is the rate of `--threshold-rate`.
    """

    def __init__(
        self,
        settings: FarmSettings,
        cells: MutableSequence[float],
        repair: Callable[[Any, list[Reply]], None],
        threshold: Rate,
    ) -> None:
        self.cells, self.repair, self.threshold, self.zone = cells, repair, threshold, settings.zone
        self.deadlines = Deadlines(settings.threshold_latency_s)
        self.lingering_bytes = 0


class ReadTally(Tally, Generic[Q]):
    """The replies to one query.

    It stops waiting when `enough` holds, and is complete if `needed` does. `width` is how many replicas it
    was first sent to. Its reader must `release` it.
    """

    __slots__ = ("_held_bytes", "_needed", "_shared", "query", "width")

    def __init__(self, shared: Shared, route: Route, query: Q, enough: Enough, needed: Enough) -> None:
        Tally.__init__(self, route, query.keys, query.job, enough)
        self.query = query
        self._shared = shared
        self._needed = needed
        self._held_bytes = 0

    def start(self, targets: list[Target]) -> None:
        self.width = len(targets)
        self.send(targets)

    @property
    def complete(self) -> bool:
        return self._needed(self.good)

    @property
    def needs_survey(self) -> bool:
        """A survey cannot help if no replica failed, and some that replied have lost state."""
        return bool(self.errors) or len(self.replies) == self.good.bit_count()

    def may_pass_next_time(self, attempts: int, moved: bool, failing_s: float) -> bool:
        """It may once, if another mirror can answer, or a replica may just have been refilled."""
        return attempts == 1 and (self.route.mirrored or not self.needs_survey)

    def release(self) -> None:
        """Say that the reader is done. The replies linger for the slower replicas, if there is room."""
        self.is_decided = True
        if self.owed:
            self._hold(sum(map(reply_bytes, self.replies + self.late)))

    def release_agreed(self, size: int) -> None:
        """As `release`, when the replies are equal and have this size. Only one of them need linger."""
        if self.late:
            self.release()
        elif self.owed:
            del self.replies[1:]
            self._hold(size)

    def on_error(self, bit: int, error: InstanceError) -> None:
        if not isinstance(error, StaleError):
            self._shared.cells[SELECT_PARTIAL_ERRORS] += 1
        self.on_shortfall()

    def on_late(self, reply: Reply) -> None:
        if not self.replies:  # there is nothing to compare it with
            self.late.clear()
        elif self._held_bytes and self.owed:
            self._hold(reply_bytes(reply))

    def on_finish(self) -> None:
        if self.late:
            self._shared.repair(self.query, self.replies + self.late)
        self._shared.lingering_bytes -= self._held_bytes

    def _hold(self, size: int) -> None:
        shared = self._shared
        self._held_bytes += size
        shared.lingering_bytes += size
        if shared.lingering_bytes > MAX_LINGERING_BYTES:
            shared.lingering_bytes -= self._held_bytes
            self.replies, self.late, self._held_bytes = [], [], 0


class Widening(ReadTally[Q]):
    """Starts with as few replicas as can be enough. If one fails or has lost state, it asks one more."""

    __slots__ = ("_spare",)

    def start(self, targets: list[Target]) -> None:
        """Ask them in this order, but the healthy ones first."""
        self._spare = sorted(targets, key=self._unfitness)
        self.width = bits = 0
        while self.width < len(targets) and not self._needed(bits):
            _, bit = self._spare[self.width]
            bits |= bit
            self.width += 1
        self._ask(self.width)

    def ask_all_after_threshold(self) -> None:
        self._shared.deadlines.start(self._ask_all)

    def release(self) -> None:
        self._shared.deadlines.stop(self._ask_all)
        super().release()

    def release_agreed(self, size: int) -> None:
        self.release()

    def on_shortfall(self) -> None:
        if self._spare and not self.is_decided:
            self._ask(1)

    def _ask_all(self) -> None:
        if self._spare and not self.is_decided:
            self._shared.cells[SELECT_PROMOTIONS] += 1
            self._ask(len(self._spare))

    def _ask(self, count: int) -> None:
        chosen, self._spare = self._spare[:count], self._spare[count:]
        self.send(chosen)

    def _unfitness(self, target: Target) -> tuple[bool, bool]:
        _, bit = target
        return self.route.node_of[bit].unfitness


class WideningAtOnce(Widening[Q]):
    """If a replica fails or has lost state, it asks all the others."""

    __slots__ = ()

    def on_shortfall(self) -> None:
        self._ask_all()


class Agreeing(Widening[Q]):
    """Where its first replies differ, it asks the others too, and takes a quorum that agrees, if any.

    Past `--threshold-latency`, it takes a quorum that differs.
    """

    __slots__ = ("_bits",)

    def start(self, targets: list[Target]) -> None:
        self._bits: list[int] = []
        self.enough = self._agreed
        super().start(targets)

    def receive(self, bit: int, reply: Any) -> None:
        if not isinstance(reply, InstanceError):
            self._bits.append(bit)
        super().receive(bit, reply)

    def release(self) -> None:
        # `_agreed` makes a cycle, which would keep large replies until the next collection of garbage.
        self.enough = self._needed
        super().release()

    def _ask_all(self) -> None:
        if self.complete:  # its quorum differs, but the replica that was to settle that may be frozen
            self.decide()
        super()._ask_all()

    def _agreed(self, good: int) -> bool:
        latest = self.replies[-1]
        agreeing = [bit for bit, reply in zip(self._bits, self.replies, strict=True) if reply == latest]
        if self._needed(sum(agreeing)):
            self.late = [reply for reply in self.replies if reply != latest]
            self.replies = [latest] * len(agreeing)
            return True
        if not self._needed(good):
            return False
        if not self._spare:
            return True
        next_link, _ = self._spare[0]
        return next_link.jobs > 0  # a replica that still owes a reply may be slow, and is not worth the wait
