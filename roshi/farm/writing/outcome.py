"""How some events are to be written, and what became of them. No I/O."""

from typing import NamedTuple

from roshi.cluster.writes import applied
from roshi.errors import InstanceError, QuorumError
from roshi.events import Event
from roshi.farm.routing.retry import explain
from roshi.farm.writing.tallies import WriteTally


class Mode(NamedTuple):
    """How some events are written.

    With `floors`, each event's score becomes its key's floor. A `bulk` write copies what a file or another
    farm holds: it uses the bulk connections, waits for every replica that answers, and is held to no
    `--max-ahead`. Unless `bounded`, tombstones may pass their hard bound. `relayed` events come from another
    farm's journal, and may go back there.
    """

    deleted: bool
    floors: bool = False
    bulk: bool = False
    bounded: bool = True
    relayed: bool = False


INSERTS, DELETES, CLEARS = Mode(deleted=False), Mode(deleted=True), Mode(deleted=True, floors=True)


class Outcome:
    """The counts and the failures of one write.

    `below_floor` and `expired` count those that were kept out, and `dropped` the entries that a max size
    pushed out. `failures` has the keys that missed their quorum, each with the errors that say why.
    `missed` has the errors of the instances that failed before the others made a quorum.
    """

    __slots__ = ("below_floor", "dropped", "expired", "failures", "missed")

    def __init__(self) -> None:
        self.below_floor = self.expired = self.dropped = 0
        self.failures: dict[bytes, list[InstanceError]] = {}
        self.missed: list[InstanceError] = []

    @property
    def ignored(self) -> int:
        return self.below_floor + self.expired

    def add(self, tally: WriteTally) -> None:
        """Count a job that has its quorum."""
        most_dropped = most_below_floor = 0  # a replica that is behind may lack a floor, or have room
        for reply in tally.replies:
            if type(reply) is not int:
                _, dropped, below_floor = applied(reply)
                most_dropped = max(most_dropped, dropped)
                most_below_floor = max(most_below_floor, below_floor)
        self.dropped += most_dropped
        self.below_floor += most_below_floor
        self.expired += tally.expired
        self.missed += tally.errors

    def raise_first_failure(self, events: list[Event]) -> None:
        for key, _, _ in events:
            if key in self.failures:
                raise explain(QuorumError, "no write quorum", key, self.failures[key])
