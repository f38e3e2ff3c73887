"""What a run records. Times are seconds on one monotonic clock."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Event(NamedTuple):
    key: str
    score: float
    member: str


class Span(NamedTuple):
    start: float
    end: float

    def overlaps(self, other: "Span") -> bool:
        return self.start <= other.end and other.start <= self.end


class Write(NamedTuple):
    """It was acknowledged unless it has an `error`."""

    span: Span
    server: int
    deleted: bool
    events: list[Event]
    error: str | None = None


class Page(NamedTuple):
    """The newest `limit` events of some keys, among those that come after the event `below`."""

    keys: list[str]
    limit: int
    events: list[Event]
    below: Event | None = None


class Read(NamedTuple):
    """A select has a page for each key, and a feed has one. `degraded` covers unavailable keys too."""

    span: Span
    server: int
    pages: list[Page]
    degraded: bool = False
    error: str | None = None


class Amnesia(NamedTuple):
    """The one time at which a read may miss an acknowledged write.

    The walk before a wipe gave all older writes to every replica, so only `writes`, from that walk's
    start to the wipe, can be left on a single one. Only `reads`, from the wipe to the end of the next
    walk, may miss them, and only for the `keys` that the wiped instance owns.
    """

    writes: Span
    reads: Span
    keys: set[str]


@dataclass
class History:
    """`pauses` holds (server, span)."""

    writes: list[Write] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    amnesias: list[Amnesia] = field(default_factory=list)
    freezes: list[Span] = field(default_factory=list)
    pauses: list[tuple[int, Span]] = field(default_factory=list)

    def __len__(self):
        return len(self.writes) + len(self.reads)

    @property
    def operations(self) -> list[Write | Read]:
        return [*self.writes, *self.reads]

    def slowest_under_freeze_s(self) -> float:
        """A request that waited for a paused server says nothing about a frozen replica."""
        spans = (
            op.span
            for op in self.operations
            if any(map(op.span.overlaps, self.freezes))
            and not any(server == op.server and op.span.overlaps(pause) for server, pause in self.pauses)
        )
        return max((end - start for start, end in spans), default=0.0)
