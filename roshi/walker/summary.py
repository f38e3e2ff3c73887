"""A summary says what a walk found."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field

from roshi.errors import InstanceError
from roshi.farm.repair.sync import MAX_LARGEST_KEYS, Outcome
from roshi.support.text import plural, printable, quoted

MAX_DIVERGENT_NAMED = 10


@dataclass
class Summary:
    """The findings of one pass.

    Counts are of keys, except `written` and `removed` (entries) and `strays` (misplaced sets).
    `behind` counts, by instance, the keys that it lacked something of. `largest` has keys and their events.
    `lost` names the instances that have lost state, and that the pass did not refill.
    """

    keys: int = 0
    divergent: int = 0
    repaired: int = 0
    written: int = 0
    removed: int = 0
    unchecked: int = 0
    foreign: int = 0
    unreachable: dict[str, str] = field(default_factory=dict)
    strays: dict[str, int] = field(default_factory=dict)
    behind: dict[str, int] = field(default_factory=dict)
    divergent_keys: list[str] = field(default_factory=list)
    largest: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    refilled: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)

    def add(self, keys: int, outcome: Outcome) -> None:
        self.keys += keys
        self.divergent += len(outcome.divergent)
        self.repaired += len(outcome.divergent - outcome.unrepaired)
        self.written += outcome.written
        self.removed += outcome.removed
        self.unchecked += len(outcome.unchecked)
        self.foreign += len(outcome.foreign)
        self.note_failures(outcome.failures.values())
        for address, behind in outcome.behind.items():
            self.behind[address] = self.behind.get(address, 0) + len(behind)
        room = MAX_DIVERGENT_NAMED - len(self.divergent_keys)
        self.divergent_keys += map(printable, heapq.nsmallest(room, outcome.divergent))
        sizes = self.largest | {printable(key): size for size, key in outcome.largest if size}
        self.largest = dict(heapq.nlargest(MAX_LARGEST_KEYS, sizes.items(), key=lambda item: item[1]))

    def note_failures(self, errors: Iterable[InstanceError]) -> None:
        self.unreachable.update((error.address, error.cause) for error in errors)

    def lines(self) -> list[str]:
        counts = f"keys {self.keys}, divergent {self.divergent}, repaired {self.repaired}"
        lines = [f"{counts}, unreachable {len(self.unreachable)}, seconds {self.seconds:.1f}"]
        lines += [f"could not check {address}: {cause}" for address, cause in self.unreachable.items()]
        lines += [f"{address} was behind on {plural(n, 'key')}" for address, n in sorted(self.behind.items())]
        lines += [f"refilled {address}, which had lost state" for address in self.refilled]
        lines += [f"{address} has lost state, and is not refilled" for address in self.lost]
        if self.divergent_keys:
            more = ", ..." if self.divergent > len(self.divergent_keys) else ""
            lines.append(f"divergent keys: {', '.join(map(quoted, self.divergent_keys))}{more}")
        if self.largest:
            sizes = (f"{quoted(key)} ({plural(size, 'event')})" for key, size in self.largest.items())
            lines.append(f"largest keys: {', '.join(sizes)}")
        if self.removed:
            lines.append(
                f"removed {plural(self.removed, 'entry', 'entries')} that had expired or lay past a cap"
            )
        lines += [
            f"{address} holds {plural(n, 'set')} that it does not own: left alone"
            for address, n in self.strays.items()
        ]
        if self.foreign:
            lines.append(f"another type lies under a name of {plural(self.foreign, 'key')}: left alone there")
        return lines + [f"warning: {warning}" for warning in self.warnings]
