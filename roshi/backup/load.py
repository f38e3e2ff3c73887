"""Writing what a file, a backup or another farm holds. It goes as fast as the slowest replica."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import chain, compress
from operator import itemgetter, not_

from roshi.cluster.writes import portions
from roshi.errors import InstanceError, WrongTypeError
from roshi.events import FLOOR, Event
from roshi.farm.coordinator import Coordinator
from roshi.farm.routing.retry import any_of
from roshi.farm.writing.outcome import Mode, Outcome
from roshi.files import OPS, Batch
from roshi.support.tasks import together

#: An event that is larger than this may fill a link's queue, so it is written alone.
MAX_SHARED_EVENT_BYTES = 4 * 2**20

_score, _member = itemgetter(1), itemgetter(2)


@dataclass
class Loader:
    """Writes many events at once through a farm's `Writer`, and counts what became of them."""

    farm: Coordinator
    #: Whether a key whose name holds another type is left out, and is no error.
    skip_foreign: bool = False
    #: Whether tombstones are held to their hard bound.
    bounded: bool = True
    #: Whether the events come from another farm's journal, and may go back there.
    relayed: bool = False

    #: The inserts, deletes and clears that were written, and those kept out, as `below_floor` and `expired`.
    counts: Counter[str] = field(default_factory=Counter)
    inserts_below_floor: int = 0
    #: How many entries a max size pushed out.
    dropped: int = 0
    #: The latest key that was left out.
    foreign: bytes | None = None
    #: The instances that lack part of what a quorum has, by address.
    missed: dict[str, InstanceError] = field(default_factory=dict)

    @property
    def written(self) -> int:
        return sum(self.counts[op] for op in OPS)

    async def load(self, batch: Batch) -> None:
        """Write a file's rows: the clears, then the deletes, then the inserts."""
        tombstones = list(compress(batch.events, batch.deleted))
        inserts = list(compress(batch.events, map(not_, batch.deleted)))
        for op, events in _by_op(tombstones, inserts).items():
            await self._write(op, events)

    async def merge(self, tombstones: list[Event], inserts: list[Event]) -> None:
        """Write what a farm has held, in one round trip. The caller must see to it that it fits a queue.

        Each instance is sent the tombstones first, since they make room in a full key.
        """
        await together(self._write(op, events) for op, events in _by_op(tombstones, inserts).items())

    async def _write(self, op: str, events: list[Event]) -> None:
        if len(events) > 1 and max(map(len, map(_member, events))) > MAX_SHARED_EVENT_BYTES:
            half = len(events) // 2
            await self._write(op, events[:half])
            await self._write(op, events[half:])
            return
        deleted, floors = op != "insert", op == "clear"
        mode = Mode(deleted, floors, bulk=True, bounded=self.bounded, relayed=self.relayed)
        parts = self._portions(events)
        outcomes = await together(self.farm.writer.store(part, mode) for part in parts)
        for part, outcome in zip(parts, outcomes, strict=True):
            if self.skip_foreign:
                self._forgive_foreign(outcome)
            if outcome.failures:
                outcome.raise_first_failure(part)
            self._count(op, len(part), outcome)

    def _portions(self, events: list[Event]) -> list[list[Event]]:
        """Split events into few jobs: each portion has one route, and a key's events lie together."""
        by_key: dict[bytes, list[Event]] = defaultdict(list)
        for event in events:
            by_key[event[0]].append(event)
        for same_key in by_key.values():  # Redis finds at once where an older event goes in a small set
            same_key.sort(key=_score, reverse=True)
        parts: list[list[Event]] = []
        for keys in self.farm.routes.current().split(by_key).values():
            parts += portions(list(chain.from_iterable(by_key[key] for key in keys)))
        return parts

    def _forgive_foreign(self, outcome: Outcome) -> None:
        """Take out the failures of the keys that only a value of another type has kept from their quorum."""
        view = self.farm.routes.current()
        for key, errors in list(outcome.failures.items()):
            others = {error.address for error in errors if not isinstance(error, WrongTypeError)}
            if any_of(WrongTypeError, errors) and view.route(key).writable_without(others):
                del outcome.failures[key]
                self.foreign = key

    def _count(self, op: str, count: int, outcome: Outcome) -> None:
        self.counts[op] += count - outcome.ignored
        self.counts["below_floor"] += outcome.below_floor
        self.counts["expired"] += outcome.expired
        if op == "insert":
            self.inserts_below_floor += outcome.below_floor
        self.dropped += outcome.dropped
        self.missed.update((error.address, error) for error in outcome.missed)


def _by_op(tombstones: list[Event], inserts: list[Event]) -> dict[str, list[Event]]:
    return {
        "clear": [event for event in tombstones if event[2] == FLOOR],
        "delete": [event for event in tombstones if event[2] != FLOOR],
        "insert": inserts,
    }
