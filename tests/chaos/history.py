"""What a run records. Times are seconds on one monotonic clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

#: A clear is recorded as a delete of this member, which stands for all. Redis holds a key's floor under it.
EVERY_MEMBER = "\x00roshi:floor:7c1e5b0a9d3f4e62b8a17f40c5d2936e"


class Event(NamedTuple):
    key: str
    score: float
    member: str


class Span(NamedTuple):
    start: float
    end: float

    def overlaps(self, other: "Span") -> bool:
        return self.start <= other.end and other.start <= self.end


class Range(NamedTuple):
    since: float = -math.inf
    until: float = math.inf

    def holds(self, score: float) -> bool:
        return self.since <= score < self.until


class Write(NamedTuple):
    """It was acknowledged unless it has an `error`."""

    span: Span
    server: int
    deleted: bool
    events: list[Event]
    error: str | None = None


class Page(NamedTuple):
    """The newest `limit` events of some keys, among those in `scores` that come after the event `below`.

    The last three fields are a home feed's filters. `hidden` has the members of its `hide_from`.
    """

    keys: list[str]
    limit: int
    events: list[Event]
    below: Event | None = None
    scores: Range = Range()
    hidden: tuple[str, ...] = ()
    distinct: bool = False
    max_per_key: int | None = None


class Count(NamedTuple):
    key: str
    found: int
    limit: int | None = None
    scores: Range = Range()


class Lookup(NamedTuple):
    key: str
    member: str
    score: float | None


class Groups(NamedTuple):
    """All the groups of a key whose members are `object/actor`, as (object, count, unread), page after page.

    `hidden` has the actors of its `hide`.
    """

    key: str
    unread_in: str
    hidden: str
    groups: list[tuple[str, int, int]]


class Removed(NamedTuple):
    """What a remove answered, on a key that had just so many `matching` events and no other writer."""

    key: str
    found: int
    matching: int


class Read(NamedTuple):
    """A feed has one answer, and other reads have one for each key. `degraded` covers unavailable keys."""

    span: Span
    server: int
    answers: list[Page | Count | Lookup | Groups | Removed]
    degraded: bool = False
    error: str | None = None


class Policy(NamedTuple):
    """Set during `span`. Events at or below `floor` have expired, and a key keeps its newest `cap`."""

    prefix: str
    span: Span
    floor: float | None = None
    cap: int | None = None


class Message(NamedTuple):
    """A heartbeat has no `op`."""

    at: float
    op: str | None
    event: Event | None
    has_id: bool
    reason: str | None = None


class Snapshot(NamedTuple):
    """What a watcher's read gave."""

    events: list[Event]


class Connection(NamedTuple):
    server: int
    start: float
    log: list[Message | Snapshot]

    @property
    def messages(self) -> list[Message]:
        return [item for item in self.log if isinstance(item, Message)]


@dataclass
class Watch:
    """Of some `keys`, or else of a `prefix`. `at_the_end` is a read of them after the last walk."""

    name: str
    keys: list[str] | None = None
    prefix: str = ""
    steady: bool = False
    connections: list[Connection] = field(default_factory=list)
    at_the_end: Snapshot | None = None
    ended_at: float = 0

    @property
    def changes(self) -> list[Message]:
        return [
            message for connection in self.connections for message in connection.messages if message.event
        ]

    @cached_property
    def covers(self) -> Callable[[str], bool]:
        return set(self.keys).__contains__ if self.keys else lambda key: key.startswith(self.prefix)


@dataclass
class History:
    """`pauses` holds (server, span), and `outages` the times at which a replica was failing.

    `rolled_back` names the instances that a snapshot may have given keys which had moved away.
    """

    writes: list[Write] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    policies: list[Policy] = field(default_factory=list)
    outages: list[Span] = field(default_factory=list)
    freezes: list[Span] = field(default_factory=list)
    pauses: list[tuple[int, Span]] = field(default_factory=list)
    rolled_back: set[str] = field(default_factory=set)
    losses: list[Span] = field(default_factory=list)
    reshards: list[Span] = field(default_factory=list)
    watches: list[Watch] = field(default_factory=list)
    clusters: int = 3

    def __len__(self):
        return len(self.writes) + len(self.reads)

    @property
    def operations(self) -> list[Write | Read]:
        return [*self.writes, *self.reads]

    def policy(self, key: str) -> Policy | None:
        return next((policy for policy in self.policies if key.startswith(policy.prefix)), None)

    def slowest_under_freeze_s(self) -> float:
        """A request that waited for a paused server says nothing about a frozen replica."""
        spans = (
            op.span
            for op in self.operations
            if any(map(op.span.overlaps, self.freezes))
            and not any(server == op.server and op.span.overlaps(pause) for server, pause in self.pauses)
        )
        return max((end - start for start, end in spans), default=0.0)
